package raftgroup

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/spillway-db/spillway/internal/cluster/peer"
	"github.com/spillway-db/spillway/metadata"
)

// maxBusyTime is how long a follower may be stuck on one request and still count as present.
const maxBusyTime = 10 * time.Second

// inbox takes requests from other replicas and passes them to raft, one at a time.
type inbox struct {
	replica *Replica
	rpcs    chan raft.RPC
	// open is closed once raft is running.
	open chan struct{}
	// serving is held shared by each connection.
	serving sync.RWMutex
	// turn makes a look at the log and the request that relies on it one step.
	turn semaphore
	// busy describes the append or install that has the turn.
	busy atomic.Pointer[work]
	// backed is when this replica last granted a pre-vote.
	backed moment
}

type work struct {
	term  uint64
	since time.Time
}

func newInbox(replica *Replica) *inbox {
	return &inbox{replica: replica, rpcs: make(chan raft.RPC), open: make(chan struct{}), turn: newSemaphore()}
}

func (in *inbox) serve(conn net.Conn, from metadata.NodeID) {
	r := in.replica
	defer peer.Discard(conn)
	in.serving.RLock()
	defer in.serving.RUnlock()
	defer context.AfterFunc(r.ctx, func() { peer.Discard(conn) })()
	select {
	case <-in.open:
	case <-r.ctx.Done():
	}
	socket := &timedConn{Conn: conn, timeout: bulkTimeout}
	reader, writer := bufio.NewReaderSize(socket, connBufferBytes), bufio.NewWriter(socket)
	for r.ctx.Err() == nil {
		err := in.serveOne(reader, writer, from)
		if err == nil {
			continue
		}
		var network net.Error
		if !errors.Is(err, errCutShort) && !errors.Is(err, errClosed) && !errors.As(err, &network) {
			r.logger.Warn("cannot serve a raft request", "peer", r.name(from), "error", err)
		}
		return
	}
}

// wait returns once no connection is being served. The replica has begun to stop.
func (in *inbox) wait() {
	in.serving.Lock()
	defer in.serving.Unlock()
}

func (in *inbox) serveOne(r *bufio.Reader, w *bufio.Writer, from metadata.NodeID) error {
	ask, err := readRecord[request](r)
	if err != nil {
		return err
	}
	answer, err := in.answer(&ask, r, raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax, ID: []byte(from), Addr: []byte(from)})
	if err != nil {
		return err
	}
	if in.replica.Err() != nil {
		return errClosed
	}
	if err := writeRecord(w, answer); err != nil {
		return err
	}
	return w.Flush()
}

func (in *inbox) answer(ask *request, body *bufio.Reader, from raft.RPCHeader) (reply, error) {
	r := in.replica
	if (ask.Kind == kindPreVote || ask.Kind == kindVote) && (in.lacksSnapshot(ask) || r.demand().unmet(metadata.Position{Index: ask.Index, Term: ask.IndexTerm}) != nil) {
		return reply{Term: r.raft.CurrentTerm()}, nil //nolint:nilerr // A shortfall refuses the vote, and is no failure.
	}
	switch ask.Kind {
	case kindProbe:
		return r.standing(), nil
	case kindHeartbeat:
		// A follower that is slowly writing this leader's entries is present all the same.
		if busy := in.busy.Load(); busy != nil && busy.term == ask.Term && ask.Term == r.raft.CurrentTerm() && time.Since(busy.since) < maxBusyTime {
			return reply{Term: ask.Term, Success: true}, nil
		}
		return in.deliver(&raft.AppendEntriesRequest{RPCHeader: from, Term: ask.Term})
	case kindAppend:
		return in.append(ask, body, from)
	case kindInstall:
		return in.install(ask, body, from)
	case kindPreVote:
		answer, err := in.deliver(&raft.RequestPreVoteRequest{RPCHeader: r.asVoter(from), Term: ask.Term, LastLogIndex: ask.Index, LastLogTerm: ask.IndexTerm})
		if answer.Success {
			in.backed.mark()
		}
		return answer, err
	case kindVote:
		return in.deliver(&raft.RequestVoteRequest{RPCHeader: r.asVoter(from), Term: ask.Term, LastLogIndex: ask.Index, LastLogTerm: ask.IndexTerm, LeadershipTransfer: ask.Transfer})
	case kindTimeoutNow:
		// raft would obey a leader of any term.
		if term := r.raft.CurrentTerm(); term != ask.Term || r.raft.State() != raft.Follower {
			return reply{Term: term}, nil
		}
		return in.deliver(&raft.TimeoutNowRequest{RPCHeader: from})
	}
	return reply{}, fmt.Errorf("requests of kind %d are not supported", ask.Kind)
}

// lacksSnapshot reports whether a candidate's log ends before what is known to be committed. Just
// after an install, raft would compare it with the end of the log that the snapshot replaced.
func (in *inbox) lacksSnapshot(candidate *request) bool {
	latest := in.replica.snapshots.latest.Load()
	return candidate.IndexTerm < latest.Term || candidate.Index < latest.Index
}

func (in *inbox) takeTurn(term uint64) error {
	if err := in.turn.acquire(in.replica.ctx); err != nil {
		return err
	}
	in.busy.Store(&work{term: term, since: time.Now()})
	return nil
}

