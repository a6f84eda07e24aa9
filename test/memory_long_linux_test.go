//go:build long

package test

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"cloud.google.com/go/bigtable"
	"golang.org/x/sync/errgroup"
	"google.golang.org/api/option"

	"github.com/spillway-db/spillway/internal/testing/nodetest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/internal/tools/launch"
)

const (
	largeValueBytes = 6 << 20
	largeRows       = 6
	// mostResident is what a node with --memory 256MiB may reach.
	mostResident = 320 << 20
)

// startSmall starts nodes with the least memory that they take, and the other sizes that follow from it.
func startSmall(t *testing.T, n int) *federation {
	f := startFederation(t, 0)
	f.Flags = []string{"--memory", "256MiB", "--replicas", "1"}
	for range n {
		f.add()
	}
	f.run(f.Nodes[0], "balancer", "pause")
	return f
}

func (f *federation) requireWithinMemory(after string, began time.Time) {
	f.t.Helper()
	for _, node := range f.Nodes {
		peak := peakMemory(f.t, node)
		if f.t.Logf("after %s (%.1f s), %s has peaked at %d MiB", after, time.Since(began).Seconds(), node.Name, peak>>20); peak > mostResident {
			f.t.Errorf("that is over %d MiB", mostResident>>20)
		}
	}
}

// place moves the partition that holds a row to a node, unless it is there.
func (f *federation) place(table, row string, node *launch.Node) {
	f.t.Helper()
	if _, err := f.try(node, "move", table, row, node.Name); err != nil && !strings.Contains(err.Error(), "already") {
		f.t.Fatal(err)
	}
}

// fetch returns a page of a node's HTTP port.
func fetch(ctx context.Context, node *launch.Node, path string) (string, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+node.HTTP+path, nil)
	if err != nil {
		return "", err
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return "", err
	}
	defer func() { _ = response.Body.Close() }() // A read has reported any failure.
	body, err := io.ReadAll(response.Body)
	if err == nil && response.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s: %s", response.Status, body)
	}
	return string(body), err
}

// metric returns the value of one series, or zero if the node has none.
func (f *federation) metric(node *launch.Node, series string) (value float64) {
	f.t.Helper()
	page, err := fetch(patience(f.t), node, "/metrics")
	testutil.Must(f.t, err)
	if _, rest, found := strings.Cut(page, "\n"+series+" "); found {
		_, err = fmt.Sscan(rest, &value)
		testutil.Must(f.t, err)
	}
	return value
}

// largeTable is rows of one large value each. Every other one compresses.
type largeTable struct {
	*federation
	values [largeRows][]byte
}

func largeRow(i int) string { return fmt.Sprint("row", i%largeRows) }

// writeLarge makes the table "large", with the first half of its rows on the first node and the rest on the last.
func writeLarge(t *testing.T, f *federation) *largeTable {
	first, last, middle := f.Nodes[0], f.Nodes[len(f.Nodes)-1], largeRow(largeRows/2)
	table, large := f.createTable(first, "large", middle), &largeTable{federation: f}
	f.place("large", largeRow(0), first)
	f.place("large", middle, last)
	for i := range large.values {
		if large.values[i] = (bigRow{cellBytes: largeValueBytes}).value(t, []byte(largeRow(i))); i%2 == 1 {
			clear(large.values[i][:largeValueBytes/3])
		}
		large.set(table, i)
	}
	f.run(first, "flush", "large")
	return large
}

func (l *largeTable) set(table *bigtable.Table, i int) {
	write := bigtable.NewMutation()
	write.Set("f", "q", 0, l.values[i])
	testutil.Must(l.t, table.Apply(patience(l.t), largeRow(i), write))
}

// atOnce makes so many calls side by side, requires that all succeed, and then checks the nodes' memory.
func (l *largeTable) atOnce(calls int, what string, call func(ctx context.Context, i int) error) {
	l.t.Helper()
	var (
		callers    errgroup.Group
		served     atomic.Int64
		ctx, began = patience(l.t), time.Now()
	)
	for i := range calls {
		callers.Go(func() error {
			err := call(ctx, i)
			if err == nil {
				served.Add(1)
			}
			return err
		})
	}
	if err := callers.Wait(); err != nil {
		l.t.Errorf("%d of %d %s were served: %v", served.Load(), calls, what, err)
	}
	l.requireWithinMemory(fmt.Sprint(calls, " ", what), began)
}

// get returns a call that reads a row through one of tables, and checks it.
func (l *largeTable) get(tables []*bigtable.Table, options ...bigtable.ReadOption) func(context.Context, int) error {
	return func(ctx context.Context, i int) error {
		row, err := tables[i/largeRows%len(tables)].ReadRow(ctx, largeRow(i), options...)
		if err == nil && (len(row["f"]) != 1 || !bytes.Equal(row["f"][0].Value, l.values[i%largeRows])) {
			err = fmt.Errorf("%s came back wrong", largeRow(i))
		}
		return err
	}
}

// scan returns a call that reads all the rows through one of tables, and checks them.
func (l *largeTable) scan(tables []*bigtable.Table) func(context.Context, int) error {
	return func(ctx context.Context, i int) error {
		read, right := 0, true
		err := tables[i%len(tables)].ReadRows(ctx, bigtable.InfiniteRange(""), func(row bigtable.Row) bool {
			right = read < largeRows && row.Key() == largeRow(read) && bytes.Equal(row["f"][0].Value, l.values[read])
			read++
			return right
		})
		if err == nil && (!right || read != largeRows) {
			err = fmt.Errorf("the scan went wrong at its row %d", read)
		}
		return err
	}
}

