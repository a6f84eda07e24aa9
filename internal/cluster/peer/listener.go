package peer

import (
	"net"
	"sync"
	"time"

	"github.com/spillway-db/spillway/metadata"
)

// RPCListener yields the connections that Conn makes, for the peer gRPC server.
func (n *Network) RPCListener() net.Listener { return n.rpc }

// JoinListener yields the connections that DialJoin makes. They have passed no federation check.
func (n *Network) JoinListener() net.Listener { return n.join }

// channelListener presents one channel as a net.Listener.
type channelListener struct {
	address net.Addr
	conns   chan net.Conn
	closed  chan struct{}
	once    sync.Once
}

func newChannelListener(address net.Addr) *channelListener {
	return &channelListener{address: address, conns: make(chan net.Conn), closed: make(chan struct{})}
}

func (l *channelListener) deliver(conn net.Conn, _ metadata.NodeID) {
	select {
	case l.conns <- conn:
	case <-l.closed:
		Discard(conn)
	case <-time.After(handshakeTimeout):
		Discard(conn)
	}
}

func (l *channelListener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.conns:
		return conn, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *channelListener) Close() error {
	l.once.Do(func() { close(l.closed) })
	return nil
}

func (l *channelListener) Addr() net.Addr { return l.address }
