package dataservice

import (
	"context"
	"testing"

	"github.com/spillway-db/spillway/internal/base/wire"
	"github.com/spillway-db/spillway/internal/testing/testutil"
)

func TestStalledWriteDoesNotHoldBackItsBundle(t *testing.T) {
	const stalled = 1
	writes := []*wire.WriteRequest{{Sequence: 0}, {Sequence: stalled}, {Sequence: 2}}
	othersAnswered, answered := make(chan struct{}), 0
	write := func(_ context.Context, request *wire.WriteRequest) *wire.WriteResponse {
		if request.GetSequence() == stalled {
			<-othersAnswered
		}
		return &wire.WriteResponse{Revision: request.GetSequence()}
	}
	testutil.Must(t, answerBundle(t.Context(), writes, write, func(response *wire.WriteBundleResponse) error {
		for _, answer := range response.GetAnswers() {
			if uint64(answer.GetPlace()) != answer.GetResponse().GetRevision() {
				t.Errorf("a write got another's answer: %v", answer)
			}
			if answered++; answered == len(writes)-1 {
				close(othersAnswered)
			}
		}
		return nil
	}))
	if answered != len(writes) {
		t.Errorf("%d answers to %d writes", answered, len(writes))
	}
}

func TestBundledWriteKeepsItsOwnDeadline(t *testing.T) {
	writes := []*wire.WriteRequest{{PatienceNanos: 1}, {}}
	write := func(ctx context.Context, request *wire.WriteRequest) *wire.WriteResponse {
		if _, has := ctx.Deadline(); has != (request.GetPatienceNanos() > 0) {
			t.Errorf("%v has a deadline: %v", request, has)
		}
		return new(wire.WriteResponse)
	}
	testutil.Must(t, answerBundle(t.Context(), writes, write, func(*wire.WriteBundleResponse) error { return nil }))
}
