package raftgroup

import (
	"bytes"
	"errors"
	"fmt"
	"math"

	"github.com/hashicorp/raft"
)

// A majority that went back in time together, while the rest were away, can elect a leader that lacks
// committed entries. raft would have a replica that returns with them drop them, or pass over the
// different entries that have taken their numbers. Instead it keeps its log, and the leader stops.

// ErrForked means that a leader lacks entries that another replica knows to be committed.
var ErrForked = errors.New("the group has gone back in time")

// contradiction is the commit index with which a follower answers a leader that contradicts it. No log
// reaches it.
const contradiction = math.MaxUint64

// Contradicted reports whether this replica holds committed entries that its group's leader lacks.
func (r *Replica) Contradicted() bool { return r.memory.forked.Load() != 0 }

// contradicts reports whether a leader's entries differ from what this replica knows for certain. A
// snapshot counts as its last entry, without data.
func (r *Replica) contradicts(term uint64, entries []*raft.Log, withData bool) (bool, error) {
	if term < r.raft.CurrentTerm() {
		return false, nil
	}
	if term == r.memory.forked.Load() {
		return true, nil
	}
	latest := r.snapshots.latest.Load()
	_, last := r.log.bounds()
	for _, entry := range entries {
		var own raft.Log
		var differs bool
		switch {
		case entry.Index <= latest.Index:
			differs = entry.Term > latest.Term
		case entry.Index > last:
			return false, nil
		default:
			if err := r.log.read(entry.Index, &own); errors.Is(err, raft.ErrLogNotFound) {
				continue // A snapshot has just taken its place.
			} else if err != nil {
				return false, err
			}
			if own.Term != entry.Term && entry.Index > r.noteCommit() {
				return false, nil
			}
			differs = own.Term != entry.Term || (withData && (own.Type != entry.Type || !bytes.Equal(own.Data, entry.Data)))
		}
		if differs {
			r.memory.forked.Store(term)
			return true, nil
		}
	}
	return false, nil
}

// concur completes the answer to an append that did not contradict the log.
func (r *Replica) concur(answer reply) reply {
	if answer.Success {
		r.memory.forked.Store(0)
	}
	answer.Commit = r.noteCommit()
	return answer
}

// heed stops a leader whose follower knows of committed entries that it lacks.
func (l *link) heed(term uint64, answer reply) error {
	r := l.replica
	<-r.inbox.open
	if answer.Term > term || answer.Commit <= r.raft.LastIndex() || !r.leads(term) {
		return nil
	}
	return r.fault.raise(fmt.Errorf("%w: node %s holds committed entries that this leader lacks", ErrForked, r.name(l.to)))
}
