package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/spillway-db/spillway/internal/access/auth"
	"github.com/spillway-db/spillway/internal/access/certs"
	"github.com/spillway-db/spillway/internal/access/memorybudget"
	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/api/metrics"
	"github.com/spillway-db/spillway/internal/base/clock"
	"github.com/spillway-db/spillway/internal/base/health"
	"github.com/spillway-db/spillway/internal/cluster/gossip"
	"github.com/spillway-db/spillway/internal/cluster/levels"
	"github.com/spillway-db/spillway/internal/cluster/metaindex"
	"github.com/spillway-db/spillway/internal/cluster/peer"
	"github.com/spillway-db/spillway/internal/query/partitionscan"
	"github.com/spillway-db/spillway/internal/service/balancerservice"
	"github.com/spillway-db/spillway/internal/service/dataservice"
	"github.com/spillway-db/spillway/internal/service/eventualread"
	"github.com/spillway-db/spillway/internal/service/router"
	"github.com/spillway-db/spillway/internal/storage/collector"
	"github.com/spillway-db/spillway/internal/storage/objectstore"
	"github.com/spillway-db/spillway/internal/storage/scrub"
	"github.com/spillway-db/spillway/internal/storage/segment"
	"github.com/spillway-db/spillway/metadata"
)

// Node is a running member of a federation.
type Node struct {
	config   Config
	logger   *slog.Logger
	dir      *dataDir
	identity *identity
	// health is where every part reports what keeps failing.
	health *health.Board
	// seed is set until the first start of a recovered federation has succeeded.
	seed []*metadata.Change
	// certs and tokens are nil if the node runs without them.
	certs  *certs.Node
	tokens *auth.Keyring

	clientListener, peerListener, httpListener net.Listener

	store       objectstore.Store
	probeStore  func(context.Context)
	segments    *segment.Library
	suspects    *segment.Suspects
	scrubber    *scrub.Scrubber
	network     *peer.Network
	gossip      *gossip.Gossip
	index       *metaindex.Client
	indexServer *metaindex.Server
	levels      *levels.Member
	pins        *collector.Pins
	host        *dataservice.Host
	router      *router.Router
	balancer    *balancerservice.Client
	replicas    *replicas
	rewind      *rewindGuard
	disks       *disks
	scans       *partitionscan.Runner
	gate        *memorybudget.Gate
	operator    *admin.Admin
	requests    *metrics.Requests
	scanServer  *eventualread.Server

	clock *clock.Guard
	// clockKnown says that the clock has been told when the node last ran.
	clockKnown atomic.Bool

	// replicaFaults counts the damage that the scrub has found in replicas.
	replicaFaults atomic.Int64

	// proved is closed once the segment store has been checked. Until then the node stores nothing new.
	proved   chan struct{}
	ready    chan struct{}
	stopping atomic.Bool
	// failed ends with the first fatal error as its cause.
	failed context.Context
	fail   context.CancelCauseFunc
	// yields is where scans make way for other requests.
	yields *partitionscan.YieldPoint

	// closers undo the start, last first.
	closers []func() error
	close   func() error
}

// Start founds, joins or rejoins a federation. It returns once the node is listening, which may be
// before it is Ready. ctx bounds the start alone.
func Start(ctx context.Context, config Config) (*Node, error) {
	if err := config.validate(); err != nil {
		return nil, err
	}
	n := &Node{config: config, logger: config.Logger, health: health.NewBoard(), proved: make(chan struct{}), ready: make(chan struct{})}
	n.failed, n.fail = context.WithCancelCause(context.Background())
	n.close = sync.OnceValue(n.shutDown)
	assembled := make(chan struct{})
	n.run(func(ctx context.Context) { n.explainWait(ctx, assembled) })
	if err := n.start(ctx); err != nil {
		return nil, errors.Join(err, n.Close())
	}
	close(assembled)
	return n, nil
}

func (n *Node) start(ctx context.Context) (err error) {
	if err := n.loadSecurity(); err != nil {
		return err
	}
	if n.dir, err = openDataDir(ctx, n.config.Data); err != nil {
		return err
	}
	n.onClose(n.dir.Close)
	if n.clientListener, err = n.listen(ctx, "listen", n.config.Listen); err != nil {
		return err
	}
	if n.peerListener, err = n.listen(ctx, "peer", n.config.Peer); err != nil {
		return err
	}
	if n.httpListener, err = n.listen(ctx, "http", n.config.HTTP); err != nil {
		return err
	}
	if err := n.enrol(ctx); err != nil {
		return err
	}
	if err := n.gatherWitnesses(ctx); err != nil {
		return err
	}
	return n.assemble()
}

func (n *Node) listen(ctx context.Context, flag, address string) (net.Listener, error) {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
	if errors.Is(err, syscall.EADDRINUSE) {
		return nil, fmt.Errorf("%s is in use; stop what is listening there, or choose another --%s", address, flag)
	} else if err != nil {
		return nil, fmt.Errorf("--%s: %w", flag, err)
	}
	n.onClose(func() error {
		// Its server closes it, if the start got that far.
		if err := listener.Close(); !errors.Is(err, net.ErrClosed) {
			return err
		}
		return nil
	})
	return listener, nil
}

func (n *Node) onClose(closer func() error) { n.closers = append(n.closers, closer) }

// spawn runs work until the stop reaches this point of the start. An error before then is fatal.
func (n *Node) spawn(work func(context.Context) error) {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	go func() {
		defer close(done)
		if err := work(ctx); err != nil && ctx.Err() == nil {
			n.fail(err)
		}
	}()
	n.onClose(func() error { cancel(); <-done; return nil })
}

// run is spawn for work that cannot fail.
func (n *Node) run(work func(context.Context)) {
	n.spawn(func(ctx context.Context) error { work(ctx); return nil })
}

// Ready is closed once the node can serve requests.
func (n *Node) Ready() <-chan struct{} { return n.ready }

// Failed is closed when the node cannot go on. Err says why, and the node must still be closed.
func (n *Node) Failed() <-chan struct{} { return n.failed.Done() }

// Err returns why the node failed, or nil.
func (n *Node) Err() error { return context.Cause(n.failed) }

// Close finishes the requests in progress, hands over what the node leads, and stops it.
func (n *Node) Close() error { return n.close() }

func (n *Node) shutDown() error {
	n.stopping.Store(true)
	var err error
	for _, closer := range slices.Backward(n.closers) {
		err = errors.Join(err, closer())
	}
	return err
}

// ID returns the id of the node's data directory.
func (n *Node) ID() metadata.NodeID { return n.identity.Node }

// Name returns the node's name, given or generated.
func (n *Node) Name() string { return n.identity.Name }

// ListenAddress returns where clients reach the node.
func (n *Node) ListenAddress() string {
	return cmp.Or(n.config.AdvertiseListen, n.clientListener.Addr().String())
}

// PeerAddress returns where other nodes reach the node.
func (n *Node) PeerAddress() string {
	return cmp.Or(n.config.AdvertisePeer, n.peerListener.Addr().String())
}

// HTTPAddress returns where the node serves HTTP.
func (n *Node) HTTPAddress() string { return n.httpListener.Addr().String() }

// Index returns the node's client of the metadata index.
func (n *Node) Index() *metaindex.Client { return n.index }

// Router returns the node's router.
func (n *Node) Router() *router.Router { return n.router }
