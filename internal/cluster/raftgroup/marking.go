package raftgroup

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/spillway-db/spillway/metadata"
)

var errFallsShort = errors.New("this replica is behind what its group is known to have stored, so it does not vote for itself")

// markedLog raises the mark after each append, before raft can acknowledge it.
type markedLog struct {
	*logStore
	replica *Replica
}

func (l markedLog) StoreLog(entry *raft.Log) error { return l.StoreLogs([]*raft.Log{entry}) }

func (l markedLog) StoreLogs(entries []*raft.Log) error {
	if err := l.logStore.StoreLogs(entries); err != nil || len(entries) == 0 {
		return err
	}
	// The disk may hang at this write just as well, and a leader must then give way.
	l.appending.Store(new(time.Now()))
	defer l.appending.Store(nil)
	term, err := ballot{l.logStore, l.replica.snapshots}.GetUint64([]byte(currentTermKey))
	if err != nil {
		return err
	}
	end := entries[len(entries)-1]
	last := metadata.Position{Index: end.Index, Term: end.Term}
	// A start that is refused gets no further than an election. If that counted, the newer copy would be
	// refused in its turn when it was put back.
	counts := slices.ContainsFunc(entries, func(e *raft.Log) bool { return e.Type == raft.LogCommand || e.Type == raft.LogConfiguration })
	l.replica.memory.gauge.update(func(mark *HighWater) {
		if (mark.Owed && !before(last, mark.Last)) || (!mark.Owed && counts) {
			mark.Last, mark.Era, mark.Owed = last, term, false
		}
	})
	return nil
}

// noteCommit brings the mark's commit index up to date, and returns it.
func (r *Replica) noteCommit() (commit uint64) {
	known := r.raft.CommitIndex()
	r.memory.gauge.update(func(mark *HighWater) {
		if !mark.Owed {
			mark.Commit = max(mark.Commit, min(known, mark.Last.Index))
		}
		commit = mark.Commit
	})
	return max(commit, r.snapshots.latest.Load().Index)
}

// markedBallot marks each vote, and refuses those that an older copy must not cast.
type markedBallot struct {
	ballot
	replica *Replica
}

func (b markedBallot) SetUint64(key []byte, term uint64) error {
	if string(key) != voteTermKey {
		return b.ballot.SetUint64(key, term)
	}
	r := b.replica
	select {
	case <-r.inbox.open:
	case <-r.ctx.Done():
		return errClosed
	}
	if term <= r.memory.forgotten {
		return fmt.Errorf("this replica may already have voted in term %d", term)
	}
	if r.raft.State() == raft.Candidate && r.Shortfall() != nil {
		return errFallsShort
	}
	if err := b.ballot.SetUint64(key, term); err != nil {
		return err
	}
	r.memory.gauge.update(func(mark *HighWater) { mark.Voted = max(mark.Voted, term) })
	return nil
}
