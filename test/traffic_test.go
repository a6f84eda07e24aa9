package test

import (
	"bytes"
	"context"
	endian "encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"cloud.google.com/go/bigtable"
	"cloud.google.com/go/bigtable/apiv2/bigtablepb"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/testing/nodetest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/internal/tools/launch"
)

// The table that traffic uses has rows that start with two hex digits, evenly spread.
const trafficTable = "t"

var trafficSplits = []string{"2b", "55", "80", "ab", "d5"}

// bareClient makes each request once. Google's client would hide a failure by retrying.
type bareClient struct{ api bigtablepb.BigtableClient }

func (f *federation) bare(node *launch.Node) bareClient {
	return bareClient{bigtablepb.NewBigtableClient(nodetest.Dial(f.t, node.Listen))}
}

func (c bareClient) mutate(ctx context.Context, row string, mutation *bigtablepb.Mutation) error {
	_, err := c.api.MutateRow(ctx, &bigtablepb.MutateRowRequest{
		TableName: nodetest.TableName(trafficTable), RowKey: []byte(row), Mutations: []*bigtablepb.Mutation{mutation},
	})
	return err
}

func (c bareClient) set(ctx context.Context, row string, value []byte) error {
	cell := &bigtablepb.Mutation_SetCell{FamilyName: "f", Value: value}
	return c.mutate(ctx, row, &bigtablepb.Mutation{Mutation: &bigtablepb.Mutation_SetCell_{SetCell: cell}})
}

func (c bareClient) deleteRow(ctx context.Context, row string) error {
	return c.mutate(ctx, row, &bigtablepb.Mutation{Mutation: &bigtablepb.Mutation_DeleteFromRow_{DeleteFromRow: &bigtablepb.Mutation_DeleteFromRow{}}})
}

func (c bareClient) increment(ctx context.Context, row string) (int64, error) {
	rule := &bigtablepb.ReadModifyWriteRule{FamilyName: "f", Rule: &bigtablepb.ReadModifyWriteRule_IncrementAmount{IncrementAmount: 1}}
	response, err := c.api.ReadModifyWriteRow(ctx, &bigtablepb.ReadModifyWriteRowRequest{
		TableName: nodetest.TableName(trafficTable), RowKey: []byte(row), Rules: []*bigtablepb.ReadModifyWriteRule{rule},
	})
	if err != nil {
		return 0, err
	}
	return int64(endian.BigEndian.Uint64(response.GetRow().GetFamilies()[0].GetColumns()[0].GetCells()[0].GetValue())), nil
}

// ask sends a read of a row's newest value, and returns the wait for the answer. An absent row is empty.
func (c bareClient) ask(ctx context.Context, row string) func() ([]byte, error) {
	stream, err := c.api.ReadRows(ctx, &bigtablepb.ReadRowsRequest{
		TableName: nodetest.TableName(trafficTable), Rows: &bigtablepb.RowSet{RowKeys: [][]byte{[]byte(row)}},
		Filter: &bigtablepb.RowFilter{Filter: &bigtablepb.RowFilter_CellsPerRowLimitFilter{CellsPerRowLimitFilter: 1}},
	})
	return func() (value []byte, _ error) {
		for err == nil {
			var response *bigtablepb.ReadRowsResponse
			response, err = stream.Recv()
			for _, chunk := range response.GetChunks() {
				value = append(value, chunk.GetValue()...)
			}
		}
		if errors.Is(err, io.EOF) {
			return value, nil
		}
		return nil, err
	}
}

// counter checks that the operations on one row are linearizable. All of them succeed, so it is enough
// that each sees what ended before it began and nothing that began after it ended, and that no two
// increments give one value.
type counter struct {
	row   string
	begun atomic.Int64

	mu    sync.Mutex
	seen  int64
	given map[int64]bool
}

func (c *counter) floor() int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.seen
}

