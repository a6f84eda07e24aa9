package raftgroup

import (
	"context"

	"github.com/spillway-db/spillway/internal/testing/inject"
)

func (r *Replica) Confirm(ctx context.Context, term uint64) error {
	if inject.Without(inject.LeadershipCheck) {
		return nil
	}
	return r.actual_Confirm(ctx, term)
}
