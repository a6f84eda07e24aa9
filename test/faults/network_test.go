package faults

import (
	"bufio"
	"io"
	"net"
	"strings"
	"sync"
	"testing"

	"github.com/spillway-db/spillway/internal/cluster/peer"
	"github.com/spillway-db/spillway/internal/testing/testutil"
)

// route is a direction between two nodes.
type route struct{ from, to string }

// network stands between the nodes, as a proxy in front of each peer port.
type network struct {
	mu      sync.Mutex
	changed *sync.Cond
	// Bytes wait on a muted route, and arrive late. On a severed one, the connections that were dialled
	// in that direction break.
	muted, severed map[route]bool
}

func newNetwork(t *testing.T) *network {
	n := &network{muted: map[route]bool{}, severed: map[route]bool{}}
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
	// The hooks have a caller give its name first, since the handshake may be encrypted.
	from, err := calls.ReadString('\n')
	if err != nil {
		return
	}
	dialled := route{strings.TrimSpace(from), name}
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
	for n.muted[flow] {
		n.changed.Wait()
	}
	return !n.severed[dialled]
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
