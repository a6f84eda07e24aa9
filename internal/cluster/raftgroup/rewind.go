package raftgroup

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/spillway-db/spillway/metadata"
)

// raft trusts a replica never to forget. One that is opened on an older copy of its files has, so it votes
// as if it still had everything: only for a candidate, itself included, whose log reaches all that is known
// to have been there. An intact group's rightful leader always does, so this costs it no election. A group
// that has a good copy left elects it, and is healed by ordinary replication. One that has none elects nobody.

// surveyLimit is how long a replica that has just started waits for the others to say what is committed.
const surveyLimit = 300 * time.Millisecond

// Witnesses tell a replica that its files are an older copy. Each may be left out.
type Witnesses struct {
	// File is where the replica keeps its HighWater, outside its directory.
	File string
	// Stored is a HighWater that it had earlier, from somewhere else again.
	Stored HighWater
	// Reached returns an index and a term, each of which some committed entry has.
	Reached func() metadata.Position
}

// Shortfall says that a log ends before something that is known to have been stored.
type Shortfall struct {
	Has, Needs metadata.Position
	// Own says that this very replica had it, so that its files are an older copy. Otherwise it may
	// only be lagging.
	Own bool
}

func (s *Shortfall) Error() string {
	ends := fmt.Sprintf("its log ends at entry %d of term %d", s.Has.Index, s.Has.Term)
	switch {
	case s.Own:
		return fmt.Sprintf("%s, but it had already stored entry %d of term %d", ends, s.Needs.Index, s.Needs.Term)
	case s.Has.Index < s.Needs.Index:
		return fmt.Sprintf("%s, but its group had committed entry %d", ends, s.Needs.Index)
	}
	return fmt.Sprintf("%s, but its group had a leader in term %d", ends, s.Needs.Term)
}

// memory is what a replica knows of its group's past, apart from its own files.
type memory struct {
	gauge   gauge
	reached func() metadata.Position
	// forgotten is the last term in which the replica may have cast a vote that its files do not show.
	forgotten uint64
	// heard is the highest commit index that another replica gave when this one started.
	heard    atomic.Uint64
	surveyed atomic.Bool
	// forked is the last term whose leader contradicted this replica's log, until another's does not.
	forked atomic.Uint64
}

// Examine returns where the log of a closed replica ends, and a *Shortfall if the witnesses expose it.
func Examine(id metadata.ServiceID, dir string, witnesses Witnesses, logger *slog.Logger) (last metadata.Position, err error) {
	r := newReplica(id, "", logger)
	defer r.cancel(errClosed)
	if err := Intact(dir); err != nil {
		return last, err
	}
	if err := r.openStores(dir, 0, newLogFS()); err != nil {
		return last, err
	}
	files, mark, err := r.weigh(witnesses)
	if err == nil && mark.Owed {
		err = &Shortfall{Has: files.last, Needs: mark.Last, Own: true}
	}
	return files.last, errors.Join(err, r.log.Close())
}

func (r *Replica) weigh(witnesses Witnesses) (files extent, mark HighWater, err error) {
	stable := ballot{r.log, r.snapshots}
	files.admitted = r.log.state.current().Admitted.Index
	var failures [4]error
	files.last, failures[0] = r.logEnd()
	files.term, failures[1] = stable.GetUint64([]byte(currentTermKey))
	files.voted, failures[2] = stable.GetUint64([]byte(voteTermKey))
	if witnesses.File != "" {
		mark, failures[3] = ReadHighWater(witnesses.File)
	}
	return files, weigh(files, mark, witnesses.Stored), errors.Join(failures[:]...)
}

// recall compares the open stores with the witnesses, before raft starts.
func (r *Replica) recall(witnesses Witnesses) error {
	files, mark, err := r.weigh(witnesses)
	if err != nil {
		return err
	}
	// The commit index speaks for this log only if this is the log that was marked.
	if held, err := r.log.holds(mark.Last.Index, mark.Last.Term); err != nil {
		return err
	} else if !held {
		mark.Commit = 0
	}
	m := &r.memory
	m.reached, m.gauge.path, m.gauge.logger, m.gauge.mark = witnesses.Reached, witnesses.File, r.logger, mark
	if files.voted < mark.Voted {
		m.forgotten = mark.Voted
	}
	// The debt is recorded first, since a later term would otherwise excuse it.
	if mark.Owed {
		if err := m.gauge.persist(); err != nil {
			return err
		}
	}
	if promised := max(mark.Era, mark.Voted); files.term < promised {
		return r.log.wal.SetUint64([]byte(currentTermKey), promised)
	}
	return nil
}

