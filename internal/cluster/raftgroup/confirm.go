package raftgroup

import (
	"context"
	"slices"
	"time"

	"github.com/spillway-db/spillway/metadata"
)

const probeRetryPause = 20 * time.Millisecond

// voterProbe tracks the probes to one voter, of which one is in flight at a time.
type voterProbe struct {
	running bool
	// answered is the last call to Confirm that began before a probe which found the voter in the term.
	answered uint64
}

// Confirm returns nil if no leader had been elected after term when the call began. The machine then
// holds every write that was acknowledged before the call. The term is one that Lead gave. It fails
// with ErrNotLeader, or when ctx ends.
//
// Any later leader needed the votes of a majority, who each moved to a later term first. So it is
// enough that a majority is still in this one. raft's VerifyLeader counts non-voters, and replies to
// messages sent before the call.
func (r *Replica) Confirm(ctx context.Context, term uint64) error {
	current, err := r.reigning()
	if err != nil || current.term != term {
		return ErrNotLeader
	}
	if len(*current.others.Load()) == 0 {
		return nil
	}
	current.mu.Lock()
	current.asked++
	call := current.asked
	for {
		r.advance(current)
		if current.confirmed >= call {
			current.mu.Unlock()
			return nil
		}
		progress := current.progress.Next()
		current.mu.Unlock()
		select {
		case <-progress:
		case <-current.ctx.Done():
			return ErrNotLeader
		case <-ctx.Done():
			return ctx.Err()
		}
		current.mu.Lock()
	}
}

// advance counts the answers so far, and probes the voters whose answer is wanted. It needs g.mu.
func (r *Replica) advance(g *reign) {
	others := *g.others.Load()
	answers := append(make([]uint64, 0, 8), g.asked) // Each call has checked this replica's own term.
	for _, node := range others {
		if g.voters[node] == nil {
			g.voters[node] = &voterProbe{}
		}
		answers = append(answers, g.voters[node].answered)
	}
	slices.Sort(answers)
	if majority := answers[(len(answers)-1)/2]; majority > g.confirmed {
		g.confirmed = majority
		g.progress.Notify()
	}
	if g.confirmed == g.asked || g.ctx.Err() != nil {
		return
	}
	for _, node := range others {
		if voter := g.voters[node]; !voter.running && voter.answered < g.asked {
			voter.running = true
			go r.probeVoter(g, node, voter)
		}
	}
}

func (r *Replica) probeVoter(g *reign, node metadata.NodeID, voter *voterProbe) {
	g.mu.Lock()
	covers := g.asked
	g.mu.Unlock()
	// An earlier term is no evidence: the replica may have been deleted and started afresh. A later one
	// will reach raft with the next heartbeat, and end the reign.
	answer, err := r.transport.probe(node)
	inTerm := err == nil && answer.Term == g.term
	if !inTerm && pause(g.ctx, probeRetryPause) != nil {
		return
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if voter.running = false; inTerm {
		voter.answered = covers
	}
	r.advance(g)
}
