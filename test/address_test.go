package test

import (
	"fmt"
	"io"
	"net"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/internal/tools/launch"
)

// gateway forwards a loopback port to one of a node's, as NAT would.
type gateway struct {
	// address has a host name, as those of containers do.
	address   string
	forwarded atomic.Int64
}

func openGateway(t *testing.T, to string) *gateway {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	testutil.Must(t, err)
	t.Cleanup(func() { testutil.Must(t, listener.Close()) })
	g := &gateway{address: fmt.Sprintf("localhost:%d", listener.Addr().(*net.TCPAddr).Port)}
	go func() {
		for outer, err := listener.Accept(); err == nil; outer, err = listener.Accept() {
			g.forwarded.Add(1)
			go splice(outer, to)
		}
	}()
	return g
}

// splice drops its errors, because the two ends see each as a closed connection.
func splice(outer net.Conn, to string) {
	inner, err := net.Dial("tcp", to)
	if err != nil {
		_ = outer.Close()
		return
	}
	pass := func(dst, src net.Conn) {
		_, _ = io.Copy(dst, src)
		_ = dst.Close()
	}
	go pass(inner, outer)
	pass(outer, inner)
}

func TestNodeServesFromBehindNATAndReturnsUnderANewAddress(t *testing.T) {
	t.Parallel()
	f := startFederation(t, 1, "--replicas", "1", "--roles", "metadata")
	front := f.Nodes[0]
	hidden, err := f.Define("--roles", "data")
	testutil.Must(t, err)
	// The spare is never started. It claims the ports that the hidden node moves to.
	spare, err := f.Define()
	testutil.Must(t, err)

	for _, ports := range []*launch.Node{hidden, spare} {
		peers, clients := openGateway(t, ports.Peer), openGateway(t, ports.Listen)
		hidden.Args = append(hidden.Args, "--peer", ports.Peer, "--listen", ports.Listen, "--advertise-peer", peers.address, "--advertise-listen", clients.address)
		f.start(hidden)
		if ports == hidden {
			f.run(front, "table", "create", "t", "f")
		}
		f.run(front, "put", "t", ports.Name, "f:q=kept")
		status, err := query[admin.Status](f, front, "status")
		testutil.Must(t, err)
		if listed := status.Nodes[1]; listed.Peer != peers.address || listed.Listen != clients.address {
			t.Errorf("the node is listed as %+v", listed)
		}
		// The command's client goes straight to the owner.
		if read := f.run(front, "scan", "t"); !strings.Contains(read, hidden.Name) || !strings.Contains(read, ports.Name) {
			t.Errorf("the table holds:\n%s", read)
		}
		if peers.forwarded.Load() == 0 || clients.forwarded.Load() == 0 {
			t.Errorf("%d peers and %d clients used the advertised addresses", peers.forwarded.Load(), clients.forwarded.Load())
		}
		f.stop(hidden)
	}
}
