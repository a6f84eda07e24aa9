//go:build long && linux

package faults

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"cloud.google.com/go/bigtable/apiv2/bigtablepb"
	"google.golang.org/grpc"

	"github.com/spillway-db/spillway/internal/access/memorybudget"
	"github.com/spillway-db/spillway/internal/testing/inject"
	"github.com/spillway-db/spillway/internal/testing/nodetest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/internal/tools/launch"
)

const memoryMiB = 256

func (c *cluster) requirePeakMemory(during string) {
	c.t.Helper()
	for _, node := range c.Nodes {
		report, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", node.PID()))
		testutil.Must(c.t, err)
		_, line, _ := strings.Cut(string(report), "VmHWM:")
		var peakKiB int
		_, err = fmt.Sscan(line, &peakKiB)
		testutil.Must(c.t, err)
		if c.t.Logf("after %s, %s has peaked at %d MiB", during, node.Name, peakKiB>>10); peakKiB>>10 > memoryMiB {
			c.t.Errorf("that is over its --memory of %d MiB", memoryMiB)
		}
	}
}

func TestLongOverloadStaysWithinMemory(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 3, "--memory", fmt.Sprint(memoryMiB, "MiB"), "--journal-size", "8MiB", "--block-cache", "16MiB", "--partition-size", "64MiB")
	c.pauseBalancer(true)
	tb, gateway := c.createTable(), c.Nodes[0]
	for range 20 {
		tb.load(1000)
	}
	insist(c, tb.split(middle))
	insist(c, tb.move("0", gateway))
	insist(c, tb.move(middle, c.Nodes[1]))

	flood(c, gateway)
	c.requirePeakMemory("the flood of writes")
	tb.verify()

	// Writes and short reads go on, and each round's scans stall in a generation of their own.
	stalled, leave := context.WithCancel(t.Context())
	for range 20 {
		tb.load(1000)
		stallScans(stalled, tb, gateway, 150)
		insist(c, tb.flush())
		tb.eventually(func() error { return tb.contend(c.patience(), gateway) })
	}
	c.requirePeakMemory("the stalled scans")
	leave()
	tb.verify()
}

// flood offers a node more than ten times the writes that it takes, with the help of a slow disk.
func flood(c *cluster, gateway *launch.Node) {
	const writers = 300
	tb := c.createTable()
	defer tb.delete()
	insist(c, tb.move("0", gateway))
	c.watch(func(_, step string) bool {
		if inject.IsLogSync(step) {
			time.Sleep(50 * time.Millisecond)
		}
		return false
	})
	defer c.watch(nil)
	var taken, refused atomic.Int64
	patient := c.patience()
	request := &bigtablepb.MutateRowRequest{TableName: tb.name, RowKey: []byte("row"), Mutations: []*bigtablepb.Mutation{set(ledgerFamily, "", make([]byte, 1<<20))}}
	stop := tb.traffic(500*time.Millisecond, slices.Repeat([]turn{func(context.Context, *launch.Node) error {
		// On a busy machine, a write that is taken waits longer than a turn for the slow disk.
		_, err := tb.through(gateway).MutateRow(patient, request)
		if err == nil {
			taken.Add(1)
		} else if memorybudget.IsOverload(err) {
			refused.Add(1)
		}
		return err
	}}, writers)...)
	defer stop()
	c.eventually(func() error {
		if taken.Load() < 100 || refused.Load() < 10*taken.Load() {
			return fmt.Errorf("%d writes were taken and %d refused", taken.Load(), refused.Load())
		}
		return nil
	})
	c.t.Logf("%d writes of 1 MiB were taken and %d refused", taken.Load(), refused.Load())
}

// stallScans opens scans that nobody reads, half of which the gateway has to relay.
func stallScans(ctx context.Context, tb *table, gateway *launch.Node, scans int) {
	client := bigtablepb.NewBigtableClient(nodetest.Dial(tb.t, gateway.Listen, grpc.WithStaticStreamWindowSize(64<<10)))
	for i := range scans {
		stream, err := client.ReadRows(ctx, &bigtablepb.ReadRowsRequest{TableName: tb.name, Rows: &bigtablepb.RowSet{
			RowRanges: []*bigtablepb.RowRange{{StartKey: &bigtablepb.RowRange_StartKeyClosed{StartKeyClosed: []byte(tb.anyKey())}}},
		}})
		testutil.Must(tb.t, err)
		// Clients take turns, so the first scan soon has its snapshot. Most of the others wait in line.
		if i == 0 {
			_, err = stream.Header()
			testutil.Must(tb.t, err)
		}
	}
}
