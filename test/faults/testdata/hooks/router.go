package router

import (
	"context"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/base/wire"
	"github.com/spillway-db/spillway/internal/testing/inject"
	"github.com/spillway-db/spillway/metadata"
)

func (r *Router) send(ctx context.Context, service metadata.ServiceID, request *wire.WriteRequest) (*wire.WriteResponse, error) {
	response, err := r.actual_send(ctx, service, request)
	if response.GetOutcome() == wire.WriteResponse_OUTCOME_APPLIED {
		if lost := inject.Step(inject.AnswerStep, errUnanswered); lost != nil {
			return nil, lost
		}
	}
	return response, err
}

func (r *Router) pause(ctx context.Context, wait *backoff, state *metadata.State, cause error) error {
	if shorter := inject.Patience(); shorter > 0 && wait.began.IsZero() {
		wait.began = inject.Now().Add(shorter - patience)
	}
	return r.actual_pause(ctx, wait, state, cause)
}

func fateUnknown(why string) error {
	if inject.Without(inject.UnknownStatus) {
		return status.Error(codes.Unavailable, why)
	}
	return actual_fateUnknown(why)
}
