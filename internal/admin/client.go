package admin

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net"
	"time"

	"cloud.google.com/go/bigtable"
	"google.golang.org/api/option"
	"google.golang.org/grpc"
	"google.golang.org/grpc/connectivity"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/keepalive"

	"github.com/spillway-db/spillway/internal/wire"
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
	rpc     wire.AdminClient
}

// Dial connects to a node, or says what to do if none answers.
func Dial(ctx context.Context, address string) (*Client, error) {
	if _, _, err := net.SplitHostPort(address); err != nil {
		return nil, fmt.Errorf("--addr %q is not HOST:PORT", address)
	}
	conn, err := grpc.NewClient("passthrough:///"+address,
		grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithNoProxy(),
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: pingEvery, Timeout: 2 * pingEvery}),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(math.MaxInt32)))
	if err != nil {
		return nil, err
	}
	if !connects(ctx, conn) {
		return nil, errors.Join(unreachable(ctx, address), conn.Close())
	}
	return &Client{Conn: conn, Address: address, rpc: wire.NewAdminClient(conn)}, nil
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
func unreachable(ctx context.Context, address string) error {
	conn, err := (&net.Dialer{Timeout: time.Second}).DialContext(ctx, "tcp", address)
	if err == nil {
		return errors.Join(fmt.Errorf("%s is open but does not answer as a node's client port; --addr takes a node's --listen address, "+
			"not its --peer or --http, and the node must have finished starting", address), conn.Close())
	}
	if failure, ok := errors.AsType[*net.OpError](err); ok {
		err = failure.Err
	}
	return fmt.Errorf("no node answers at %s (%w); start one with 'spillway serve', or give --addr the --listen address of a running node", address, err)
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
