package raftgroup

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/spillway-db/spillway/metadata"
)

const (
	catchUpPoll = 5 * time.Millisecond
	// closeBehind is the lag at which a follower counts as caught up with a leader that is still writing.
	closeBehind = 200 * time.Millisecond
)

// Members returns raft's latest configuration, which may not be committed yet. Both lists are sorted.
func (r *Replica) Members() (voters, learners []metadata.NodeID) {
	for _, server := range r.raft.GetConfiguration().Configuration().Servers {
		if server.Suffrage == raft.Voter {
			voters = append(voters, metadata.NodeID(server.ID))
		} else {
			learners = append(learners, metadata.NodeID(server.ID))
		}
	}
	slices.Sort(voters)
	slices.Sort(learners)
	return voters, learners
}

func (r *Replica) otherVoters() []metadata.NodeID {
	voters, _ := r.Members()
	return slices.DeleteFunc(voters, func(node metadata.NodeID) bool { return node == r.node })
}

// AddLearner starts to replicate to a node, which does not vote. A voter stays one.
func (r *Replica) AddLearner(ctx context.Context, node metadata.NodeID) error {
	return r.changeMembers(ctx, func() raft.Future {
		return r.raft.AddNonvoter(raft.ServerID(node), raft.ServerAddress(node), 0, 0)
	})
}

// Promote gives a learner a vote. Commits may wait for it from then on, so see CaughtUp first.
func (r *Replica) Promote(ctx context.Context, node metadata.NodeID) error {
	if voters, learners := r.Members(); !slices.Contains(append(voters, learners...), node) {
		return fmt.Errorf("node %s is not a learner of raft group %d", r.name(node), r.id)
	}
	return r.changeMembers(ctx, func() raft.Future {
		return r.raft.AddVoter(raft.ServerID(node), raft.ServerAddress(node), 0, 0)
	})
}

// Remove takes a voter or a learner out of the group. The leader must Transfer instead.
func (r *Replica) Remove(ctx context.Context, node metadata.NodeID) error {
	if node == r.node {
		return errors.New("a replica cannot remove itself from its raft group")
	}
	return r.changeMembers(ctx, func() raft.Future { return r.raft.RemoveServer(raft.ServerID(node), 0, 0) })
}

// Settle returns once every change of members made so far is committed, including one whose caller
// gave up waiting.
func (r *Replica) Settle(ctx context.Context) error {
	return r.changeMembers(ctx, func() raft.Future { return r.raft.Barrier(0) })
}

// changeMembers returns nil once the change is committed. If ctx ends first, it may still commit.
func (r *Replica) changeMembers(ctx context.Context, change func() raft.Future) error {
	return r.exclusively(ctx, func(current *reign) error {
		err := abandonOn(r.stopped, change()).Error()
		// The change can have landed in a later reign than the one that asked for it.
		r.reignMu.Lock()
		defer r.reignMu.Unlock()
		others := r.otherVoters()
		current.others.Store(&others)
		r.reign.Load().others.Store(&others)
		return outcome(err)
	})
}

// exclusively runs one change of members or of leader at a time, to its end, even if ctx ends first.
func (r *Replica) exclusively(ctx context.Context, change func(*reign) error) error {
	if err := r.changing.acquire(ctx); err != nil {
		return err
	}
	done := make(chan error, 1)
	go func() {
		defer r.changing.release()
		current, err := r.reigning()
		if err == nil {
			err = change(current)
		}
		done <- err
	}()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// CaughtUp waits until a node has applied everything that was committed before the call, and is
// keeping up with what has come since.
func (r *Replica) CaughtUp(ctx context.Context, node metadata.NodeID) error {
	current, err := r.reigning()
	if err != nil || node == r.node {
		return err
	}
	ctx, cancel := current.bound(ctx)
	defer cancel()
	// Announcing adds an entry. Doing it again with nothing new applied would keep a slow follower behind.
	for announced := uint64(math.MaxUint64); ; {
		start, commit, applied := time.Now(), r.raft.CommitIndex(), r.applied.Load()
		for wait := catchUpPoll; ; wait = min(2*wait, closeBehind/4) {
			answer, err := r.probe(ctx, node)
			if err == nil && answer.Leaving {
				return fmt.Errorf("node %s is stopping", r.name(node))
			}
			if err != nil && r.leaving.within(leavingTime) {
				return fmt.Errorf("node %s is out of reach, and this one is stopping: %w", r.name(node), err)
			}
			if err == nil && answer.Term == current.term && answer.Commit >= commit && answer.Applied >= applied {
				break
			}
			if err == nil && announced != applied {
				r.announceCommit()
				announced = applied
			}
			if ended := pause(ctx, wait); ended != nil {
				return fmt.Errorf("node %s has not caught up: %w", r.name(node), errors.Join(ended, err))
			}
		}
		if time.Since(start) < closeBehind {
			return nil
		}
	}
}

// announceCommit tells the followers the commit index. Only an entry makes raft send it before its timer.
func (r *Replica) announceCommit() {
	// An entry after a handover's last would leave the successor too far behind to be elected.
	r.handover.RLock()
	defer r.handover.RUnlock()
	// If this fails, the timer still runs.
	r.raft.Barrier(closeBehind)
}

// probe is the transport's, but returns when ctx ends.
func (r *Replica) probe(ctx context.Context, node metadata.NodeID) (reply, error) {
	var answer reply
	done := make(chan error, 1)
	go func() {
		var err error
		answer, err = r.transport.probe(node)
		done <- err
	}()
	select {
	case err := <-done:
		return answer, err
	case <-ctx.Done():
		return reply{}, context.Cause(ctx)
	}
}
