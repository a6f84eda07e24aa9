// Package client reads and writes Spillway tables.
//
// Any Bigtable client works with Spillway. This one adds what that API cannot express: it goes straight
// to the node that owns a row, reads rows of any size in parts, reports heartbeats, and chooses a
// consistency for each scan. Use a Bigtable client for administration and conditional writes.
//
// Errors from the federation are gRPC statuses.
package client

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/connectivity"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/access/auth"
	"github.com/spillway-db/spillway/internal/base/wire"
)

// Options are a client's settings. The zero value suits most programs.
type Options struct {
	// IdleTimeout is how long a server may stay silent before a scan resumes elsewhere. Servers fit
	// their heartbeats to it. The default is ten seconds.
	IdleTimeout time.Duration
	// CallTimeout, if set, is the deadline of each call that a scan makes, for networks that cut long
	// calls. The scan resumes from its cursor, so only the longest row has to fit.
	CallTimeout time.Duration
	// Dispatcher picks the scan servers of eventual scans. The default is DefaultDispatcher.
	Dispatcher Dispatcher
	// TLS, if set, secures every connection. A node whose certificate does not name its advertised
	// address is reached through another.
	TLS *tls.Config
	// Token is sent with every call. It needs TLS.
	Token string
	// DialOptions apply to every connection, after the defaults.
	DialOptions []grpc.DialOption
}

const (
	defaultIdleTimeout = 10 * time.Second
	// A node's identity is checked within identifyTimeout, and the answer is trusted for identifyEvery.
	identifyTimeout = time.Second
	identifyEvery   = 5 * time.Second
)

// Client is a set of connections to one federation. It is safe for concurrent use.
type Client struct {
	options Options
	address string

	mu sync.Mutex
	// links is nil once the client is closed.
	links map[string]*link
}

// link is a connection to one address.
type link struct {
	conn *grpc.ClientConn

	mu sync.Mutex
	// identity is nil if nobody answered when it was checked.
	identity *wire.IdentifyResponse
	checked  time.Time
}

// New returns a client of the federation that has a node listening at address, as HOST:PORT. It learns
// the other nodes from that one. Nothing is sent before Open.
func New(address string, options Options) (*Client, error) {
	if options.IdleTimeout < 0 || options.CallTimeout < 0 {
		return nil, errors.New("a timeout must not be negative")
	}
	options.IdleTimeout = cmp.Or(options.IdleTimeout, defaultIdleTimeout)
	if options.Dispatcher == nil {
		options.Dispatcher = DefaultDispatcher
	}
	security, err := auth.DialOptions(options.TLS, options.Token)
	if err != nil {
		return nil, err
	}
	options.DialOptions = slices.Concat(security, []grpc.DialOption{
		// By default a node that comes back could go unused for two minutes.
		grpc.WithConnectParams(grpc.ConnectParams{
			Backoff:           backoff.Config{BaseDelay: 50 * time.Millisecond, Multiplier: 1.6, Jitter: 0.2, MaxDelay: 2 * time.Second},
			MinConnectTimeout: 5 * time.Second,
		}),
	}, options.DialOptions)
	c := &Client{options: options, address: address, links: make(map[string]*link)}
	if _, err := c.link(address); err != nil {
		return nil, err
	}
	return c, nil
}

// Close closes the connections, which fails the calls in progress.
func (c *Client) Close() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	var err error
	for _, l := range c.links {
		err = errors.Join(err, l.conn.Close())
	}
	c.links = nil
	return err
}

var errClosed = status.Error(codes.FailedPrecondition, "the client is closed")

func (c *Client) link(address string) (*link, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.links == nil {
		return nil, errClosed
	}
	if c.links[address] == nil {
		conn, err := grpc.NewClient(address, c.options.DialOptions...)
		if err != nil {
			return nil, fmt.Errorf("connect to %s: %w", address, err)
		}
		c.links[address] = &link{conn: conn}
	}
	return c.links[address], nil
}

// identify returns who answers on the link, or nil.
func (l *link) identify(ctx context.Context) *wire.IdentifyResponse {
	l.mu.Lock()
	defer l.mu.Unlock()
	lost := l.identity != nil && l.conn.GetState() != connectivity.Ready
	if !lost && time.Since(l.checked) < identifyEvery {
		return l.identity
	}
	limited, cancel := context.WithTimeout(ctx, identifyTimeout)
	defer cancel()
	identity, err := wire.NewScansClient(l.conn).Identify(limited, &wire.IdentifyRequest{})
	if err == nil || ctx.Err() == nil {
		l.identity, l.checked = identity, time.Now()
	}
	return identity
}

// direct returns a connection to node, or nil if it is down or its address means something else from
// here, as it may behind a tunnel or a port mapping.
func (c *Client) direct(ctx context.Context, federation string, node *wire.Endpoint) *grpc.ClientConn {
	if node == nil {
		return nil
	}
	l, err := c.link(node.GetAddress())
	if err != nil {
		return nil
	}
	if identity := l.identify(ctx); identity.GetFederation() != federation || identity.GetName() != node.GetName() {
		return nil
	}
	return l.conn
}

// anyNode returns a connection to the first node if that is up, or else to another that it has heard of.
// With none up it returns the first node's, so that the call fails with the reason.
func (c *Client) anyNode(ctx context.Context, federation string) (*grpc.ClientConn, error) {
	first, err := c.link(c.address)
	if err != nil {
		return nil, err
	}
	c.mu.Lock()
	links := slices.AppendSeq([]*link{first}, maps.Values(c.links))
	c.mu.Unlock()
	for _, l := range links {
		if federation != "" && l.identify(ctx).GetFederation() == federation {
			return l.conn, nil
		}
	}
	return first.conn, nil
}
