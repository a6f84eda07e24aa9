package raftgroup

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/hashicorp/raft"

	"github.com/spillway-db/spillway/internal/base/notify"
	"github.com/spillway-db/spillway/metadata"
)

// reign is one term of this replica's leadership.
type reign struct {
	term uint64
	// ctx ends with the term.
	ctx context.Context
	end context.CancelFunc
	// others are the voters besides this one. The list is at most one change behind raft's, so its
	// majorities overlap those of any configuration that could elect a successor.
	others atomic.Pointer[[]metadata.NodeID]

	// The rest belongs to Confirm.
	mu        sync.Mutex
	asked     uint64
	confirmed uint64
	voters    map[metadata.NodeID]*voterProbe
	progress  notify.Broadcast
}

// Lead calls serve each time this replica becomes leader, once its machine has applied everything
// from earlier terms. The context passed to serve ends with the term. Calls never overlap, and there
// is at most one for a term. Lead returns when ctx ends or the replica stops.
func (r *Replica) Lead(ctx context.Context, serve func(ctx context.Context, term uint64)) {
	var served *reign
	for ctx.Err() == nil {
		r.reignMu.Lock()
		current, changed := r.reign.Load(), r.newReign.Next()
		r.reignMu.Unlock()
		if current != served && current.ctx.Err() == nil {
			served = current
			termCtx, cancel := current.bound(ctx)
			serve(termCtx, current.term)
			cancel()
			continue
		}
		select {
		case <-changed:
		case <-ctx.Done():
		case <-r.ctx.Done():
			return
		}
	}
}

// bound returns a context that also ends with the term, with ErrNotLeader as its cause.
func (g *reign) bound(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancelCause(ctx)
	stop := context.AfterFunc(g.ctx, func() { cancel(ErrNotLeader) })
	return ctx, func() {
		stop()
		cancel(nil)
	}
}

// leads reports whether raft believes, just now, that it is the leader of term.
func (r *Replica) leads(term uint64) bool {
	return r.raft.CurrentTerm() == term && r.raft.State() == raft.Leader && r.raft.CurrentTerm() == term
}

// reigning returns the present reign, or ErrNotLeader.
func (r *Replica) reigning() (*reign, error) {
	current := r.reign.Load()
	if current == nil || current.ctx.Err() != nil || !r.leads(current.term) || r.Err() != nil {
		return nil, ErrNotLeader
	}
	return current, nil
}

// watchLeadership waits on nothing but raft's notifications, so it cannot deadlock with a barrier.
func (r *Replica) watchLeadership() {
	var latest *reign
	for {
		select {
		case <-r.ctx.Done():
			return
		case <-r.raft.LeaderCh():
		}
		// Notifications overwrite one another, so what counts is the state now.
		if latest != nil && !r.leads(latest.term) {
			latest.end()
		}
		if term := r.raft.CurrentTerm(); r.leads(term) && (latest == nil || latest.term != term) {
			if latest != nil {
				latest.end()
			}
			next := &reign{term: term, voters: map[metadata.NodeID]*voterProbe{}}
			next.ctx, next.end = context.WithCancel(r.ctx)
			latest = next
			r.workers.Go(func() { r.establish(next) })
		}
	}
}

func (r *Replica) establish(next *reign) {
	if err := r.barrier(); err != nil {
		r.logger.Debug("leadership ended before it began", "term", next.term, "error", err)
		return
	}
	r.reignMu.Lock()
	defer r.reignMu.Unlock()
	// Terms only rise, so if this one still stands then the barrier was in it.
	if r.leads(next.term) && r.Err() == nil {
		next.others.Store(new(r.otherVoters()))
		r.reign.Store(next)
		r.newReign.Notify()
	}
}

func (r *Replica) barrier() error {
	return outcome(abandonOn(r.stopped, r.raft.Barrier(0)).Error())
}
