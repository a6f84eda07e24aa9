package raftgroup

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/spillway-db/spillway/internal/cluster/peer"
	"github.com/spillway-db/spillway/metadata"
)

const (
	firstRetryPause = 5 * time.Millisecond
	maxRetryPause   = 100 * time.Millisecond
	// repeatInterval is how often a follower is told what it has already accepted.
	repeatInterval = time.Second
)

// transport is raft's Transport: the sending half here, and the receiving half in inbox.
type transport struct {
	replica *Replica
	network *peer.Network

	mu    sync.Mutex
	links map[metadata.NodeID]*link
}

var _ raft.WithPreVote = (*transport)(nil)

func newTransport(replica *Replica, network *peer.Network) *transport {
	return &transport{replica: replica, network: network, links: map[metadata.NodeID]*link{}}
}

func (t *transport) link(id raft.ServerID) *link {
	to := metadata.NodeID(id)
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.links[to] == nil {
		t.links[to] = &link{replica: t.replica, network: t.network, to: to}
		t.links[to].reset()
	}
	return t.links[to]
}

func (t *transport) Consumer() <-chan raft.RPC     { return t.replica.inbox.rpcs }
func (t *transport) LocalAddr() raft.ServerAddress { return raft.ServerAddress(t.replica.node) }

func (t *transport) EncodePeer(id raft.ServerID, _ raft.ServerAddress) []byte { return []byte(id) }
func (t *transport) DecodePeer(id []byte) raft.ServerAddress                  { return raft.ServerAddress(id) }

// SetHeartbeatHandler ignores raft's fast path, which changes the term behind the main loop's back.
func (t *transport) SetHeartbeatHandler(func(raft.RPC)) {}

// AppendEntriesPipeline declines. raft's pipeline can stall after a rejected append, and one call at a
// time lets entries gather into batches.
func (t *transport) AppendEntriesPipeline(raft.ServerID, raft.ServerAddress) (raft.AppendPipeline, error) {
	return nil, raft.ErrPipelineReplicationNotSupported
}

func (t *transport) AppendEntries(id raft.ServerID, _ raft.ServerAddress, args *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) (err error) {
	// raft's heartbeats do not touch the disk, so they would keep a leader in place that cannot write.
	for t.replica.log.hung() {
		if err := pause(t.replica.ctx, maxRetryPause); err != nil {
			return err
		}
	}
	var answer reply
	if args.PrevLogEntry == 0 && args.LeaderCommitIndex == 0 && len(args.Entries) == 0 {
		answer, err = t.link(id).call(&request{Kind: kindHeartbeat, Term: args.Term}, nil)
	} else {
		answer, err = t.append(t.link(id), args)
	}
	*resp = raft.AppendEntriesResponse{Term: answer.Term, Success: answer.Success, LastLog: answer.LastIndex, NoRetryBackoff: answer.NoBackoff}
	return err
}

func (t *transport) append(l *link, args *raft.AppendEntriesRequest) (reply, error) {
	sent := match{term: args.Term, index: args.PrevLogEntry + uint64(len(args.Entries)), commit: args.LeaderCommitIndex}
	// An idle leader repeats itself every commitInterval. Answering for the follower keeps that cheap.
	last := l.lastMatch()
	if sent.at = last.at; len(args.Entries) == 0 && sent == last && time.Since(last.at) < repeatInterval {
		return reply{Term: args.Term, Success: true, LastIndex: sent.index}, nil
	}

	ask := request{Kind: kindAppend, Term: args.Term, Index: args.PrevLogEntry, IndexTerm: args.PrevLogTerm, Commit: args.LeaderCommitIndex}
	ask.Entries = make([]entryHeader, len(args.Entries))
	for i, entry := range args.Entries {
		ask.Entries[i] = entryHeader{Term: entry.Term, Type: entry.Type}
	}
	for {
		answer, err := l.call(&ask, func(w io.Writer) error { return writeEntries(w, args.Entries) })
		if err == nil {
			if err := l.heed(args.Term, answer); err != nil {
				return reply{}, err
			}
			if sent.at = time.Now(); answer.Success {
				l.setMatch(sent)
			}
			return answer, nil
		}
		if err := t.awaitReturn(l, args.Term); err != nil {
			return reply{}, err
		}
	}
}

// awaitReturn waits until a follower answers, or is no longer this leader's to feed. If raft saw the
// failures it would back off for up to ten seconds, and the group would be a copy short for that long
// after the follower was back.
func (t *transport) awaitReturn(l *link, term uint64) error {
	r := t.replica
	for wait := firstRetryPause; ; wait = min(2*wait, maxRetryPause) {
		if err := pause(r.ctx, wait); err != nil {
			return err
		}
		<-r.inbox.open
		if voters, learners := r.Members(); !r.leads(term) || !slices.Contains(append(voters, learners...), l.to) {
			return ErrNotLeader
		}
		if _, err := l.call(&request{Kind: kindProbe}, nil); err == nil {
			return nil
		}
	}
}

func (t *transport) InstallSnapshot(id raft.ServerID, _ raft.ServerAddress, args *raft.InstallSnapshotRequest, resp *raft.InstallSnapshotResponse, data io.Reader) error {
	l := t.link(id)
	header := snapshotHeader{Index: args.LastLogIndex, Term: args.LastLogTerm, Configuration: args.Configuration, ConfigurationIndex: args.ConfigurationIndex}
	answer, err := l.call(&request{Kind: kindInstall, Term: args.Term, Snapshot: &header}, func(w io.Writer) error {
		err := copyChunks(w, data)
		if errors.Is(err, ErrDamaged) {
			return t.replica.fault.raise(fmt.Errorf("read the snapshot: %w", err))
		}
		return err
	})
	if err != nil {
		// raft tries again with whichever snapshot is the latest by then.
		return errors.Join(err, t.awaitReturn(l, args.Term))
	}
	*resp = raft.InstallSnapshotResponse{Term: answer.Term, Success: answer.Success}
	return l.heed(args.Term, answer)
}

func (t *transport) RequestVote(id raft.ServerID, _ raft.ServerAddress, args *raft.RequestVoteRequest, resp *raft.RequestVoteResponse) error {
	ask := request{Kind: kindVote, Term: args.Term, Index: args.LastLogIndex, IndexTerm: args.LastLogTerm, Transfer: args.LeadershipTransfer}
	answer, err := t.link(id).call(&ask, nil)
	*resp = raft.RequestVoteResponse{Term: answer.Term, Granted: answer.Success}
	return err
}

// TimeoutNow serves raft's own leadership transfer, which Replica.Transfer replaces.
func (t *transport) TimeoutNow(raft.ServerID, raft.ServerAddress, *raft.TimeoutNowRequest, *raft.TimeoutNowResponse) error {
	return errors.ErrUnsupported
}

// probe asks a replica where it stands.
func (t *transport) probe(node metadata.NodeID) (reply, error) {
	return t.link(raft.ServerID(node)).call(&request{Kind: kindProbe}, nil)
}
