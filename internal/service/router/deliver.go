package router

import (
	"context"
	"fmt"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/base/wire"
	"github.com/spillway-db/spillway/metadata"
)

// tryLimit bounds one forwarded try. It is longer than a journal stalls a writer.
const tryLimit = 25 * time.Second

var errStaleSchema = fmt.Errorf("the table's schema has changed: %w", metadata.ErrConflict)

// misdirected is a write that had no effect, and may go wherever the index now says.
type misdirected struct{ error }

var errNotServed = misdirected{status.Error(codes.Unavailable, "the partition is fenced, moving or without a leader")}

// deliver sends a write to its data service under one id, until its fate is known.
//
// Once a try may have been logged, only that service's journal can say whether it took effect. So the
// write is then retried nowhere else, and if the journal does not say, the caller gets UNKNOWN, which
// no client retries blindly.
func (r *Router) deliver(ctx context.Context, request *wire.WriteRequest) (result []byte, err error) {
	session := r.number(request)
	defer func() { r.settle(session, request, status.Code(err) == codes.Unknown && request.GetRetry()) }()
	service := metadata.ServiceID(request.GetService())
	for wait := (backoff{}); ; {
		state := r.Index.State()
		response, err := r.send(ctx, service, request)
		switch response.GetOutcome() {
		case wire.WriteResponse_OUTCOME_APPLIED:
			return response.GetResult(), nil
		case wire.WriteResponse_OUTCOME_NOT_OWNED:
			return nil, errNotServed
		case wire.WriteResponse_OUTCOME_REFUSED:
			if needed := response.GetResultBytes(); needed > 0 {
				return nil, noRoomError(needed)
			}
			return nil, status.Error(codes.Code(response.GetCode()), response.GetMessage())
		case wire.WriteResponse_OUTCOME_STALE_SCHEMA:
			if err := r.Index.Await(ctx, metadata.Revision(response.GetRevision())); err != nil {
				return nil, err
			}
			return nil, errStaleSchema
		case wire.WriteResponse_OUTCOME_FORGOTTEN:
			r.passHorizon(session, service, response.GetSessionHorizon())
			if !request.GetRetry() {
				// There was one try, and it had no effect.
				return nil, errNotServed
			}
			return nil, fateUnknown("its data service no longer remembers it")
		case wire.WriteResponse_OUTCOME_NOT_LEADER:
			if !request.GetRetry() && status.Code(err) == codes.DataLoss {
				return nil, err
			}
			if !request.GetRetry() {
				return nil, errNotServed
			}
		default:
			// This try had no effect, which settles the write unless an earlier one may have had.
			if status.Code(err) == codes.Unimplemented && !request.GetRetry() {
				return nil, status.Errorf(codes.Unimplemented,
					"the write was not applied, since its owner runs a release that does not have the call; see 'spillway upgrade status': %s", status.Convert(err).Message())
			}
			request.Retry = true
		}
		if state.Service(service) == nil {
			return nil, fateUnknown("its data service has been retired")
		}
		if err == nil {
			err = errNotServed
		}
		if err := r.pause(ctx, &wait, state, err); err != nil {
			return nil, fateUnknown(status.Convert(err).Message())
		}
	}
}

// send makes one try. An error other than UNIMPLEMENTED leaves its fate unknown.
func (r *Router) send(ctx context.Context, service metadata.ServiceID, request *wire.WriteRequest) (*wire.WriteResponse, error) {
	leader, err := r.leader(service)
	if reachable := err == nil && (leader.Conn == nil || r.Network.Ready(ctx, leader.Node)); !reachable {
		return &wire.WriteResponse{Outcome: wire.WriteResponse_OUTCOME_NOT_LEADER}, err
	}
	if leader.Conn == nil {
		request.ResultRoom = sameAccount
	} else {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, tryLimit)
		defer cancel()
		if bundles(request) && !leader.unbundled.Load() {
			response, err := leader.writes.write(ctx, request)
			if status.Code(err) != codes.Unimplemented {
				return response, err
			}
			leader.unbundled.Store(true)
		}
	}
	return call(ctx, r, leader, request, wire.DataServer.Write, wire.DataClient.Write)
}

func fateUnknown(why string) error {
	return status.Errorf(codes.Unknown, "the write may or may not have been applied: %s", why)
}