func (c *counter) witness(value, least int64, incremented bool) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch begun := c.begun.Load(); {
	case value < least:
		return fmt.Errorf("counter %s is stale: %d, when %d was due", c.row, value, least)
	case value > begun:
		return fmt.Errorf("counter %s is %d after %d increments, so one was doubled", c.row, value, begun)
	case incremented && c.given[value]:
		return fmt.Errorf("two increments of counter %s gave %d", c.row, value)
	}
	c.seen, c.given[value] = max(c.seen, value), c.given[value] || incremented
	return nil
}

func (c *counter) increment(ctx context.Context, client bareClient) error {
	floor := c.floor()
	c.begun.Add(1)
	value, err := client.increment(ctx, c.row)
	if err != nil {
		return err
	}
	return c.witness(value, floor+1, true)
}

// ask sends a read, and returns the wait for its check.
func (c *counter) ask(ctx context.Context, client bareClient) func() error {
	floor := c.floor()
	answer := client.ask(ctx, c.row)
	return func() error {
		value, err := answer()
		if err != nil {
			return err
		}
		return c.witness(int64(endian.BigEndian.Uint64(append(value, make([]byte, 8)...))), floor, false)
	}
}

// traffic is requests that go on while a test does things to a federation. None may fail.
type traffic struct {
	f        *federation
	counters []*counter
	// workers end when halt is called, but finish the request that they are in.
	workers sync.WaitGroup
	running context.Context
	halt    context.CancelFunc

	lastRow, refusals atomic.Int64

	mu      sync.Mutex
	sizes   map[string]int
	slowest time.Duration
	failure error
}

// newTraffic creates the table, with two partitions for each of three nodes.
func (f *federation) newTraffic() *traffic {
	f.createTable(f.Nodes[0], trafficTable, trafficSplits...)
	tr := &traffic{f: f, sizes: make(map[string]int)}
	for _, start := range append([]string{"00"}, trafficSplits...) {
		tr.counters = append(tr.counters, &counter{row: start + "#counter", given: make(map[int64]bool)})
	}
	tr.running, tr.halt = context.WithCancel(f.t.Context())
	f.t.Cleanup(tr.workers.Wait)
	return tr
}

// repeat runs request, with a pause in between so that a test leaves the machine to the nodes.
func (tr *traffic) repeat(pause time.Duration, request func(context.Context) error) {
	running := tr.running
	tr.workers.Go(func() {
		for ; running.Err() == nil; time.Sleep(pause) {
			if err := request(tr.f.t.Context()); err != nil {
				tr.mu.Lock()
				defer tr.mu.Unlock()
				tr.failure = errors.Join(tr.failure, err)
				return
			}
		}
	})
}

func trafficValue(row string, size int) []byte {
	return noise(uint64(crc32.ChecksumIEEE([]byte(row))), size)
}

// write adds a new row whose key starts with prefix, and remembers it if that is acknowledged.
func (tr *traffic) write(ctx context.Context, client bareClient, prefix string, size int) error {
	row := fmt.Sprintf("%s/%07d", prefix, tr.lastRow.Add(1))
	value, began := trafficValue(row, size), time.Now()
	if err := client.set(ctx, row, value); err != nil {
		return err
	}
	took := time.Since(began)
	tr.mu.Lock()
	defer tr.mu.Unlock()
	tr.sizes[row], tr.slowest = size, max(tr.slowest, took)
	return nil
}

func anyPrefix() string { return fmt.Sprintf("%02x", rand.N(256)) }

// writes keeps adding rows all over the table.
func (tr *traffic) writes(through *launch.Node, size int, pause time.Duration) {
	client := tr.f.bare(through)
	for range 3 {
		tr.repeat(pause, func(ctx context.Context) error { return tr.write(ctx, client, anyPrefix(), size) })
	}
}

// writesOrRefusals is writes, but takes RESOURCE_EXHAUSTED for an answer.
func (tr *traffic) writesOrRefusals(through *launch.Node, size int) {
	client := tr.f.bare(through)
	for range 3 {
		tr.repeat(20*time.Millisecond, func(ctx context.Context) error {
			err := tr.write(ctx, client, anyPrefix(), size)
			if status.Code(err) == codes.ResourceExhausted {
				tr.refusals.Add(1)
				return nil
			}
			return err
		})
	}
}

