package raftgroup

import (
	"context"
	"os"
	"strconv"

	"github.com/hashicorp/raft-wal/types"

	"github.com/spillway-db/spillway/internal/testing/inject"
)

func (r *Replica) Confirm(ctx context.Context, term uint64) error {
	if inject.Without(inject.LeadershipCheck) {
		return nil
	}
	return r.actual_Confirm(ctx, term)
}

func (r *Replica) openStores(dir string, segmentBytes int, vfs types.VFS) error {
	if most, err := strconv.Atoi(os.Getenv(inject.LogFileVariable)); err == nil {
		segmentBytes = min(segmentBytes, most)
	}
	return r.actual_openStores(dir, segmentBytes, vfs)
}

func (s *spares) claim(path string, info types.SegmentInfo) (bool, error) {
	claimed, err := s.actual_claim(path, info)
	if claimed {
		err = inject.Step(inject.ReuseStep, nil)
	}
	return claimed, err
}
