package partitionscan_test

import (
	"context"
	"errors"
	"testing"
	"time"

	pb "cloud.google.com/go/bigtable/apiv2/bigtablepb"
	"google.golang.org/grpc"
	"google.golang.org/grpc/mem"
	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/proto"

	"github.com/spillway-db/spillway/internal/base/grant"
	"github.com/spillway-db/spillway/internal/query/partitionscan"
	st "github.com/spillway-db/spillway/internal/testing/readtest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
)

// evicting is a stream that drops a response while evicted is set, as a charged one does.
type evicting struct {
	grpc.ServerStream
	ctx     context.Context
	evicted bool
	reader  st.Reader
}

func (e *evicting) Context() context.Context { return e.ctx }

func (e *evicting) SendMsg(message any) error {
	if e.evicted {
		return grant.ErrShort
	}
	var response pb.ReadRowsResponse
	if err := proto.Unmarshal(mem.BufferSlice(message.(grant.Encoded)).Materialize(), &response); err != nil {
		return err
	}
	return e.reader.Read(&response)
}

func TestResetThatEvictionDropsIsSentAgain(t *testing.T) {
	stream := &evicting{ctx: metadata.NewIncomingContext(t.Context(), metadata.Pairs(partitionscan.PartialRowsHeader, "true"))}
	responder := partitionscan.NewResponder(stream, partitionscan.MaxRowBytes, time.Hour)
	runner, store := partitionscan.NewRunner(partitionscan.Config{ChunkBytes: 2000}), grid(1, 30, 1000)
	request, err := partitionscan.NewRequest(st.Table, &pb.ReadRowsRequest{})
	testutil.Must(t, err)

	err = runner.Run(t.Context(), store.Snapshot(st.Table.Range()), &request, partitionscan.SinkFunc(func(batch *partitionscan.Batch) error {
		testutil.Must(t, responder.Send(batch))
		return partitionscan.ErrIdle
	}))
	if !errors.Is(err, partitionscan.ErrIdle) || !stream.reader.Open() {
		t.Fatalf("the scan was not cut off inside a row: %v", err)
	}
	stream.evicted = true
	if err := responder.Send(&partitionscan.Batch{Reset: true}); !errors.Is(err, grant.ErrShort) {
		t.Fatalf("a reset during an eviction returned %v", err)
	}
	stream.evicted = false
	testutil.Must(t, responder.Send(&partitionscan.Batch{Reset: true}))
	testutil.Must(t, runner.Run(t.Context(), store.Snapshot(st.Table.Range()), &request, responder))
	if got := stream.reader; got.Resets != 1 || got.Rows != 1 || len(got.Cells) != 30 {
		t.Errorf("got %d resets, %d rows and %d cells", got.Resets, got.Rows, len(got.Cells))
	}
}
