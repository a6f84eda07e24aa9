package raftgroup

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/spillway-db/spillway/metadata"
)

const (
	// successorTimeout bounds the search for a voter that has caught up. Writes go on meanwhile.
	successorTimeout = 2 * time.Second
	// handoverTimeout bounds how long writes are held back for a transfer that then fails.
	handoverTimeout = 2 * leaderTimeout
	handoverPoll    = time.Millisecond
	// leavingTime is long enough for a node to stop, after it has handed over.
	leavingTime = 5 * time.Second
)

// ErrNoSuccessor means that a group has no other voter to hand leadership to.
var ErrNoSuccessor = errors.New("no other voter can take over")

// Leave says that the node is stopping: for a few seconds, leadership is not handed to this replica.
func (r *Replica) Leave() { r.leaving.mark() }

// Transfer hands leadership to a voter or, if to is empty, to the first that proves to be caught up.
// Proposals already made are committed first. Later ones wait, and then fail with ErrNotLeader.
//
// An empty to is for a node that is stopping, and implies Leave.
//
// It does not use raft's transfer, which refuses writes while the target catches up, and can leave a
// flag set that refuses them for good.
func (r *Replica) Transfer(ctx context.Context, to metadata.NodeID) error {
	if to == "" {
		r.Leave()
	}
	return r.exclusively(ctx, func(current *reign) error {
		candidates := *current.others.Load()
		switch {
		case to == r.node:
			return nil
		case to != "" && !slices.Contains(candidates, to):
			return fmt.Errorf("%w: node %s has no vote", ErrNoSuccessor, r.name(to))
		case to != "":
			candidates = []metadata.NodeID{to}
		}
		successor, err := r.firstCaughtUp(ctx, candidates)
		if err != nil {
			return err
		}
		if err := r.handOver(ctx, current, successor); err != nil {
			return fmt.Errorf("hand raft group %d to node %s: %w", r.id, r.name(successor), err)
		}
		return nil
	})
}

func (r *Replica) firstCaughtUp(ctx context.Context, candidates []metadata.NodeID) (metadata.NodeID, error) {
	ctx, cancel := context.WithTimeout(ctx, successorTimeout)
	defer cancel()
	type verdict struct {
		node metadata.NodeID
		err  error
	}
	verdicts := make(chan verdict, len(candidates))
	for _, node := range candidates {
		go func() { verdicts <- verdict{node, r.CaughtUp(ctx, node)} }()
	}
	err := ErrNoSuccessor
	for range candidates {
		v := <-verdicts
		if v.err == nil {
			return v.node, nil
		}
		err = fmt.Errorf("%w; %w", err, v.err)
	}
	return "", err
}

func (r *Replica) handOver(ctx context.Context, current *reign, successor metadata.NodeID) error {
	ctx, cancel := context.WithTimeout(ctx, handoverTimeout)
	defer cancel()
	r.handover.Lock()
	defer r.handover.Unlock()
	if err := r.barrier(); err != nil {
		return err
	}
	link := r.transport.link(raft.ServerID(successor))
	err := poll(ctx, func() bool {
		matched := link.lastMatch()
		return !r.leads(current.term) || (matched.term == current.term && matched.index >= r.raft.LastIndex())
	})
	if err != nil {
		return err
	}
	if !r.leads(current.term) {
		return ErrNotLeader
	}
	if _, err := link.call(&request{Kind: kindTimeoutNow, Term: current.term}, nil); err != nil {
		return err
	}
	// The caller may be about to stop, and the successor may need this replica's vote. The wait is not
	// tied to ctx, which may well end with the term.
	electionCtx, stop := context.WithTimeout(r.ctx, handoverTimeout)
	defer stop()
	return poll(electionCtx, func() bool {
		leader := r.Leader()
		return leader != "" && leader != r.node
	})
}

func poll(ctx context.Context, done func() bool) error {
	for !done() {
		if err := pause(ctx, handoverPoll); err != nil {
			return err
		}
	}
	return nil
}
