// Package peer carries all traffic between nodes over one TCP port.
//
// Every connection opens with a handshake that names a channel, the federation, the sender and the
// node that it means to reach. So a stale address can never deliver a message to the wrong node.
package peer

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net"
	"sync"
	"time"

	"github.com/spillway-db/spillway/internal/base/health"
	"github.com/spillway-db/spillway/metadata"
)

const acceptRetryPause = 50 * time.Millisecond

// Config says who a node is.
type Config struct {
	Federation string
	Node       metadata.NodeID
	Security   Security
	Health     *health.Board
	Logger     *slog.Logger
	// Dial replaces the TCP dialer, so that tests can cut links.
	Dial func(ctx context.Context, address string) (net.Conn, error)
}

// Handler owns a connection that passed the handshake, and must close it. It runs on a goroutine of
// its own.
type Handler func(conn net.Conn, from metadata.NodeID)

// Network is one node's end of the peer port.
type Network struct {
	config   Config
	listener net.Listener
	rpc      *channelListener
	join     *channelListener
	ctx      context.Context
	cancel   context.CancelFunc
	workers  sync.WaitGroup
	close    func() error

	mu        sync.RWMutex
	addresses map[metadata.NodeID]string
	names     map[metadata.NodeID]string
	handlers  map[Channel]Handler
	clients   map[metadata.NodeID]*client
}

// New serves the peer port on listener, which it closes on Close.
func New(listener net.Listener, config Config) *Network {
	config.Logger = cmp.Or(config.Logger, slog.Default())
	if config.Dial == nil {
		config.Dial = dialTCP
	}
	n := &Network{
		config:    config,
		listener:  listener,
		rpc:       newChannelListener(listener.Addr()),
		join:      newChannelListener(listener.Addr()),
		addresses: map[metadata.NodeID]string{config.Node: listener.Addr().String()},
		names:     map[metadata.NodeID]string{},
		clients:   map[metadata.NodeID]*client{},
	}
	n.handlers = map[Channel]Handler{rpcChannel: n.rpc.deliver, joinChannel: n.join.deliver}
	n.ctx, n.cancel = context.WithCancel(context.Background())
	n.close = sync.OnceValue(n.shutDown)
	n.workers.Go(n.accept)
	return n
}

// Close stops listening and closes the gRPC client connections. Connections that were handed to a
// Handler or returned by Dial stay with their owners.
func (n *Network) Close() error { return n.close() }

func (n *Network) shutDown() error {
	n.mu.Lock()
	n.cancel()
	clients := n.clients
	n.clients = nil
	n.mu.Unlock()

	err := errors.Join(n.listener.Close(), n.rpc.Close(), n.join.Close())
	for _, c := range clients {
		err = errors.Join(err, c.conn.Close())
	}
	n.workers.Wait()
	return err
}

// Self returns the id of this node.
func (n *Network) Self() metadata.NodeID { return n.config.Node }

