package faults

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"cloud.google.com/go/bigtable/admin/apiv2/adminpb"
	"cloud.google.com/go/bigtable/apiv2/bigtablepb"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/testing/nodetest"
	"github.com/spillway-db/spillway/internal/tools/launch"
)

// The families. The rows of the registers, the ledger and the tallies are interleaved.
const (
	registerFamily = "r"
	ledgerFamily   = "l"
	// noteFamily is the ledger's second.
	noteFamily  = "n"
	tallyFamily = "t"

	instance = "projects/" + nodetest.Project + "/instances/" + nodetest.Instance
)

// table is a table with the record of all that its clients did and saw. They use the bare gRPC stubs,
// since a client library's retries would apply a write twice, or hide a scan's mistake.
type table struct {
	*cluster
	name    string
	created time.Time
	history history
	ledger  ledger
	tallies tallies
	backups backups

	mu         sync.Mutex
	violations []error
	// events counts what has happened, by name, so that a test can require that it did.
	events map[string]int
}

func (c *cluster) createTable() *table {
	c.t.Helper()
	c.tables++
	id := fmt.Sprint("t", c.tables)
	request := &adminpb.CreateTableRequest{
		Parent: instance, TableId: id,
		Table: &adminpb.Table{ColumnFamilies: map[string]*adminpb.ColumnFamily{
			registerFamily: {GcRule: &adminpb.GcRule{Rule: &adminpb.GcRule_MaxNumVersions{MaxNumVersions: 1}}},
			ledgerFamily:   {}, noteFamily: {}, tallyFamily: {ValueType: sumType},
		}},
	}
	c.eventually(func() error {
		_, err := c.tableAdmin(c.anyNode()).CreateTable(c.patience(), request)
		return unless(codes.AlreadyExists, err)
	})
	return &table{cluster: c, name: nodetest.TableName(id), created: time.Now(), events: map[string]int{}}
}

func (c *cluster) tableAdmin(node *launch.Node) adminpb.BigtableTableAdminClient {
	return adminpb.NewBigtableTableAdminClient(c.conns[node])
}

func unless(code codes.Code, err error) error {
	if status.Code(err) == code {
		return nil
	}
	return err
}

func (tb *table) delete() {
	tb.t.Helper()
	tb.eventually(func() error {
		_, err := tb.tableAdmin(tb.anyNode()).DeleteTable(tb.patience(), &adminpb.DeleteTableRequest{Name: tb.name})
		return unless(codes.NotFound, err)
	})
}

func (c *cluster) through(node *launch.Node) bigtablepb.BigtableClient {
	return bigtablepb.NewBigtableClient(c.conns[node])
}

func (tb *table) now() int64 { return int64(time.Since(tb.created)) }

func (tb *table) violate(format string, args ...any) {
	tb.mu.Lock()
	defer tb.mu.Unlock()
	if len(tb.violations) < 10 {
		tb.violations = append(tb.violations, fmt.Errorf(format, args...))
	}
}

func (tb *table) count(event string) {
	tb.mu.Lock()
	defer tb.mu.Unlock()
	tb.events[event]++
}

// blameClocks turns a refusal into an outage, if it has the code that a wrong clock would cause and a
// clock has been wrong.
func (tb *table) blameClocks(code codes.Code, err error) error {
	if status.Code(err) == code && tb.misled.Load() {
		return status.Errorf(codes.Unavailable, "a clock is wrong: %v", err)
	}
	return err
}

// excuse returns err, and counts it as a violation unless an outage could explain it.
func (tb *table) excuse(err error) error {
	passing := []codes.Code{codes.OK, codes.Unavailable, codes.DeadlineExceeded, codes.Canceled, codes.Unknown, codes.Aborted, codes.ResourceExhausted}
	if !slices.Contains(passing, status.Code(err)) {
		tb.violate("a request failed with %w", err)
	}
	return err
}

// turn is one request of a client, through a node.
type turn = func(context.Context, *launch.Node) error

// traffic runs each kind of client on a goroutine of its own, until stop is called or the test ends.
// Each turn goes through any node.
func (tb *table) traffic(pause time.Duration, clients ...turn) (stop func()) {
	// A turn outlasts a failover, but not a long pause.
	const turnLimit = 3 * time.Second
	running, cancel := context.WithCancel(tb.t.Context())
	var workers sync.WaitGroup
	for _, client := range clients {
		workers.Go(func() {
			for ; running.Err() == nil; time.Sleep(pause) {
				ctx, cancel := context.WithTimeout(running, turnLimit)
				if tb.excuse(client(ctx, tb.anyNode())) != nil {
					time.Sleep(20 * time.Millisecond)
				}
				cancel()
			}
		})
	}
	tb.t.Cleanup(workers.Wait)
	return func() {
		cancel()
		workers.Wait()
	}
}

// verdict reads everything once more, and returns what was wrong with all that the clients saw.
func (tb *table) verdict() error {
	tb.t.Helper()
	ctx := tb.patience()
	tb.eventually(func() error {
		began := tb.now()
		rows, err := tb.readRegisters(ctx, tb.anyNode(), tb.name)
		if err == nil {
			tb.history.addReads(rows, began, tb.now())
		}
		return tb.excuse(err)
	})
	tb.eventually(func() error { return tb.scan(ctx, tb.anyNode(), "", "", false) })
	tb.eventually(func() error { return tb.excuse(tb.checkTallies(ctx, tb.anyNode())) })
	tb.mu.Lock()
	defer tb.mu.Unlock()
	return errors.Join(errors.Join(tb.violations...), tb.history.check())
}

// verify requires a good verdict and a clean check.
func (tb *table) verify() {
	tb.t.Helper()
	if err := tb.verdict(); err != nil {
		tb.t.Fatal(err)
	}
	tb.audit()
}

// command is one of the operator's commands on a table.
type command = func(*admin.Client, context.Context) (struct{}, error)

func outcome[R any](_ R, err error) (struct{}, error) { return struct{}{}, err }

func (tb *table) flush() command {
	return func(a *admin.Client, ctx context.Context) (struct{}, error) { return outcome(a.Flush(ctx, tb.name)) }
}

func (tb *table) compact() command {
	return func(a *admin.Client, ctx context.Context) (struct{}, error) {
		return outcome(a.Compact(ctx, tb.name, func(int64, int64) {}))
	}
}

func (tb *table) split(key string) command {
	return func(a *admin.Client, ctx context.Context) (struct{}, error) {
		return outcome(a.Split(ctx, tb.name, key))
	}
}

func (tb *table) join(key string) command {
	return func(a *admin.Client, ctx context.Context) (struct{}, error) {
		return outcome(a.Join(ctx, tb.name, key))
	}
}

func (tb *table) move(key string, to *launch.Node) command {
	return func(a *admin.Client, ctx context.Context) (struct{}, error) {
		return outcome(a.Move(ctx, tb.name, key, to.Name))
	}
}

func (tb *table) partitions() []admin.Partition {
	tb.t.Helper()
	return insist(tb.cluster, func(a *admin.Client, ctx context.Context) ([]admin.Partition, error) {
		partitions, _, err := a.Partitions(ctx, tb.name)
		return partitions, err
	})
}
