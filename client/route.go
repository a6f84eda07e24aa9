package client

import (
	"context"
	"errors"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/base/notify"
	"github.com/spillway-db/spillway/internal/base/wire"
	"github.com/spillway-db/spillway/internal/query/partitionscan"
	"github.com/spillway-db/spillway/internal/query/tablescan"
	"github.com/spillway-db/spillway/partition"
)

const (
	// patience is how long a scan is retried while it gets no further.
	patience     = 30 * time.Second
	firstPause   = 2 * time.Millisecond
	longestPause = 250 * time.Millisecond
)

// federation is the tablescan.Federation that a table's locator sees.
type federation struct{ table *Table }

func (f federation) Route(ctx context.Context, rows partition.Range, reversed bool, try func(partition.Range, tablescan.Scanner) error) error {
	var failingSince time.Time
	for pause := firstPause; ; pause = min(2*pause, longestPause) {
		found, err := f.table.locate(ctx, rows, reversed)
		if err == nil {
			if err = try(found.rows, server{f.table, found.owner}); err != nil {
				f.table.forget(found.rows)
			}
		}
		if status.Code(err) != codes.Unavailable {
			return err
		}
		if failingSince.IsZero() {
			failingSince = time.Now()
		} else if time.Since(failingSince) > patience {
			return status.Errorf(codes.Unavailable, "no progress for %v: %s", patience, status.Convert(err).Message())
		}
		if err := notify.Wait(ctx, nil, pause); err != nil {
			return status.FromContextError(err).Err()
		}
	}
}

func (f federation) ScanServers(group string) []tablescan.Server {
	var servers []tablescan.Server
	for _, node := range f.table.latestAnswer().GetScanServers() {
		if node.GetScanGroup() == group {
			servers = append(servers, tablescan.Server{Name: node.GetName(), Scanner: server{f.table, node}})
		}
	}
	return servers
}

// server is the tablescan.Scanner of a node. If the node is out of reach, another relays the scan.
type server struct {
	table *Table
	node  *wire.Endpoint
}

var errSilent = status.Error(codes.Unavailable, "the server stayed silent beyond the idle timeout")

func (s server) Scan(ctx context.Context, leg *tablescan.Leg, sink partitionscan.Sink) error {
	client, remote := s.table.client, tablescan.Remote{Federation: s.table.federation}
	conn := client.direct(ctx, remote.Federation, s.node)
	if remote.Relay = conn == nil; remote.Relay {
		var err error
		if conn, err = client.anyNode(ctx, remote.Federation); err != nil {
			return err
		}
	}
	remote.Conn = conn
	if timeout := client.options.CallTimeout; timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, timeout)
		defer cancel()
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	idle := time.AfterFunc(client.options.IdleTimeout+leg.BusyTimeout, func() { cancel(errSilent) })
	defer idle.Stop()
	err := remote.Scan(ctx, leg, partitionscan.SinkFunc(func(batch *partitionscan.Batch) error {
		// Time that the program takes over its rows is not the server's silence.
		idle.Stop()
		defer idle.Reset(client.options.IdleTimeout)
		return sink.Send(batch)
	}))
	if err != nil && errors.Is(context.Cause(ctx), errSilent) {
		return errSilent
	}
	return err
}
