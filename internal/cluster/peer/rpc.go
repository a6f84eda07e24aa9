package peer

import (
	"context"
	"fmt"
	"net"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/connectivity"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/spillway-db/spillway/internal/base/notify"
	"github.com/spillway-db/spillway/metadata"
)

const (
	// maxMessageBytes caps a gRPC message between nodes.
	maxMessageBytes = 128 << 20

	// streamWindowBytes is also what a relayed scan holds while its reader is stalled.
	streamWindowBytes     = 1 << 20
	connectionWindowBytes = 16 << 20
	bufferBytes           = 128 << 10

	readyWait = 500 * time.Millisecond

	// A connection that stays silent for silentPings intervals, though pinged, is closed.
	pingInterval = time.Second
	silentPings  = 4
	// pingMethod is served by nobody. The refusal is all the answer that a ping needs.
	pingMethod = "/spillway.peer.Keepalive/Ping"
)

// ServerOptions configures a gRPC server to match Conn and DialJoin.
func ServerOptions() []grpc.ServerOption {
	return []grpc.ServerOption{
		grpc.MaxRecvMsgSize(maxMessageBytes),
		grpc.MaxSendMsgSize(maxMessageBytes),
		grpc.InitialWindowSize(streamWindowBytes),
		grpc.InitialConnWindowSize(connectionWindowBytes),
		grpc.ReadBufferSize(bufferBytes),
		grpc.WriteBufferSize(bufferBytes),
		grpc.ConnectionTimeout(handshakeTimeout),
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: silentPings * pingInterval, Timeout: silentPings * pingInterval}),
	}
}

func newClientConn(dial func(context.Context) (net.Conn, error)) (*grpc.ClientConn, error) {
	return grpc.NewClient("passthrough:///peer",
		grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) { return dial(ctx) }),
		grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(maxMessageBytes), grpc.MaxCallSendMsgSize(maxMessageBytes)),
		grpc.WithInitialWindowSize(streamWindowBytes),
		grpc.WithInitialConnWindowSize(connectionWindowBytes),
		grpc.WithReadBufferSize(bufferBytes),
		grpc.WithWriteBufferSize(bufferBytes),
		grpc.WithIdleTimeout(0),
		grpc.WithConnectParams(grpc.ConnectParams{
			Backoff:           backoff.Config{BaseDelay: 20 * time.Millisecond, Multiplier: 1.6, Jitter: 0.2, MaxDelay: 400 * time.Millisecond},
			MinConnectTimeout: 3 * time.Second,
		}),
	)
}

// DialJoin connects to the JoinListener of whichever node listens at address.
func DialJoin(address string, security Security) (*grpc.ClientConn, error) {
	return newClientConn(func(ctx context.Context) (net.Conn, error) {
		conn, _, err := connect(ctx, dialTCP, security, address, hello{Channel: joinChannel})
		return conn, err
	})
}

// client is the gRPC connection to one node.
type client struct {
	conn   *grpc.ClientConn
	socket atomic.Pointer[watchedConn]
}

// Conn returns the shared gRPC connection to a node. It follows the node to a new address.
func (n *Network) Conn(id metadata.NodeID) (grpc.ClientConnInterface, error) {
	c, err := n.client(id)
	if err != nil {
		return nil, err
	}
	return c.conn, nil
}

// Ready reports whether the connection to a node is up, waiting briefly for one that is being made.
// A caller that gives up on false knows that it sent nothing.
func (n *Network) Ready(ctx context.Context, id metadata.NodeID) bool {
	c, err := n.client(id)
	if err != nil {
		return false
	}
	if c.conn.GetState() == connectivity.Ready {
		return true
	}
	ctx, cancel := context.WithTimeout(ctx, readyWait)
	defer cancel()
	for {
		state := c.conn.GetState()
		switch state {
		case connectivity.Ready:
			return true
		case connectivity.TransientFailure, connectivity.Shutdown:
			return false
		case connectivity.Idle:
			c.conn.Connect()
		}
		if !c.conn.WaitForStateChange(ctx, state) {
			return false
		}
	}
}

func (n *Network) client(id metadata.NodeID) (*client, error) {
	n.mu.RLock()
	c := n.clients[id]
	n.mu.RUnlock()
	if c != nil {
		return c, nil
	}

	n.mu.Lock()
	defer n.mu.Unlock()
	switch {
	case n.ctx.Err() != nil:
		return nil, net.ErrClosed
	case n.clients[id] != nil:
		return n.clients[id], nil
	case n.addresses[id] == "":
		return nil, fmt.Errorf("the address of node %s is not known", id)
	}
	c = &client{}
	var err error
	c.conn, err = newClientConn(func(ctx context.Context) (net.Conn, error) {
		conn, err := n.Dial(ctx, id, rpcChannel)
		if err != nil {
			return nil, err
		}
		socket := &watchedConn{Conn: conn}
		c.socket.Store(socket)
		return socket, nil
	})
	if err != nil {
		return nil, err
	}
	n.clients[id] = c
	n.workers.Go(func() { c.keepAlive(n.ctx) })
	return c, nil
}

// keepAlive fails the calls to a node that has stopped answering. gRPC's own client keepalive cannot
// be set below ten seconds. Silence is counted in ticks, so a pause of this process is not held
// against the peer.
func (c *client) keepAlive(ctx context.Context) {
	for notify.Wait(ctx, nil, notify.Beat(pingInterval)) == nil {
		socket := c.socket.Load()
		if socket == nil {
			continue
		}
		switch silence := socket.silence.Add(1); {
		case silence > silentPings:
			c.socket.CompareAndSwap(socket, nil)
			Discard(socket)
		case silence > 1:
			pingCtx, cancel := context.WithTimeout(ctx, pingInterval/2)
			_ = c.conn.Invoke(pingCtx, pingMethod, &emptypb.Empty{}, &emptypb.Empty{}) // Any bytes that come back end the silence.
			cancel()
		}
	}
}

// watchedConn counts the keepalive ticks since it last read anything.
type watchedConn struct {
	net.Conn
	silence atomic.Int32
}

func (c *watchedConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if n > 0 {
		c.silence.Store(0)
	}
	return n, err
}
