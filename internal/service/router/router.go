// Package router takes requests to the data services that own their rows, on this node or another.
// It rides out fences, moves and failovers, so that callers see a delay rather than an error.
package router

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/base/notify"
	"github.com/spillway-db/spillway/internal/base/wire"
	"github.com/spillway-db/spillway/internal/cluster/metaindex"
	"github.com/spillway-db/spillway/internal/cluster/peer"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

const (
	// patience is how long a request is retried without progress.
	patience   = 30 * time.Second
	firstPause = 500 * time.Microsecond
	// longestPause is short because a new leader becomes ready a moment after the index names it,
	// and no change to the index marks that moment.
	longestPause = 25 * time.Millisecond
)

// ErrNoTable is the answer for a table that was deleted while a request was on its way.
var ErrNoTable = status.Error(codes.NotFound, "the table has been deleted")

// Config is what a Router works with.
type Config struct {
	Node    metadata.NodeID
	Network *peer.Network
	Index   *metaindex.Client
	// Local serves the data services that this node leads, without an RPC.
	Local wire.DataServer
	Alive func(metadata.NodeID) bool
}

// Router is safe for concurrent use. Its errors are gRPC statuses unless a method says otherwise.
type Router struct {
	Config

	mu       sync.Mutex
	leaders  map[metadata.ServiceID]*Leader
	sessions map[metadata.ServiceID]*session
	// sessionLead is how many microseconds ahead of the clock each service's sessions must start.
	sessionLead map[metadata.ServiceID]int64
}

// New returns a router. Run must be running while it is used.
func New(config Config) *Router {
	return &Router{
		Config: config, leaders: make(map[metadata.ServiceID]*Leader),
		sessions: make(map[metadata.ServiceID]*session), sessionLead: make(map[metadata.ServiceID]int64),
	}
}

// Leader is where a data service is served, during one term.
type Leader struct {
	Service metadata.ServiceID
	Node    metadata.NodeID
	// Conn is nil if the leader is this node.
	Conn grpc.ClientConnInterface

	term    uint64
	deposed context.Context
	depose  context.CancelFunc
	writes  bundler
	// unbundled says that the leader has no call for bundles, so writes go one by one.
	unbundled atomic.Bool
}

// Bind returns a context that also ends when the index names a new leader, so that a call to one that
// is paused or cut off does not outlast the failover.
func (l *Leader) Bind(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(ctx)
	detach := context.AfterFunc(l.deposed, cancel)
	return ctx, func() { detach(); cancel() }
}

// Run ends the calls to deposed leaders, until ctx ends.
func (r *Router) Run(ctx context.Context) {
	for {
		changed := r.Index.Changed()
		r.mu.Lock()
		state := r.Index.State()
		for id, leader := range r.leaders {
			if group, found := state.Group(id); !found || group.Term != leader.term {
				leader.depose()
				delete(r.leaders, id)
			}
		}
		for id := range r.sessions {
			if state.Service(id) == nil {
				delete(r.sessions, id)
			}
		}
		r.mu.Unlock()
		select {
		case <-changed:
		case <-ctx.Done():
			return
		}
	}
}

// leader returns where the node's copy of the index says that a service is led.
func (r *Router) leader(id metadata.ServiceID) (*Leader, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	group, _ := r.Index.State().Group(id)
	if group.Lost() {
		return nil, status.Errorf(codes.DataLoss, "the journal of data service %d is damaged, and too few good copies are left to rebuild it", id)
	}
	if group.Leader == "" {
		return nil, status.Errorf(codes.Unavailable, "data service %d has no leader", id)
	}
	known := r.leaders[id]
	if known != nil && known.term == group.Term {
		return known, nil
	}
	leader := &Leader{Service: id, Node: group.Leader, term: group.Term}
	if leader.Node != r.Node {
		var err error
		if leader.Conn, err = r.Network.Conn(leader.Node); err != nil {
			return nil, status.Errorf(codes.Unavailable, "data service %d: %v", id, err)
		}
	}
	if known != nil {
		known.depose()
	}
	leader.deposed, leader.depose = context.WithCancel(context.Background())
	leader.writes.ctx, leader.writes.client = leader.deposed, wire.NewDataClient(leader.Conn)
	r.leaders[id] = leader
	return leader, nil
}

// Route calls try with the first partition that overlaps rows, or the last if reversed, and its
// leader. While try fails with UNAVAILABLE, or is cut short by Bind, it is called again with the
// partition as it then stands. So try must be safe to repeat, and should return once it has made
// progress, to have its patience renewed.
func (r *Router) Route(ctx context.Context, rows partition.Range, reversed bool, try func(*metadata.Partition, *Leader) error) error {
	return r.retry(ctx, func(state *metadata.State) error {
		p := state.LocateFirst(rows, reversed)
		if p == nil {
			return ErrNoTable
		}
		leader, err := r.leader(p.Owner)
		if err != nil {
			return err
		}
		return try(p, leader)
	})
}

func (r *Router) retry(ctx context.Context, try func(*metadata.State) error) error {
	var wait backoff
	for {
		state := r.Index.State()
		err := try(state)
		if code := status.Code(err); code != codes.Unavailable && code != codes.Canceled {
			return err
		}
		if err := r.pause(ctx, &wait, state, err); err != nil {
			return err
		}
	}
}

// backoff is one request's progress through its retries.
type backoff struct {
	began time.Time
	pause time.Duration
}

// pause waits before another try, less if the index has changed since state. It fails when the request
// has run out of time, giving cause as the reason.
func (r *Router) pause(ctx context.Context, wait *backoff, state *metadata.State, cause error) error {
	if wait.began.IsZero() {
		wait.began = time.Now()
	}
	changed := r.Index.Changed()
	wait.pause = min(max(wait.pause+wait.pause/2, firstPause), longestPause)
	if r.Index.State().Revision != state.Revision {
		wait.pause = firstPause
	}
	if err := notify.Wait(ctx, changed, wait.pause); err != nil {
		return status.FromContextError(err).Err()
	}
	// A new leader or owner is ready a moment after the index names it.
	if r.Index.State().Revision != state.Revision {
		wait.pause = 0
	}
	if time.Since(wait.began) > patience {
		return status.Errorf(codes.Unavailable, "no progress for %v: %s", patience, status.Convert(cause).Message())
	}
	return nil
}

// call makes a unary call to a leader, directly if it is this node.
func call[Request, Response any](
	ctx context.Context, r *Router, leader *Leader, request Request,
	local func(wire.DataServer, context.Context, Request) (Response, error),
	remote func(wire.DataClient, context.Context, Request, ...grpc.CallOption) (Response, error),
) (Response, error) {
	if leader.Conn == nil {
		return local(r.Local, ctx, request)
	}
	ctx, cancel := leader.Bind(ctx)
	defer cancel()
	return remote(wire.NewDataClient(leader.Conn), ctx, request)
}