func (in *inbox) endTurn() {
	in.busy.Store(nil)
	in.turn.release()
}

func (in *inbox) append(ask *request, body *bufio.Reader, from raft.RPCHeader) (reply, error) {
	entries, err := readEntries(body, ask)
	if err != nil {
		return reply{}, err
	}
	if err := in.takeTurn(ask.Term); err != nil {
		return reply{}, err
	}
	defer in.endTurn()
	if forked, err := in.replica.contradicts(ask.Term, entries, true); forked || err != nil {
		return reply{Term: ask.Term, Commit: contradiction}, err
	}
	args := &raft.AppendEntriesRequest{RPCHeader: from, Term: ask.Term, PrevLogEntry: ask.Index, PrevLogTerm: ask.IndexTerm, Entries: entries}
	// raft would commit up to the end of its own log, past what this request shows to match.
	args.LeaderCommitIndex = min(ask.Commit, ask.Index+uint64(len(entries)))
	// What a snapshot covers is committed, so it matches. raft would look for it in the log, and refuse.
	if covered := in.replica.snapshots.latest.Load().Index; ask.Index <= covered {
		args.PrevLogEntry, args.PrevLogTerm = 0, 0
		args.Entries = entries[min(covered-ask.Index, uint64(len(entries))):]
	}
	answer, err := in.deliver(args)
	return in.replica.concur(answer), err
}

// install receives a snapshot and verifies it before raft hears of it, so that raft's main loop does
// not wait on the network, and a damaged snapshot never replaces a sound one.
func (in *inbox) install(ask *request, body io.Reader, from raft.RPCHeader) (answer reply, err error) {
	r, header := in.replica, ask.Snapshot
	if header == nil {
		return reply{}, errors.New("a snapshot came without its header")
	}
	sink, err := r.snapshots.create(*header)
	if err != nil {
		return reply{}, err
	}
	defer func() {
		if r.ctx.Err() != nil {
			<-r.stopped // Until then raft may be using the sink.
		}
		err = errors.Join(err, sink.Cancel())
	}()
	if err := copyChunks(sink, body); err != nil {
		return reply{}, err
	}
	if err := sink.Sync(); err != nil {
		return reply{}, err
	}
	if err := r.snapshotting.preempt(r.ctx); err != nil {
		return reply{}, err
	}
	defer r.snapshotting.turn.release()
	if err := in.takeTurn(ask.Term); err != nil {
		return reply{}, err
	}
	defer in.endTurn()

	if forked, err := r.contradicts(ask.Term, []*raft.Log{{Index: header.Index, Term: header.Term}}, false); forked || err != nil {
		return reply{Term: ask.Term, Commit: contradiction}, err
	}
	held, err := r.log.holds(header.Index, header.Term)
	if err != nil {
		return reply{}, err
	}
	if held || header.Index <= r.snapshots.latest.Load().Index {
		// raft would install it anyway, and discard later entries that it has acknowledged.
		return in.deliver(&raft.AppendEntriesRequest{RPCHeader: from, Term: ask.Term})
	}

	believedLast := r.raft.LastIndex()
	r.snapshots.received.Store(sink)
	defer r.snapshots.received.Store(nil)
	answer, err = in.deliver(&raft.InstallSnapshotRequest{
		RPCHeader: from, SnapshotVersion: raft.SnapshotVersionMax, Term: ask.Term,
		LastLogIndex: header.Index, LastLogTerm: header.Term,
		Configuration: header.Configuration, ConfigurationIndex: header.ConfigurationIndex,
	})
	switch {
	case answer.Success:
		// raft clears the log but not its note of where the log ends. If that is past the snapshot, it
		// rejects every append for want of an entry to compare, and is sent the snapshot again for ever.
		// Entries of term zero match nothing, so it overwrites them.
		r.log.setPhantoms(header.Index, believedLast)
	case r.ctx.Err() == nil && r.snapshots.latest.Load() == &sink.header:
		// The snapshot on disk is now ahead of the machine and the log. Only Open can put that right.
		err = r.fault.raise(errors.Join(errors.New("a snapshot was stored but not installed"), err))
	}
	return answer, err
}

// deliver passes a request to raft's main loop and translates the response.
func (in *inbox) deliver(command raft.WithRPCHeader) (reply, error) {
	responses := make(chan raft.RPCResponse, 1)
	stopping := in.replica.ctx.Done()
	select {
	case in.rpcs <- raft.RPC{Command: command, Reader: strings.NewReader(""), RespChan: responses}:
	case <-stopping:
		return reply{}, errClosed
	}
	var response raft.RPCResponse
	select {
	case response = <-responses:
	case <-stopping:
		return reply{}, errClosed
	}
	switch r := response.Response.(type) {
	case *raft.AppendEntriesResponse:
		return reply{Term: r.Term, Success: r.Success, LastIndex: r.LastLog, NoBackoff: r.NoRetryBackoff}, response.Error
	case *raft.InstallSnapshotResponse:
		return reply{Term: r.Term, Success: r.Success}, response.Error
	case *raft.RequestPreVoteResponse:
		return reply{Term: r.Term, Success: r.Granted}, response.Error
	case *raft.RequestVoteResponse:
		return reply{Term: r.Term, Success: r.Granted}, response.Error
	}
	return reply{Success: response.Error == nil}, response.Error
}
