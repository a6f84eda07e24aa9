// Package peertest makes loopback networks whose links a test can cut.
package peertest

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"testing"

	"github.com/spillway-db/spillway/internal/cluster/peer"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/metadata"
)

// Federation is the federation id of every network in a Mesh.
const Federation = "test-federation"

var errCut = errors.New("the link is cut")

// Mesh is a set of networks that know each other's addresses.
type Mesh struct {
	// IDs are n0, n1 and so on.
	IDs []metadata.NodeID

	t        testing.TB
	mu       sync.Mutex
	networks map[metadata.NodeID]*peer.Network
	owners   map[string]metadata.NodeID
	faults   map[link]fault
	conns    map[*conn]link
}

// link is a pair of nodes, in order.
type link [2]metadata.NodeID

func between(a, b metadata.NodeID) link { return link{min(a, b), max(a, b)} }

type fault int

const (
	sound fault = iota
	cut
	silent
)

// New starts n networks, which close when the test ends.
func New(t testing.TB, n int) *Mesh {
	m := &Mesh{
		t:        t,
		networks: map[metadata.NodeID]*peer.Network{},
		owners:   map[string]metadata.NodeID{},
		faults:   map[link]fault{},
		conns:    map[*conn]link{},
	}
	for i := range n {
		m.IDs = append(m.IDs, metadata.NodeID(fmt.Sprintf("n%d", i)))
		m.Move(m.IDs[i])
	}
	for _, id := range m.IDs {
		m.Announce(id)
	}
	return m
}

// Network returns a node's network.
func (m *Mesh) Network(id metadata.NodeID) *peer.Network {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.networks[id]
}

// Move replaces a node's network with one on a new port, which knows nobody and which nobody knows.
func (m *Mesh) Move(id metadata.NodeID) *peer.Network {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	testutil.Must(m.t, err)
	if old := m.Network(id); old != nil {
		testutil.Must(m.t, old.Close())
	}
	network := peer.New(listener, peer.Config{
		Federation: Federation,
		Node:       id,
		Logger:     slog.New(slog.DiscardHandler),
		Dial:       func(ctx context.Context, address string) (net.Conn, error) { return m.dial(ctx, id, address) },
	})
	m.t.Cleanup(func() { testutil.Must(m.t, network.Close()) })
	m.mu.Lock()
	defer m.mu.Unlock()
	m.networks[id] = network
	m.owners[listener.Addr().String()] = id
	return network
}

// Announce has a node and all the others exchange addresses.
func (m *Mesh) Announce(id metadata.NodeID) {
	for _, other := range m.IDs {
		m.Network(other).SetAddress(id, m.Network(id).Address(id))
		m.Network(id).SetAddress(other, m.Network(other).Address(other))
	}
}

// Cut breaks the connections between two nodes, and fails new ones at once.
func (m *Mesh) Cut(a, b metadata.NodeID) { m.set(between(a, b), cut) }

// Isolate cuts a node off from all the others.
func (m *Mesh) Isolate(id metadata.NodeID) { m.setAround(id, cut) }

// Silence drops all traffic to and from a node without an error, as a pause or a dead switch does.
// The connections that it catches stay silent for good.
func (m *Mesh) Silence(id metadata.NodeID) { m.setAround(id, silent) }

// Mend lets two nodes dial each other again.
func (m *Mesh) Mend(a, b metadata.NodeID) {
	m.mu.Lock()
	defer m.mu.Unlock()
	delete(m.faults, between(a, b))
}

// Heal lets every node dial every other again.
func (m *Mesh) Heal() {
	m.mu.Lock()
	defer m.mu.Unlock()
	clear(m.faults)
}

func (m *Mesh) setAround(id metadata.NodeID, f fault) {
	for _, other := range m.IDs {
		if other != id {
			m.set(between(id, other), f)
		}
	}
}

func (m *Mesh) set(l link, f fault) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.faults[l] = f
	for c, on := range m.conns {
		if on == l {
			c.suffer(f)
		}
	}
}

func (m *Mesh) dial(ctx context.Context, from metadata.NodeID, address string) (net.Conn, error) {
	m.mu.Lock()
	to, known := m.owners[address]
	l := between(from, to)
	isCut := m.faults[l] == cut
	m.mu.Unlock()
	if !known {
		return nil, fmt.Errorf("%s is not in the mesh", address)
	}
	if isCut {
		return nil, errCut
	}
	raw, err := new(net.Dialer).DialContext(ctx, "tcp", address)
	if err != nil {
		return nil, err
	}
	c := &conn{Conn: raw, mesh: m}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.conns[c] = l
	c.suffer(m.faults[l])
	return c, nil
}
