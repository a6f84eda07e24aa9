package raftgroup

import (
	"context"
	"slices"

	"github.com/hashicorp/raft"

	"github.com/spillway-db/spillway/metadata"
)

// snapshotFailure is the last error of a run of snapshots that failed.
type snapshotFailure struct {
	err      error
	repeated bool
}

// trySnapshot takes a snapshot, and otherwise logs complaint and keeps the error.
func (r *Replica) trySnapshot(ctx context.Context, complaint string) {
	failure := &r.snapshotting.failure
	if err := r.TakeSnapshot(ctx); err == nil {
		failure.Store(nil)
	} else if ctx.Err() == nil {
		r.logger.Warn(complaint, "error", err)
		failure.Store(&snapshotFailure{err: err, repeated: failure.Load() != nil})
	}
}

// SnapshotErr returns why snapshots keep failing, or nil.
func (r *Replica) SnapshotErr() error {
	if failure := r.snapshotting.failure.Load(); failure != nil && failure.repeated {
		return failure.err
	}
	return nil
}

// Unreached returns the members whose last call from this replica failed, with its error. Only a
// leader calls them all, so any other replica returns none.
func (r *Replica) Unreached() map[metadata.NodeID]error {
	if r.raft.State() != raft.Leader {
		return nil
	}
	unreached := make(map[metadata.NodeID]error)
	for _, member := range slices.Concat(r.Members()) {
		if member == r.node {
			continue
		}
		if err := r.transport.link(raft.ServerID(member)).lastFailure(); err != nil {
			unreached[member] = err
		}
	}
	return unreached
}

func (l *link) lastFailure() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.failure
}
