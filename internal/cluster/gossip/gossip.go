// Package gossip tells which nodes are alive, where they listen and how loaded they are. It runs
// hashicorp/memberlist over the peer port. What it says is a hint, and never decides ownership.
package gossip

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/memberlist"

	"github.com/spillway-db/spillway/internal/base/codec"
	"github.com/spillway-db/spillway/internal/base/notify"
	"github.com/spillway-db/spillway/internal/cluster/peer"
	"github.com/spillway-db/spillway/metadata"
)

const (
	// maxLoadBytes caps the payload of SetLoad.
	maxLoadBytes = 240
	// maxAddressBytes leaves room in memberlist's 512 bytes for the load and the encoding.
	maxAddressBytes = 260

	probeInterval = 500 * time.Millisecond
	streamTimeout = 2 * time.Second
	broadcastWait = 500 * time.Millisecond
)

// Config says who gossips, and whom it asks first.
type Config struct {
	Network *peer.Network
	Node    metadata.NodeID
	// Advertise is where others reach this node's peer port. It defaults to the listener's address.
	Advertise string
	// Seeds are peer addresses to try, besides those that Network knows.
	Seeds  []string
	Logger *slog.Logger
}

// card is what a node says about itself.
type card struct {
	Address string `cbor:"1,keyasint"`
	Load    []byte `cbor:"2,keyasint,omitempty"`
}

type member struct {
	card
	// down is when the node was found dead. It is zero while the node is alive.
	down time.Time
	// farewell is when the node said that it was stopping, if it has.
	farewell time.Time
}

// Gossip is one node's view of the others.
type Gossip struct {
	config      Config
	started     time.Time
	list        *memberlist.Memberlist
	transport   *transport
	loadChanged notify.Nudge
	cancel      context.CancelFunc
	workers     sync.WaitGroup
	close       func() error

	mu      sync.RWMutex
	load    []byte
	members map[metadata.NodeID]member
}

// Start begins to gossip. It does not wait for any other node.
func Start(config Config) (*Gossip, error) {
	config.Logger = cmp.Or(config.Logger, slog.Default())
	config.Advertise = cmp.Or(config.Advertise, config.Network.Address(config.Node))
	if len(config.Advertise) > maxAddressBytes {
		return nil, fmt.Errorf("the peer address %q is longer than %d bytes", config.Advertise, maxAddressBytes)
	}
	g := &Gossip{config: config, started: time.Now(), loadChanged: notify.NewNudge(), members: map[metadata.NodeID]member{}}
	var err error
	if g.transport, err = newTransport(config.Network, g.receiveFarewell, config.Logger); err != nil {
		return nil, err
	}
	if g.list, err = memberlist.Create(g.listConfig()); err != nil {
		return nil, errors.Join(fmt.Errorf("start gossip: %w", err), g.transport.Shutdown())
	}
	ctx, cancel := context.WithCancel(context.Background())
	g.cancel, g.close = cancel, sync.OnceValue(g.leave)
	g.workers.Go(func() { g.publishLoad(ctx) })
	g.workers.Go(func() { g.rejoin(ctx) })
	return g, nil
}

func (g *Gossip) listConfig() *memberlist.Config {
	c := memberlist.DefaultLANConfig()
	c.Name = string(g.config.Node)
	c.Transport = g.transport
	c.RequireNodeNames = true
	c.Delegate, c.Events = delegate{g}, delegate{g}
	// memberlist complains of every missed ping. The outcome is logged here instead.
	c.Logger = slog.NewLogLogger(g.config.Logger.Handler(), slog.LevelDebug)
	// A missed probe makes a node a suspect, which then has two to four seconds to object.
	c.ProbeInterval, c.ProbeTimeout = probeInterval, probeInterval/2
	c.SuspicionMult, c.SuspicionMaxTimeoutMult, c.AwarenessMaxMultiplier = 4, 2, 2
	c.PushPullInterval = 10 * time.Second
	c.TCPTimeout = streamTimeout
	c.UDPBufferSize = maxPacketBytes / 2
	c.EnableCompression = false
	return c
}

// Alive reports whether a node is thought to be running.
func (g *Gossip) Alive(id metadata.NodeID) bool { return g.DownFor(id) == 0 }

