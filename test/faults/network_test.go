package faults

import (
	"bufio"
	"cmp"
	"encoding/binary"
	"io"
	"net"
	"sync"
	"testing"

	"github.com/fxamacker/cbor/v2"

	"github.com/spillway-db/spillway/internal/cluster/peer"
	"github.com/spillway-db/spillway/internal/testing/testutil"
)

// route is a direction between two nodes.
type route struct{ from, to string }

// network stands between the nodes, as a proxy in front of each peer port.
type network struct {
	mu      sync.Mutex
	changed *sync.Cond
	// names holds the name for each node id.
	names map[string]string
	// Bytes wait on a muted route, and arrive late. On a severed one, the connections that were dialled
	// in that direction break.
	muted, severed map[route]bool
}

func newNetwork(t *testing.T) *network {
	n := &network{names: map[string]string{}, muted: map[route]bool{}, severed: map[route]bool{}}
	n.changed = sync.NewCond(&n.mu)
	t.Cleanup(n.heal)
	return n
}

// proxy returns the address at which others should reach a node's peer port.
func (n *network) proxy(t *testing.T, name, address string) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	testutil.Must(t, err)
	serve(t, listener, func(caller net.Conn) { n.relay(caller, name, address) })
	return listener.Addr().String()
}

func (n *network) relay(caller net.Conn, name, address string) {
	calls := bufio.NewReader(caller)
	dialled, ok := n.identify(calls, name)
	if !ok {
		return
	}
	callee, err := net.Dial("tcp", address)
	if err != nil {
		return
	}
	defer peer.Discard(callee)
	go func() {
		defer peer.Discard(caller)
		n.pump(caller, callee, dialled, route{dialled.to, dialled.from})
	}()
	n.pump(callee, calls, dialled, dialled)
}

// identify peeks at a connection's handshake, which has the ids of both ends. The caller stays an id,
// since a node that has just joined dials others before anyone has dialled it.
func (n *network) identify(calls *bufio.Reader, callee string) (route, bool) {
	const envelopeBytes = 7
	handshake, err := calls.Peek(envelopeBytes)
	if err == nil {
		handshake, err = calls.Peek(envelopeBytes + int(binary.BigEndian.Uint16(handshake[envelopeBytes-2:])))
	}
	var hello struct {
		From []byte `cbor:"3,keyasint"`
		To   []byte `cbor:"4,keyasint"`
	}
	if err != nil || cbor.Unmarshal(handshake[envelopeBytes:], &hello) != nil {
		return route{}, false
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if len(hello.To) > 0 {
		n.names[string(hello.To)] = callee
	}
	return route{string(hello.From), callee}, true
}

func (n *network) pump(to io.Writer, from io.Reader, dialled, flow route) {
	for buffer := make([]byte, 32<<10); ; {
		size, err := from.Read(buffer)
		if !n.pass(dialled, flow) || err != nil {
			return
		}
		if _, err := to.Write(buffer[:size]); err != nil {
			return
		}
	}
}

// pass waits until bytes may flow, or the connection is to break.
func (n *network) pass(dialled, flow route) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	for n.muted[n.byName(flow)] {
		n.changed.Wait()
	}
	return !n.severed[n.byName(dialled)]
}

func (n *network) byName(r route) route {
	return route{cmp.Or(n.names[r.from], r.from), cmp.Or(n.names[r.to], r.to)}
}

func (n *network) mute(routes ...route)  { n.mark(n.muted, routes) }
func (n *network) sever(routes ...route) { n.mark(n.severed, routes) }

func (n *network) mark(set map[route]bool, routes []route) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, r := range routes {
		set[r] = true
	}
}

func (n *network) heal() {
	n.mu.Lock()
	defer n.mu.Unlock()
	clear(n.muted)
	clear(n.severed)
	n.changed.Broadcast()
}