func (r *Replica) logEnd() (metadata.Position, error) {
	_, last := r.log.bounds()
	var entry raft.Log
	if err := r.log.read(last, &entry); err != nil && !errors.Is(err, raft.ErrLogNotFound) {
		return metadata.Position{}, err
	}
	if latest := r.snapshots.latest.Load(); latest.Index >= entry.Index {
		return metadata.Position{Index: latest.Index, Term: latest.Term}, nil
	}
	return metadata.Position{Index: entry.Index, Term: entry.Term}, nil
}

// demand is what a leader's log must reach.
type demand struct {
	// owed is the end of the log that this replica had, if it has lost that.
	owed metadata.Position
	// committed has an index and a term that need not be one entry's.
	committed metadata.Position
}

func (r *Replica) demand() (d demand) {
	if mark := r.memory.gauge.read(); mark.Owed {
		d.owed = mark.Last
	}
	if r.memory.reached != nil {
		d.committed = r.memory.reached()
	}
	d.committed.Index = max(d.committed.Index, r.memory.heard.Load())
	return d
}

// unmet returns what a log that ends at last is missing, or nil.
func (d demand) unmet(last metadata.Position) *Shortfall {
	switch needs := d.committed; {
	case before(last, d.owed):
		return &Shortfall{Has: last, Needs: d.owed, Own: true}
	case last.Index < needs.Index || last.Term < needs.Term:
		return &Shortfall{Has: last, Needs: needs}
	}
	return nil
}

// Shortfall returns what keeps this replica from leading, or nil.
func (r *Replica) Shortfall() *Shortfall {
	// The demand comes first, since both grow.
	wanted := r.demand()
	last, err := r.logEnd()
	if err != nil {
		return nil //nolint:nilerr // The replica has stopped, and Err says why.
	}
	return wanted.unmet(last)
}

// mayStand reports whether the replica should ask for votes.
func (r *Replica) mayStand() bool { return r.memory.surveyed.Load() && r.Shortfall() == nil }

// standing answers a probe. Success says that the replica has no leader and is too far behind to be one.
func (r *Replica) standing() reply {
	return reply{
		Term: r.raft.CurrentTerm(), Commit: max(r.raft.CommitIndex(), r.noteCommit()), Applied: r.applied.Load(),
		Leaving: r.leaving.within(leavingTime), Success: r.raft.State() == raft.Candidate && r.Shortfall() != nil,
	}
}

// canvass probes members, this replica included. The reply of one that does not answer in time is empty.
func (r *Replica) canvass(members []metadata.NodeID) []reply {
	ctx, cancel := context.WithTimeout(r.ctx, surveyLimit)
	defer cancel()
	answers := make([]reply, len(members))
	var askers sync.WaitGroup
	for i, node := range members {
		askers.Go(func() {
			if node == r.node {
				answers[i] = r.standing()
			} else if answer, err := r.probe(ctx, node); err == nil {
				answers[i] = answer
			}
		})
	}
	askers.Wait()
	return answers
}

// survey asks the other members what is committed, which exposes a majority that went back together. One
// that does not answer has its say when a leader reaches it.
func (r *Replica) survey() {
	defer r.memory.surveyed.Store(true)
	for _, answer := range r.canvass(slices.Concat(r.Members())) {
		r.memory.heard.Store(max(r.memory.heard.Load(), answer.Commit))
	}
}

// MajorityFallsShort reports whether most voters lack something committed, which mere lag cannot explain.
func (r *Replica) MajorityFallsShort() bool {
	voters, _ := r.Members()
	short := slices.DeleteFunc(r.canvass(voters), func(answer reply) bool { return !answer.Success })
	return len(short) > len(voters)/2
}
