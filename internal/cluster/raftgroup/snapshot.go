package raftgroup

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"
)

const (
	// backstopEntries is how long the log may grow if the owner takes no snapshots.
	backstopEntries  = 1 << 18
	backstopInterval = 10 * time.Second
	minTrailingLogs  = 4
)

var errSuperseded = errors.New("a snapshot from the leader took its place")

// snapshotting lets one snapshot be taken or installed at a time. raft would run both at once, and
// let the older one finish last.
type snapshotting struct {
	turn semaphore
	// failure is nil unless the last snapshot failed.
	failure atomic.Pointer[snapshotFailure]

	mu       sync.Mutex
	ctx      context.Context
	cancel   context.CancelCauseFunc
	installs int
}

// begin starts a local snapshot. The caller has the turn.
func (s *snapshotting) begin(parent context.Context) (context.Context, context.CancelCauseFunc) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.ctx, s.cancel = context.WithCancelCause(parent)
	if s.installs > 0 {
		s.cancel(errSuperseded)
	}
	return s.ctx, s.cancel
}

func (s *snapshotting) context() context.Context {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.ctx
}

// preempt cancels any local snapshot and takes the turn.
func (s *snapshotting) preempt(ctx context.Context) error {
	s.mu.Lock()
	s.installs++
	if s.cancel != nil {
		s.cancel(errSuperseded)
	}
	s.mu.Unlock()
	err := s.turn.acquire(ctx)
	s.mu.Lock()
	s.installs--
	s.mu.Unlock()
	return err
}

// TakeSnapshot snapshots the machine and trims the log. If ctx ends first, so does the snapshot.
func (r *Replica) TakeSnapshot(ctx context.Context) error {
	if err := r.snapshotting.turn.acquire(ctx); err != nil {
		return err
	}
	defer r.snapshotting.turn.release()
	snapshotCtx, cancel := r.snapshotting.begin(r.ctx)
	defer cancel(nil)
	defer context.AfterFunc(ctx, func() { cancel(ctx.Err()) })()

	// A follower that is a little behind should not need the snapshot. raft counts the entries to keep
	// for it, but what must be bounded is their size, and the cache has done that.
	err := r.reconfigure(func(c *raft.ReloadableConfig) { c.TrailingLogs = uint64(max(r.log.recentCount(), minTrailingLogs)) })
	if err == nil {
		err = r.raft.Snapshot().Error()
	}
	switch {
	case err == nil || errors.Is(err, raft.ErrNothingNewToSnapshot):
		return nil
	case snapshotCtx.Err() != nil:
		err = context.Cause(snapshotCtx)
	}
	return fmt.Errorf("snapshot raft group %d: %w", r.id, err)
}

// SnapshotOn takes a snapshot each time due fires, until ctx ends. After a failure the log just stays
// longer, until the backstop tries again.
func (r *Replica) SnapshotOn(ctx context.Context, due <-chan struct{}) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-due:
		}
		r.trySnapshot(ctx, "could not take a snapshot")
	}
}

func (r *Replica) snapshotAsBackstop() {
	for pause(r.ctx, backstopInterval) == nil {
		switch {
		case r.raft.AppliedIndex() >= r.snapshots.latest.Load().Index+backstopEntries:
			r.trySnapshot(r.ctx, "the raft log is long and cannot be trimmed")
		case r.snapshotting.failure.Load() != nil:
			r.trySnapshot(r.ctx, "could not take a snapshot")
		}
	}
}
