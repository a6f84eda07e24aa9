package dataservice

import (
	"context"

	"github.com/spillway-db/spillway/internal/base/wire"
	"github.com/spillway-db/spillway/internal/testing/inject"
)

func (h *Host) Warm(ctx context.Context, request *wire.WarmRequest) (response *wire.WarmResponse, err error) {
	err = inject.Around("warming", ErrNotServing, func() (err error) {
		response, err = h.actual_Warm(ctx, request)
		return err
	})
	return response, err
}
