package dataservice

import (
	"cmp"
	"context"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/internal/base/codec"
	"github.com/spillway-db/spillway/internal/base/wire"
	"github.com/spillway-db/spillway/internal/storage/damage"
	"github.com/spillway-db/spillway/internal/storage/segment"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/overflow"
	"github.com/spillway-db/spillway/partition"
)

// Flush implements wire.DataServer.
func (h *Host) Flush(ctx context.Context, request *wire.FlushRequest) (*wire.FlushResponse, error) {
	s := h.service(metadata.ServiceID(request.GetService()))
	if s == nil {
		return nil, ErrNotServing
	}
	return &wire.FlushResponse{}, s.during(ctx, s.manager.Flush)
}

// Reshape implements wire.DataServer.
func (h *Host) Reshape(ctx context.Context, request *wire.ReshapeRequest) (*wire.ReshapeResponse, error) {
	s := h.service(metadata.ServiceID(request.GetService()))
	if s == nil {
		return nil, ErrNotServing
	}
	var done partition.Range
	err := s.during(ctx, func(ctx context.Context) (err error) {
		// A task that finds nothing to do commits nothing, so it must not decide that on an old copy.
		if err := s.Index.Sync(ctx); err != nil {
			return err
		}
		done, err = s.reshape(ctx, request)
		return err
	})
	return &wire.ReshapeResponse{End: []byte(done.End), Revision: uint64(s.Index.State().Revision)}, err
}

func (s *service) reshape(ctx context.Context, request *wire.ReshapeRequest) (partition.Range, error) {
	table, row := cell.TableID(request.GetTable()), string(request.GetRow())
	switch request.GetOperation() {
	case wire.ReshapeRequest_OPERATION_COMPACT:
		return s.manager.Compact(ctx, table, row)
	case wire.ReshapeRequest_OPERATION_SPLIT:
		return s.manager.Split(ctx, table, row)
	case wire.ReshapeRequest_OPERATION_MOVE:
		return s.manager.Move(ctx, table, row, metadata.ServiceID(request.GetTarget()))
	case wire.ReshapeRequest_OPERATION_JOIN:
		return s.manager.Join(ctx, table, row)
	case wire.ReshapeRequest_OPERATION_DROP:
		return s.manager.Drop(ctx, overflow.Drop{
			Rows:    partition.Range{Table: table, Start: row, End: string(request.GetEnd())},
			Request: request.GetId(), After: metadata.EventNumber(request.GetAfterEvent()),
		})
	case wire.ReshapeRequest_OPERATION_REPAIR:
		consent, err := codec.Unmarshal[damage.Consent](request.GetConsent())
		if err != nil {
			return partition.Range{}, status.Error(codes.InvalidArgument, err.Error())
		}
		return s.manager.Repair(ctx, table, row, &consent)
	default:
		return partition.Range{}, status.Errorf(codes.Unimplemented, "this node does not know the operation %v", request.GetOperation())
	}
}

// Warm implements wire.DataServer.
func (h *Host) Warm(ctx context.Context, request *wire.WarmRequest) (*wire.WarmResponse, error) {
	view, err := codec.Unmarshal[partition.View](request.GetView())
	if err != nil {
		return nil, status.Error(codes.InvalidArgument, err.Error())
	}
	s := h.service(metadata.ServiceID(request.GetService()))
	if s == nil {
		return nil, ErrNotServing
	}
	return &wire.WarmResponse{}, s.during(ctx, func(ctx context.Context) error {
		// A target without a quorum, or out of touch with the index, could not adopt the range.
		if err := cmp.Or(s.journal.Confirm(ctx), s.Index.Sync(ctx)); err != nil {
			return err
		}
		// The library has noted any damage, which status shows. It must not keep a partition where it is.
		if err := s.Segments.Warm(ctx, view); !segment.IsDamage(err) {
			return err
		}
		return nil
	})
}
