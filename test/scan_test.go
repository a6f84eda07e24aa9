package test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc"

	"github.com/spillway-db/spillway/client"
	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/internal/tools/launch"
)

// openRouted opens a table with package client.
func (f *federation) openRouted(node *launch.Node, id string, options client.Options) *client.Table {
	f.t.Helper()
	routing, err := client.New(node.Listen, options)
	testutil.Must(f.t, err)
	f.t.Cleanup(func() { testutil.Must(f.t, routing.Close()) })
	table, err := routing.Open(patience(f.t), id)
	testutil.Must(f.t, err)
	return table
}

// serverOfTheScan returns the node on which the one eventual scan is running.
func (f *federation) serverOfTheScan() *launch.Node {
	f.t.Helper()
	scans, err := query[[]admin.Scan](f, f.Nodes[0], "scans")
	if err != nil || len(scans) != 1 || scans[0].Consistency != "eventual" {
		f.t.Fatalf("the scans are %+v (%v)", scans, err)
	}
	return f.Nodes[slices.IndexFunc(f.Nodes, func(node *launch.Node) bool { return node.Name == scans[0].Node })]
}

// awaitScanServers waits until node offers that many scan servers to its clients.
func (f *federation) awaitScanServers(node *launch.Node, id string, want int) {
	f.t.Helper()
	testutil.Eventually(f.t, limit, func() error {
		offered := 0
		table := f.openRouted(node, id, client.Options{Dispatcher: func(attempt client.Attempt) (int, time.Duration) {
			offered = len(attempt.Servers)
			return client.DefaultDispatcher(attempt)
		}})
		for _, err := range table.Scan(client.Query{Keys: []string{"absent"}, Consistency: client.Eventual}).Rows(patience(f.t)) {
			return err
		}
		if offered != want {
			return fmt.Errorf("%d scan servers are offered", offered)
		}
		return nil
	})
}

// The scan loses one server to kill -9 and the other to a freeze, and finishes on the data service.
func TestAScanOutlivesItsScanServersAndWritersDoNotNotice(t *testing.T) {
	t.Parallel()
	const rows = 200
	f := startFederation(t, 1, "--scan-chunk-size", "16KiB", "--journal-size", "16MiB", "--partition-size", "64MiB")
	node := f.Nodes[0]
	f.add("--roles", "scan")
	f.add("--roles", "scan")
	f.createTable(node, "read")
	f.createTable(node, "written")
	writer := f.openRouted(node, "read", client.Options{}).Writer()
	for row := range rows {
		testutil.Must(t, writer.Write(patience(t), client.Mutate(fmt.Sprintf("%03d", row)).Set("f", "a", make([]byte, 10<<10)).Set("f", "b", make([]byte, 10<<10))))
	}
	testutil.Must(t, writer.Flush(patience(t)))
	f.run(node, "flush", "read")
	f.awaitScanServers(node, "read", 2)

	var (
		writers errgroup.Group
		written atomic.Int64
	)
	writing, stopWriting := context.WithCancel(t.Context())
	defer stopWriting()
	other := f.openRouted(node, "written", client.Options{})
	writers.Go(func() error {
		for ; writing.Err() == nil; time.Sleep(time.Millisecond) {
			if err := other.Apply(t.Context(), client.Mutate(fmt.Sprint(written.Add(1))).Set("f", "q", nil)); err != nil {
				return err
			}
		}
		return nil
	})

	next := 0
	// A fixed window keeps the servers from running far ahead of the test.
	table := f.openRouted(node, "read", client.Options{IdleTimeout: 3 * time.Second, DialOptions: []grpc.DialOption{grpc.WithStaticStreamWindowSize(64 << 10)}})
	for row, err := range table.Scan(client.Query{Consistency: client.Eventual}).Rows(patience(t)) {
		if err != nil || row.Key != fmt.Sprintf("%03d", next) || len(row.Cells) != 2 {
			t.Fatalf("row %d is %q, with %d cells (%v)", next, row.Key, len(row.Cells), err)
		}
		switch next++; next {
		case 10:
			f.kill(f.serverOfTheScan())
		case 100:
			testutil.Must(t, f.serverOfTheScan().Pause())
		}
	}
	stopWriting()
	err, stored := writers.Wait(), int64(0)
	for _, scanErr := range other.Scan(client.Query{}).Rows(patience(t)) {
		err, stored = errors.Join(err, scanErr), stored+1
	}
	if next != rows || err != nil || stored != written.Load() || stored == 0 {
		t.Errorf("the scan read %d rows, and %d of %d writes are stored (%v)", next, stored, written.Load(), err)
	}
}
