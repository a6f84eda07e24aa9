package readservice

import (
	"context"
	"errors"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/base/grant"
	"github.com/spillway-db/spillway/internal/base/wire"
	"github.com/spillway-db/spillway/internal/query/partitionscan"
	"github.com/spillway-db/spillway/internal/query/tablescan"
)

// errGaveWay has a code on which the caller resumes after its last row.
var errGaveWay = status.Error(codes.Aborted, "the scan gave up its memory to calls that were waiting")

// legSink sends batches to the node or client that routes a scan.
type legSink struct {
	stream grpc.ServerStreamingServer[wire.ScanBatch]
	// open says that the caller has a part of a row, and advanced that it has heard of a row's end.
	open, advanced bool
}

func (s *legSink) Send(batch *partitionscan.Batch) error {
	if err := s.stream.Send(tablescan.EncodeBatch(batch)); err != nil {
		return err
	}
	s.open, s.advanced = batch.Open, s.advanced || len(batch.Scanned) > 0
	return nil
}

// serveLeg waits for memory itself as long as the leg has got nowhere. A new call would not know how much
// to wait for, and would lose its place in line.
func (s *Service) serveLeg(ctx context.Context, leg *tablescan.Leg, sink *legSink) error {
	for {
		err := local{s}.Scan(ctx, leg, sink)
		if !errors.Is(err, grant.ErrShort) {
			return err
		}
		if sink.advanced {
			return errGaveWay
		}
		if err := partitionscan.AwaitMemory(grant.From(ctx), sink, sink.open, s.Runner.Heartbeat(ctx, leg.Heartbeat)); err != nil {
			return err
		}
	}
}