// reads keeps reading each counter.
func (tr *traffic) reads(through *launch.Node) {
	client := tr.f.bare(through)
	for _, c := range tr.counters {
		tr.repeat(40*time.Millisecond, func(ctx context.Context) error { return c.ask(ctx, client)() })
	}
}

// mixed is writes, and increments and reads of each counter.
func (tr *traffic) mixed(through *launch.Node) {
	tr.writes(through, 8<<10, 20*time.Millisecond)
	tr.reads(through)
	client := tr.f.bare(through)
	for _, c := range tr.counters {
		tr.repeat(20*time.Millisecond, func(ctx context.Context) error { return c.increment(ctx, client) })
	}
}

// await waits for a condition, and fails as soon as a request has.
func (tr *traffic) await(condition func() error) {
	tr.f.t.Helper()
	testutil.Eventually(tr.f.t, limit, func() error {
		tr.f.t.Helper()
		tr.requireNoFailure()
		return condition()
	})
}

func (tr *traffic) requireNoFailure() {
	tr.f.t.Helper()
	tr.mu.Lock()
	defer tr.mu.Unlock()
	testutil.Must(tr.f.t, tr.failure)
}

func (tr *traffic) rows() int {
	tr.mu.Lock()
	defer tr.mu.Unlock()
	return len(tr.sizes)
}

// awaitRows waits until more rows have been written.
func (tr *traffic) awaitRows(more int) {
	tr.f.t.Helper()
	goal := tr.rows() + more
	tr.await(func() error { return expect(tr.rows() >= goal, "%d of %d rows are written", tr.rows(), goal) })
}

// awaitProgress waits until every partition of mixed traffic has taken requests that began after the call.
func (tr *traffic) awaitProgress() {
	tr.f.t.Helper()
	tr.awaitRows(20)
	for _, c := range tr.counters {
		begun := c.begun.Load()
		tr.await(func() error { return expect(c.floor() > begun, "counter %s is stuck at %d", c.row, c.floor()) })
	}
}

// takeSlowest returns the longest that a write has taken since the last call.
func (tr *traffic) takeSlowest() time.Duration {
	tr.mu.Lock()
	defer tr.mu.Unlock()
	slowest := tr.slowest
	tr.slowest = 0
	return slowest
}

// stop ends the requests. More can be started afterwards.
func (tr *traffic) stop() {
	tr.f.t.Helper()
	tr.halt()
	tr.workers.Wait()
	tr.requireNoFailure()
	tr.running, tr.halt = context.WithCancel(tr.f.t.Context())
}

// verify stops the requests, and requires the table to hold what was acknowledged and nothing else.
func (tr *traffic) verify(through *launch.Node) {
	t := tr.f.t
	t.Helper()
	tr.stop()
	counts := make(map[string][]byte)
	for _, c := range tr.counters {
		if begun := c.begun.Load(); begun > 0 {
			counts[c.row] = endian.BigEndian.AppendUint64(nil, uint64(begun))
		}
	}
	read := 0
	testutil.Must(t, tr.f.openTable(through, trafficTable).ReadRows(patience(t), bigtable.InfiniteRange(""), func(row bigtable.Row) bool {
		want := counts[row.Key()]
		if size, written := tr.sizes[row.Key()]; written {
			want = trafficValue(row.Key(), size)
		}
		if got := row["f"][0].Value; !bytes.Equal(got, want) {
			t.Errorf("row %s has %d bytes that start %.8x, and should have %d that start %.8x", row.Key(), len(got), got, len(want), want)
		}
		read++
		return !t.Failed()
	}))
	if want := len(tr.sizes) + len(counts); read != want {
		t.Fatalf("read %d rows, and %d were acknowledged", read, want)
	}
}

// expect returns an error unless a condition holds.
func expect(holds bool, format string, args ...any) error {
	if holds {
		return nil
	}
	return fmt.Errorf(format, args...)
}

func requireCode(t testing.TB, err error, want codes.Code) {
	t.Helper()
	if status.Code(err) != want {
		t.Fatalf("got %v, want %v", err, want)
	}
}
