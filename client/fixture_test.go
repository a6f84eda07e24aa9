package client_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"testing"

	"cloud.google.com/go/bigtable"
	"google.golang.org/grpc"

	"github.com/spillway-db/spillway/client"
	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/node"
	"github.com/spillway-db/spillway/internal/testing/nodetest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/internal/tools/tablecmd"
	"github.com/spillway-db/spillway/metadata"
)

// address is that of the node that the examples use.
var address string

func TestMain(m *testing.M) {
	ctx, config := context.Background(), node.DefaultConfig()
	dir, err := os.MkdirTemp("", "spillway-examples-")
	check(err)
	config.Data, config.Listen, config.Peer, config.HTTP = dir, "127.0.0.1:0", "127.0.0.1:0", "127.0.0.1:0"
	config.Logger = slog.New(slog.DiscardHandler)
	running, err := node.Start(ctx, config)
	check(err)
	select {
	case <-running.Ready():
	case <-running.Failed():
		check(running.Err())
	}
	address = running.ListenAddress()
	conn, err := admin.Dial(ctx, address)
	check(err)
	for _, id := range []string{"people", "files"} {
		_, err := tablecmd.NewTables(conn.Conn).Create(ctx, tablecmd.NewTableName(id), []string{"f"}, tablecmd.Retention{}, nil)
		check(err)
	}
	m.Run()
	check(errors.Join(conn.Close(), running.Close(), os.RemoveAll(dir)))
}

// fixture is a federation with the table "t", which has the family "f".
type fixture struct {
	*nodetest.Federation
	t      *testing.T
	schema *metadata.Table
}

func start(t *testing.T, nodes int, configure ...func(*node.Config)) *fixture {
	t.Helper()
	t.Parallel()
	f := &fixture{Federation: nodetest.Start(t, nodes, configure...), t: t}
	_, tables := nodetest.Clients(t, f.Nodes[0].ListenAddress())
	testutil.Must(t, tables.CreateTableFromConf(t.Context(), &bigtable.TableConf{TableID: "t", ColumnFamilies: map[string]bigtable.Family{"f": {}}}))
	f.schema = f.State().TableNamed(nodetest.TableName("t"))
	return f
}

// open opens the table through the first node, and logs the client's scans and writes.
func (f *fixture) open(options client.Options) (*client.Table, *callLog) {
	f.t.Helper()
	calls := &callLog{counts: map[string]int{}}
	// A fixed window keeps a server from running far ahead of the test.
	options.DialOptions = append(options.DialOptions, grpc.WithChainStreamInterceptor(calls.intercept), grpc.WithStaticStreamWindowSize(64<<10))
	c, err := client.New(f.Nodes[0].ListenAddress(), options)
	testutil.Must(f.t, err)
	f.t.Cleanup(func() { testutil.Must(f.t, c.Close()) })
	table, err := c.Open(f.t.Context(), "t")
	testutil.Must(f.t, err)
	return table, calls
}

// callLog counts streaming calls by address.
type callLog struct {
	mu     sync.Mutex
	counts map[string]int
}

func (l *callLog) intercept(ctx context.Context, desc *grpc.StreamDesc, conn *grpc.ClientConn, method string, open grpc.Streamer, options ...grpc.CallOption) (grpc.ClientStream, error) {
	l.mu.Lock()
	l.counts[conn.Target()]++
	l.mu.Unlock()
	return open(ctx, desc, conn, method, options...)
}

// take returns the counts, and starts again.
func (l *callLog) take() map[string]int {
	l.mu.Lock()
	defer l.mu.Unlock()
	counts := l.counts
	l.counts = map[string]int{}
	return counts
}

func key(row int) string { return fmt.Sprintf("row%04d", row) }

// fill writes value to each cell of a grid.
func (f *fixture) fill(table *client.Table, rows, columns int, value string) {
	f.t.Helper()
	writer := table.Writer()
	for row := range rows {
		mutation := client.Mutate(key(row))
		for column := range columns {
			mutation.SetAt("f", fmt.Sprintf("q%04d", column), 0, []byte(value))
		}
		testutil.Must(f.t, writer.Write(f.t.Context(), mutation))
	}
	testutil.Must(f.t, writer.Flush(f.t.Context()))
}

func (f *fixture) rows(scanner *client.Scanner) []client.Row {
	f.t.Helper()
	var rows []client.Row
	for row, err := range scanner.Rows(f.t.Context()) {
		testutil.Must(f.t, err)
		rows = append(rows, row)
	}
	return rows
}

// move sends the partition of row to the data service of a node.
func (f *fixture) move(row string, to int) {
	f.t.Helper()
	testutil.Must(f.t, f.Nodes[0].Router().Move(f.t.Context(), f.schema, row, f.State().ServiceAt(f.Nodes[to].ID()).ID))
}

func (f *fixture) split(row string) {
	f.t.Helper()
	testutil.Must(f.t, f.Nodes[0].Router().Split(f.t.Context(), f.schema, row))
}
