package raftgroup

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/spillway-db/spillway/internal/base/notify"

	"github.com/spillway-db/spillway/metadata"
)

const (
	// leaderTimeout is the silence after which a follower stands for election, and a leader steps down.
	leaderTimeout = 1250 * time.Millisecond
	// raft sends heartbeats at a tenth to a fifth of its timeout, and they are the largest cost of an idle
	// node. A leader uses that timeout for nothing else, so it is given this one.
	leadingTimeout = 2 * leaderTimeout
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
		wait, state := leaderTimeout-time.Since(r.raft.LastContact()), r.raft.State()
		if state == raft.Leader {
			r.setTimeout(leadingTimeout)
		} else {
			r.setTimeout(leaderTimeout)
		}
		switch jitter := rand.N(electionJitter); {
		case state != raft.Follower:
			wait = notify.Beat(time.Second / 2)
		case wait > 0:
			wait += jitter
		default:
			// raft checks its leader at once when the timeout is lowered.
			r.setTimeout(leaderTimeout + 1)
			r.setTimeout(leaderTimeout)
			wait = leaderTimeout/2 + jitter
		}
		r.noteCommit()
		if pause(r.ctx, wait) != nil {
			return
		}
	}
}

func (r *Replica) setTimeout(timeout time.Duration) {
	if err := r.reconfigure(func(c *raft.ReloadableConfig) { c.HeartbeatTimeout, c.ElectionTimeout = timeout, timeout }); err != nil {
		r.logger.Warn("cannot change raft's timeout", "error", err)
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
		if !r.inbox.backed.within(deferenceTime) && r.mayStand() {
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

// asVoter lets a candidate that this replica still takes for a learner be judged by its log. It stands only
// because it has seen its promotion, and raft would refuse it until the leader that made that came back.
// raft uses the id only for that check, and records the vote under the address.
func (r *Replica) asVoter(candidate raft.RPCHeader) raft.RPCHeader {
	if voters, learners := r.Members(); len(voters) > 0 && slices.Contains(learners, metadata.NodeID(candidate.ID)) {
		candidate.ID = []byte(voters[0])
	}
	return candidate
}