// SetAddress records where a node listens. Connections that are open stay open, since they are
// known to reach the right node.
func (n *Network) SetAddress(id metadata.NodeID, address string) {
	if address == "" || n.Address(id) == address {
		return
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.addresses[id] = address
}

// Address returns where a node listens, or "" if that is not known.
func (n *Network) Address(id metadata.NodeID) string {
	n.mu.RLock()
	defer n.mu.RUnlock()
	return n.addresses[id]
}

// Addresses returns a copy of every known address, this node's included.
func (n *Network) Addresses() map[metadata.NodeID]string {
	n.mu.RLock()
	defer n.mu.RUnlock()
	return maps.Clone(n.addresses)
}

// SetName records what operators call a node.
func (n *Network) SetName(id metadata.NodeID, name string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.names[id] = name
}

// Name returns what logs and errors should call a node: its name if that is known, or else its id.
func (n *Network) Name(id metadata.NodeID) string {
	n.mu.RLock()
	defer n.mu.RUnlock()
	return cmp.Or(n.names[id], string(id))
}

// Handle passes a channel's incoming connections to handler until stop is called. A connection that
// is in its handshake at that moment may still arrive.
func (n *Network) Handle(channel Channel, handler Handler) (stop func(), err error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.handlers[channel] != nil {
		return nil, fmt.Errorf("%v is already being served", channel)
	}
	n.handlers[channel] = handler
	return sync.OnceFunc(func() {
		n.mu.Lock()
		defer n.mu.Unlock()
		delete(n.handlers, channel)
	}), nil
}

// Dial opens a channel to a node. If the node answers but declines, the error is a *Refusal.
func (n *Network) Dial(ctx context.Context, id metadata.NodeID, channel Channel) (net.Conn, error) {
	address := n.Address(id)
	if address == "" {
		return nil, fmt.Errorf("the address of node %s is not known", n.Name(id))
	}
	conn, _, err := n.dial(ctx, address, id, channel)
	return conn, err
}

// Identify asks which node of this federation listens at address.
func (n *Network) Identify(ctx context.Context, address string) (metadata.NodeID, error) {
	conn, id, err := n.dial(ctx, address, "", identifyChannel)
	if err != nil {
		return "", err
	}
	Discard(conn)
	return id, nil
}

func (n *Network) dial(ctx context.Context, address string, to metadata.NodeID, channel Channel) (net.Conn, metadata.NodeID, error) {
	if n.ctx.Err() != nil {
		return nil, "", net.ErrClosed
	}
	return connect(ctx, n.config.Dial, n.config.Security, address, hello{Channel: channel, Federation: n.config.Federation, From: n.config.Node, To: to})
}

func (n *Network) accept() {
	topic := health.Topic{Kind: health.Network, Subject: "connections from other nodes cannot be accepted"}
	for failing := false; ; {
		conn, err := n.listener.Accept()
		switch {
		case err == nil:
			failing = false
			n.config.Health.Clear(topic)
			go n.serve(conn)
		case n.ctx.Err() != nil || errors.Is(err, net.ErrClosed):
			return
		default:
			// Running out of descriptors passes, so keep trying.
			if !failing {
				n.config.Logger.Warn("cannot accept peer connections", "error", err)
			}
			failing = true
			n.config.Health.Report(topic, err, "Raise the node's limit on open files, or find out which client holds so many connections.")
			time.Sleep(acceptRetryPause)
		}
	}
}

func (n *Network) serve(raw net.Conn) {
	conn := n.config.Security.wrap(raw, tls.Server)
	var greeting hello
	var handler Handler
	err := within(n.ctx, conn, func() error {
		answer := welcome{Node: n.config.Node}
		var err error
		var mismatch versionError
		switch greeting, err = receive[hello](conn); {
		case errors.As(err, &mismatch):
			answer.Refusal = mismatch.Error()
		case err != nil:
			return errors.Join(err, explainMismatch(raw, err))
		default:
			handler, answer.Refusal = n.admit(greeting)
		}
		return send(conn, answer)
	})
	if err != nil {
		n.config.Logger.Debug("peer handshake failed", "remote", raw.RemoteAddr(), "error", err)
	}
	if err != nil || handler == nil {
		Discard(conn)
		return
	}
	handler(conn, greeting.From)
}

// admit returns the handler for a greeting, or the reason to refuse it.
func (n *Network) admit(greeting hello) (Handler, string) {
	if greeting.Channel != joinChannel {
		switch {
		case greeting.Federation != n.config.Federation:
			return nil, fmt.Sprintf("it belongs to federation %s, not %s", n.config.Federation, greeting.Federation)
		case greeting.Channel == identifyChannel:
			return nil, ""
		case greeting.To != n.config.Node:
			return nil, fmt.Sprintf("it is node %s, not %s", n.config.Node, greeting.To)
		}
	}
	n.mu.RLock()
	defer n.mu.RUnlock()
	if handler := n.handlers[greeting.Channel]; handler != nil {
		return handler, ""
	}
	return nil, fmt.Sprintf("it does not serve %v", greeting.Channel)
}

// Discard closes a connection that has nothing more to deliver.
func Discard(conn net.Conn) {
	_ = conn.Close() // It may be closed or broken already, and nobody could act on that.
}
