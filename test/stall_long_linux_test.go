//go:build long

package test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"
	"time"

	"cloud.google.com/go/bigtable"
	"cloud.google.com/go/bigtable/apiv2/bigtablepb"
	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc"

	"github.com/spillway-db/spillway/internal/testing/nodetest"
	"github.com/spillway-db/spillway/internal/testing/readtest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/internal/tools/launch"
)

const (
	midValueBytes = 100_000
	midRows       = 60
)

func midRow(i int) string { return fmt.Sprintf("row%03d", i) }

// writeMid overwrites all the rows of a table of 6 MB.
func writeMid(t *testing.T, table *bigtable.Table) {
	write := bigtable.NewMutation()
	write.Set("f", "q", 0, bigRow{cellBytes: midValueBytes}.value(t, nil))
	rows, writes := make([]string, midRows), make([]*bigtable.Mutation, midRows)
	for i := range rows {
		rows[i], writes[i] = midRow(i), write
	}
	failures, err := table.ApplyBulk(patience(t), rows, writes)
	testutil.Must(t, errors.Join(append(failures, err)...))
}

// liveHeap returns what a node's heap holds once the collector has emptied its pools of buffers.
func (f *federation) liveHeap(node *launch.Node) (bytes int) {
	f.t.Helper()
	for range 2 {
		profile, err := fetch(patience(f.t), node, "/debug/pprof/heap?gc=1&debug=1")
		testutil.Must(f.t, err)
		_, figure, _ := strings.Cut(profile, "# HeapAlloc = ")
		_, err = fmt.Sscan(figure, &bytes)
		testutil.Must(f.t, err)
	}
	return bytes
}

// Each scan stalls in a generation of its own, and none is idle for long enough to lose its snapshot that way.
func TestLongStalledScansPinLittleJournal(t *testing.T) {
	const scans, mostHeap = 40, 96 << 20
	f, began := startSmall(t, 1), time.Now()
	node := f.Nodes[0]
	table := f.createTable(node, "mid")
	client := bigtablepb.NewBigtableClient(nodetest.Dial(t, node.Listen, grpc.WithStaticStreamWindowSize(64<<10)))
	var streams []bigtablepb.Bigtable_ReadRowsClient
	for range scans {
		writeMid(t, table)
		stream, err := client.ReadRows(patience(t), &bigtablepb.ReadRowsRequest{TableName: nodetest.TableName("mid")})
		testutil.Must(t, err)
		_, err = stream.Header()
		testutil.Must(t, err)
		streams = append(streams, stream)
		f.run(node, "flush", "mid")
	}
	heap := f.liveHeap(node)
	if t.Logf("the heap holds %d MiB", heap>>20); heap > mostHeap {
		t.Errorf("that is over %d MiB", mostHeap>>20)
	}
	f.requireWithinMemory("the stalled scans", began)
	for _, stream := range streams {
		var reader readtest.Reader
		response, err := stream.Recv()
		for ; err == nil; response, err = stream.Recv() {
			testutil.Must(t, reader.Read(response))
		}
		if !errors.Is(err, io.EOF) || reader.Rows != midRows {
			t.Fatalf("a scan that went on had %d rows, and %v", reader.Rows, err)
		}
	}
}

func TestLongStalledScansKeepOutNobody(t *testing.T) {
	f := startSmall(t, 2)
	owner := f.Nodes[0]
	table := f.createTable(owner, "mid")
	f.place("mid", midRow(0), owner)
	writeMid(t, table)
	for _, gateway := range f.Nodes {
		began, resume := time.Now(), stall(t, f.openTable(gateway, "mid"), 320)
		testutil.Eventually(t, limit, func() error {
			if waits := f.metric(gateway, `spillway_memory_waits_total{pool="clients"}`); waits < 200 {
				return fmt.Errorf("only %v scans have had to wait", waits)
			}
			return nil
		})
		for _, node := range f.Nodes {
			other, asked := f.openTable(node, "mid"), time.Now()
			row, err := other.ReadRow(patience(t), midRow(7))
			if err != nil || len(row["f"][0].Value) != midValueBytes {
				t.Fatalf("another client's get through %s: %v", node.Name, err)
			}
			t.Logf("with scans stalled at %s, a get through %s took %v", gateway.Name, node.Name, time.Since(asked))
			testutil.Must(t, scanMid(patience(t), other, func() {}))
		}
		testutil.Must(t, resume())
		f.requireWithinMemory("the scans that stalled at "+gateway.Name, began)
	}
}

// stall starts scans that stop at their first rows. resume lets a few go on, checks those, and ends the rest.
func stall(t *testing.T, table *bigtable.Table, scans int) (resume func() error) {
	const resumed = 20
	var (
		readers errgroup.Group
		goOn    = make(chan struct{})
	)
	rest, leave := context.WithCancel(patience(t))
	for i := range scans {
		readers.Go(func() error {
			if i < resumed {
				return scanMid(patience(t), table, func() { <-goOn })
			}
			_ = scanMid(rest, table, func() { <-goOn }) // It is cancelled.
			return nil
		})
	}
	return func() error {
		leave()
		close(goOn)
		return readers.Wait()
	}
}

// scanMid requires each row once and in order.
func scanMid(ctx context.Context, table *bigtable.Table, atRow func()) error {
	read := 0
	err := table.ReadRows(ctx, bigtable.InfiniteRange(""), func(row bigtable.Row) bool {
		atRow()
		read++
		return row.Key() == midRow(read-1) && len(row["f"][0].Value) == midValueBytes
	})
	if err == nil && read != midRows {
		err = fmt.Errorf("the scan went wrong at its row %d", read)
	}
	return err
}
