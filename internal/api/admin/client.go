package admin

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"math"
	"net"
	"time"

	"cloud.google.com/go/bigtable"
	"google.golang.org/api/option"
	"google.golang.org/grpc"
	"google.golang.org/grpc/connectivity"
	"google.golang.org/grpc/keepalive"

	"github.com/spillway-db/spillway/internal/access/auth"
	"github.com/spillway-db/spillway/internal/base/wire"
)

const (
	dialLimit = 10 * time.Second
	// pingEvery ends a call to a node that has frozen or vanished. It is the least that gRPC allows.
	pingEvery = 10 * time.Second
)

// Client is a connection to one node's client port.
type Client struct {
	// Conn also carries the Bigtable services.
	Conn *grpc.ClientConn
	// Address is the HOST:PORT that was dialed.
	Address string
	// Credentials are what it was dialed with.
	Credentials Credentials
	rpc         wire.AdminClient
}

// Credentials are how a client gets into a federation. The zero value is for one without security.
type Credentials struct {
	TLS   *tls.Config
	Token string
}

// Dial connects to a node that has no security.
func Dial(ctx context.Context, address string) (*Client, error) {
	return Credentials{}.Dial(ctx, address)
}

// Dial connects to a node, or says what to do if none answers.
func (c Credentials) Dial(ctx context.Context, address string) (*Client, error) {
	if _, _, err := net.SplitHostPort(address); err != nil {
		return nil, fmt.Errorf("--addr %q is not HOST:PORT", address)
	}
	options, err := auth.DialOptions(c.TLS, c.Token)
	if err != nil {
		return nil, err
	}
	conn, err := grpc.NewClient("passthrough:///"+address, append(options, grpc.WithNoProxy(),
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: pingEvery, Timeout: 2 * pingEvery}),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(math.MaxInt32)))...)
	if err != nil {
		return nil, err
	}
	if !connects(ctx, conn) {
		return nil, errors.Join(c.unreachable(ctx, address), conn.Close())
	}
	return &Client{Conn: conn, Address: address, Credentials: c, rpc: wire.NewAdminClient(conn)}, nil
}

func connects(ctx context.Context, conn *grpc.ClientConn) bool {
	ctx, cancel := context.WithTimeout(ctx, dialLimit)
	defer cancel()
	for conn.Connect(); ; {
		state := conn.GetState()
		if state == connectivity.Ready {
			return true
		}
		if state == connectivity.TransientFailure || !conn.WaitForStateChange(ctx, state) {
			return false
		}
	}
}

// unreachable tells a port that is closed from one that serves something else.
func (c Credentials) unreachable(ctx context.Context, address string) error {
	conn, err := (&net.Dialer{Timeout: time.Second}).DialContext(ctx, "tcp", address)
	if err == nil {
		return errors.Join(c.misfit(ctx, conn, address), conn.Close())
	}
	if failure, ok := errors.AsType[*net.OpError](err); ok {
		err = failure.Err
	}
	return fmt.Errorf("no node answers at %s (%w); start one with 'spillway serve', or give --addr the --listen address of a running node", address, err)
}

// misfit says why an open port was of no use, by trying a TLS handshake on it.
func (c Credentials) misfit(ctx context.Context, conn net.Conn, address string) error {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	config := cmp.Or(c.TLS, &tls.Config{}).Clone()
	config.ServerName, _, _ = net.SplitHostPort(address) // Dial has checked the address.
	err := tls.Client(conn, config).HandshakeContext(ctx)
	untrusted, speaksTLS := errors.AsType[*tls.CertificateVerificationError](err)
	_, plain := errors.AsType[tls.RecordHeaderError](err)
	switch {
	case c.TLS == nil && (speaksTLS || err == nil):
		return fmt.Errorf("%s uses TLS; give --ca the federation's ca.crt", address)
	case speaksTLS:
		return fmt.Errorf("the certificate at %s is not to be trusted: %w", address, untrusted.Err)
	case c.TLS != nil && plain:
		return fmt.Errorf("%s does not use TLS; leave out --ca, or start the node with --certs", address)
	default:
		return fmt.Errorf("%s is open but does not answer as a node's client port; --addr takes a node's --listen address, "+
			"not its --peer or --http, and the node must have finished starting", address)
	}
}

// Close ends the connection, and with it any Bigtable clients.
func (c *Client) Close() error { return c.Conn.Close() }

// FindTable returns the whole resource name of a table, given that or a bare id that no other table has.
func (c *Client) FindTable(ctx context.Context, table string) (string, error) {
	found, err := c.rpc.FindTable(ctx, &wire.TableRequest{Table: table})
	return found.GetName(), err
}

// Bigtable returns Google's clients for one namespace. They use this connection and no other, and need
// no Close of their own.
func (c *Client) Bigtable(ctx context.Context, project, instance string) (*bigtable.Client, *bigtable.AdminClient, error) {
	options := []option.ClientOption{
		option.WithGRPCConn(c.Conn), option.WithEndpoint(c.Address), option.WithoutAuthentication(), option.WithTelemetryDisabled(),
	}
	config := bigtable.ClientConfig{MetricsProvider: bigtable.NoopMetricsProvider{}, DisableDirectAccess: true, DisableSession: true}
	data, err := bigtable.NewClientWithConfig(ctx, project, instance, config, options...)
	if err != nil {
		return nil, nil, err
	}
	tables, err := bigtable.NewAdminClient(ctx, project, instance, options...)
	return data, tables, err
}