// extend returns a call that appends a byte to a row through one of tables. It counts those that are answered.
func (l *largeTable) extend(tables []*bigtable.Table, appended *[largeRows]atomic.Int64) func(context.Context, int) error {
	return func(ctx context.Context, i int) error {
		rule := bigtable.NewReadModifyWrite()
		rule.AppendValue("f", "q", []byte{'+'})
		row, err := tables[i/largeRows%len(tables)].ApplyReadModifyWrite(ctx, largeRow(i), rule)
		if err != nil {
			return err
		}
		if appended[i%largeRows].Add(1); !bytes.HasPrefix(row["f"][0].Value, l.values[i%largeRows]) {
			return fmt.Errorf("%s came back wrong", largeRow(i))
		}
		return nil
	}
}

func (l *largeTable) requireAppended(table *bigtable.Table, appended *[largeRows]atomic.Int64) {
	for i := range largeRows {
		row, err := table.ReadRow(patience(l.t), largeRow(i), bigtable.RowFilter(bigtable.LatestNFilter(1)))
		testutil.Must(l.t, err)
		if got, want := len(row["f"][0].Value)-largeValueBytes, int(appended[i].Load()); got != want {
			l.t.Errorf("%s has grown by %d bytes after %d appends", largeRow(i), got, want)
		}
	}
}

func TestLongLargeValuesAreReadInTurn(t *testing.T) {
	f := startSmall(t, 1)
	node, large := f.Nodes[0], writeLarge(t, f)
	tables := []*bigtable.Table{f.openTable(node, "large")}
	large.atOnce(300, "gets", large.get(tables))
	if refused := f.metric(node, `spillway_memory_refusals_total{pool="clients"}`); refused > 0 {
		t.Errorf("%v gets were turned away", refused)
	}
	large.atOnce(60, "gets with a condition", large.get(tables, bigtable.RowFilter(
		bigtable.ConditionFilter(bigtable.ValueRangeFilter([]byte{0}, nil), bigtable.PassAllFilter(), nil))))
	large.atOnce(20, "scans", large.scan(tables))
	large.atOnce(100, "pages of the console", func(ctx context.Context, i int) error {
		_, err := fetch(ctx, node, "/api/rows?table="+nodetest.TableName("large")+"&prefix="+largeRow(i))
		return err
	})
	large.set(tables[0], 0)
	large.atOnce(100, "gets from the journal", func(ctx context.Context, _ int) error { return large.get(tables)(ctx, 0) })
	large.atOnce(9, "merges, checks and exports", func(_ context.Context, i int) error {
		if i == 0 {
			_, err := f.try(node, "compact", "large")
			return err
		}
		if i%2 == 0 {
			_, err := f.try(node, "check")
			return err
		}
		return large.export(node, fmt.Sprint("backup", i))
	})
}

func (l *largeTable) export(node *launch.Node, backup string) error {
	_, admin := nodetest.Clients(l.t, node.Listen)
	if err := admin.CreateBackup(patience(l.t), "large", "cluster", backup, time.Now().Add(24*time.Hour)); err != nil {
		return err
	}
	_, err := l.try(node, "backup", "export", backup, filepath.Join(l.Dir, backup))
	return err
}

func TestLongLargeValuesAreChangedInTurn(t *testing.T) {
	f := startSmall(t, 1)
	large, tables := writeLarge(t, f), []*bigtable.Table{f.openTable(f.Nodes[0], "large")}
	large.atOnce(300, "conditional writes", func(ctx context.Context, i int) error {
		matched, mark := false, bigtable.NewMutation()
		mark.DeleteCellsInColumn("f", "absent")
		err := tables[0].Apply(ctx, largeRow(i), bigtable.NewCondMutation(bigtable.ValueRangeFilter([]byte{0}, nil), mark, nil), bigtable.GetCondMutationResult(&matched))
		if err == nil && !matched {
			err = fmt.Errorf("%s did not match", largeRow(i))
		}
		return err
	})
	var appended [largeRows]atomic.Int64
	large.atOnce(36, "appends", large.extend(tables, &appended))
	large.requireAppended(tables[0], &appended)
}

// Each node forwards to the other, so each holds memory while it waits for the other's.
func TestLongLargeValuesAreForwardedInTurn(t *testing.T) {
	f := startSmall(t, 2)
	large := writeLarge(t, f)
	tables := []*bigtable.Table{f.openTable(f.Nodes[0], "large"), f.openTable(f.Nodes[1], "large")}
	large.atOnce(300, "gets through two nodes", large.get(tables))
	large.atOnce(20, "scans through two nodes", large.scan(tables))

	server := f.add("--roles", "scan")
	var eventual []*bigtable.Table
	for _, node := range []*launch.Node{server, f.Nodes[0]} {
		config := bigtable.ClientConfig{AppProfile: "eventual", MetricsProvider: bigtable.NoopMetricsProvider{}, DisableDirectAccess: true, DisableSession: true}
		data, err := bigtable.NewClientWithConfig(t.Context(), nodetest.Project, nodetest.Instance, config,
			option.WithGRPCConn(nodetest.Dial(t, node.Listen)), option.WithEndpoint(node.Listen), option.WithoutAuthentication(), option.WithTelemetryDisabled())
		testutil.Must(t, err)
		eventual = append(eventual, data.Open("large"))
	}
	large.atOnce(120, "gets from a scan server", large.get(eventual))

	var appended [largeRows]atomic.Int64
	large.atOnce(36, "appends through two nodes", large.extend(tables, &appended))
	large.requireAppended(tables[0], &appended)
}