// DownFor returns how long a node has been thought dead, or zero if it is alive. A node that was
// never seen counts as dead since Start.
func (g *Gossip) DownFor(id metadata.NodeID) time.Duration {
	g.mu.RLock()
	m, seen := g.members[id]
	g.mu.RUnlock()
	if !seen {
		m.down = g.started
	}
	if m.down.IsZero() {
		return 0
	}
	return max(time.Since(m.down), 1)
}

// SetLoad publishes a payload of at most maxLoadBytes, without waiting for it to spread.
func (g *Gossip) SetLoad(load []byte) error {
	if len(load) > maxLoadBytes {
		return fmt.Errorf("a gossiped load of %d bytes is over the limit of %d", len(load), maxLoadBytes)
	}
	g.mu.Lock()
	g.load = slices.Clone(load)
	g.mu.Unlock()
	g.loadChanged.Send()
	return nil
}

// Load returns what a live node last passed to SetLoad. The caller must not modify it.
func (g *Gossip) Load(id metadata.NodeID) []byte {
	g.mu.RLock()
	defer g.mu.RUnlock()
	if id == g.config.Node {
		return g.load
	}
	return g.members[id].Load
}

func (g *Gossip) publishLoad(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-g.loadChanged:
			if err := g.list.UpdateNode(broadcastWait); err != nil {
				g.config.Logger.Debug("the load is slow to spread", "error", err)
			}
		}
	}
}

// Close tells the others that this node is leaving, and stops.
func (g *Gossip) Close() error { return g.close() }

func (g *Gossip) leave() error {
	g.cancel()
	g.transport.stopStreams()
	g.workers.Wait()
	g.sayFarewell()
	if err := g.list.Leave(broadcastWait); err != nil {
		// Those who missed the news find out by probing.
		g.config.Logger.Debug("the departure is slow to spread", "error", err)
	}
	return g.list.Shutdown()
}

// delegate receives memberlist's calls, some of which hold its lock.
type delegate struct{ g *Gossip }

func (d delegate) NodeMeta(int) []byte {
	return codec.Marshal(card{Address: d.g.config.Advertise, Load: d.g.Load(d.g.config.Node)})
}

func (d delegate) NotifyJoin(node *memberlist.Node) { d.NotifyUpdate(node) }

func (d delegate) NotifyUpdate(node *memberlist.Node) {
	id := metadata.NodeID(node.Name)
	said, err := codec.Unmarshal[card](node.Meta)
	if err != nil {
		d.g.config.Logger.Warn("cannot read what a node gossips about itself", "peer", d.g.config.Network.Name(id), "error", err)
	}
	if id != d.g.config.Node {
		d.g.config.Network.SetAddress(id, said.Address)
	}
	if before := d.g.record(id, member{card: said}); !before.down.IsZero() {
		d.g.announce("a node is back", id, said.Address, !before.farewell.IsZero())
	}
}

func (d delegate) NotifyLeave(node *memberlist.Node) {
	id := metadata.NodeID(node.Name)
	if id == d.g.config.Node {
		return
	}
	d.g.mu.Lock()
	before, gone := d.g.members[id], member{down: time.Now()}
	if time.Since(before.farewell) < farewellLife {
		gone.farewell = before.farewell
	}
	d.g.members[id] = gone
	d.g.mu.Unlock()
	d.g.transport.forget(id)
	d.g.announce("a node is down", id, before.Address, !gone.farewell.IsZero())
}

func (delegate) NotifyMsg([]byte)                {}
func (delegate) GetBroadcasts(int, int) [][]byte { return nil }
func (delegate) LocalState(bool) []byte          { return nil }
func (delegate) MergeRemoteState([]byte, bool)   {}

func (g *Gossip) record(id metadata.NodeID, now member) (before member) {
	g.mu.Lock()
	defer g.mu.Unlock()
	before, g.members[id] = g.members[id], now
	return before
}

// announce logs news of a node, quietly if it comes of a graceful stop.
func (g *Gossip) announce(news string, id metadata.NodeID, address string, graceful bool) {
	level := slog.LevelInfo
	if graceful {
		level = slog.LevelDebug
	}
	g.config.Logger.Log(context.Background(), level, news, "peer", g.config.Network.Name(id), "address", address)
}
