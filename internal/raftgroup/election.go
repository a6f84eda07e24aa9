package raftgroup

import (
	"math/rand/v2"
	"time"

	"github.com/hashicorp/raft"
)

const (
	// leaderTimeout is the silence after which a follower stands for election, and a leader steps down.
	// raft sends heartbeats at a tenth to a fifth of it.
	leaderTimeout = time.Second
	// electionJitter keeps followers from standing at the same instant.
	electionJitter = 150 * time.Millisecond

	canvassInterval = 50 * time.Millisecond
	// deferenceTime is how long a candidate holds back after backing another's pre-vote.
	deferenceTime = 300 * time.Millisecond
)

// watchLeader makes raft notice a silent leader on time. raft looks only every one to two timeouts, so
// it takes up to three; and it waits as long at the start, even as a lone voter.
func (r *Replica) watchLeader() {
	for {
		wait := leaderTimeout - time.Since(r.raft.LastContact())
		if r.raft.State() != raft.Follower {
			wait = leaderTimeout / 2
		} else if wait <= 0 {
			r.checkLeaderNow()
			wait = leaderTimeout / 2
		}
		if pause(r.ctx, wait+rand.N(electionJitter)) != nil {
			return
		}
	}
}

// checkLeaderNow relies on raft checking its leader at once when the timeout is lowered.
func (r *Replica) checkLeaderNow() {
	for _, timeout := range []time.Duration{leaderTimeout + 1, leaderTimeout} {
		err := r.reconfigure(func(c *raft.ReloadableConfig) { c.HeartbeatTimeout, c.ElectionTimeout = timeout, timeout })
		if err != nil {
			r.logger.Warn("cannot hasten an election", "error", err)
		}
	}
}

// RequestPreVote keeps asking for as long as the round lasts. A voter refuses until it too has given
// up on the leader, a moment later, and raft would not ask again for one to two timeouts.
func (t *transport) RequestPreVote(id raft.ServerID, _ raft.ServerAddress, args *raft.RequestPreVoteRequest, resp *raft.RequestPreVoteResponse) error {
	r := t.replica
	select {
	case <-r.inbox.open:
	case <-r.ctx.Done():
		return errClosed
	}
	ask := request{Kind: kindPreVote, Term: args.Term, Index: args.LastLogIndex, IndexTerm: args.LastLogTerm}
	*resp = raft.RequestPreVoteResponse{Term: args.Term}
	for start := time.Now(); time.Since(start) < 2*leaderTimeout; {
		if r.raft.State() != raft.Candidate || r.raft.CurrentTerm()+1 != args.Term {
			break
		}
		// Two candidates that back each other would split the vote.
		if !r.inbox.backed.within(deferenceTime) {
			// Failures are retried like refusals, and the link has logged them.
			if answer, err := t.link(id).call(&ask, nil); err == nil && (answer.Success || answer.Term > args.Term) {
				resp.Term, resp.Granted = answer.Term, answer.Success
				break
			}
		}
		if err := pause(r.ctx, canvassInterval); err != nil {
			return err
		}
	}
	return nil
}
