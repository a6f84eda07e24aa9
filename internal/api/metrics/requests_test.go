package metrics

import (
	"context"
	"errors"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

const mutateRow = "/google.bigtable.v2.Bigtable/MutateRow"

func TestCodesAreThoseThatTheCallerSees(t *testing.T) {
	for err, want := range map[error]codes.Code{
		nil: codes.OK, context.Canceled: codes.Canceled, errors.New("plain"): codes.Unknown,
		status.Error(codes.DataLoss, ""): codes.DataLoss, status.Error(99, ""): codes.Unknown,
	} {
		if got := codeOf(err); got != want {
			t.Errorf("%v counts as %v, want %v", err, got, want)
		}
	}
}

func TestCountingARequestAllocatesNothing(t *testing.T) {
	r := NewRequests()
	if allocations := testing.AllocsPerRun(1000, func() { r.record(mutateRow, time.Now(), nil) }); allocations > 0 {
		t.Errorf("each takes %v allocations", allocations)
	}
}

func BenchmarkCountRequest(b *testing.B) {
	r := NewRequests()
	for b.Loop() {
		r.record(mutateRow, time.Now(), nil)
	}
}
