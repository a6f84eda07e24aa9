package test

import (
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"cloud.google.com/go/bigtable"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/testing/nodetest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/internal/tools/launch"
)

func TestFullDiskRefusesWritesUntilATableIsDropped(t *testing.T) {
	t.Parallel()
	f := startFederation(t, 0)
	node := f.add("--segments", filepath.Join(f.Dir, "n1", "segments"), "--disk-quota", "48MiB", "--disk-reserve", "12MiB")
	tr, client, op := f.newTraffic(), f.bare(node), f.operate(node)
	testutil.Must(t, client.set(patience(t), "doomed", []byte("v")))
	testutil.Must(t, tr.write(patience(t), client, "00", 100))

	hog := f.createTable(node, "hog")
	written := 0
	// Logs and merges give some space back, so it may take several rounds to stay full.
	testutil.Eventually(t, limit, func() error {
		var refusal error
		for ; refusal == nil; written++ {
			refusal = hog.Apply(patience(t), anyPrefix()+strconv.Itoa(written), oneCell(noise(uint64(written), 256<<10)))
			if stored := described(op.status(), node).Bytes; stored > 48<<20 {
				t.Fatalf("the node took %d bytes, which is over its quota", stored)
			}
		}
		requireCode(t, refusal, codes.ResourceExhausted)
		printed := f.run(node, "status")
		return expect(strings.Contains(printed, "Node n1 is out of disk space"), "after %v, status says\n%s", refusal, printed)
	})
	testutil.Eventually(t, limit, func() error { return client.deleteRow(patience(t), "doomed") })
	tr.verify(node)

	_, tables := nodetest.Clients(t, node.Listen)
	testutil.Must(t, tables.DeleteTable(patience(t), "hog"))
	op.awaitNoWarning("disk space")
	testutil.Must(t, tr.write(patience(t), client, "00", 100))
	tr.verify(node)
}

func TestFullNodeShedsItsWritesAndAFullMajorityRefusesThem(t *testing.T) {
	t.Parallel()
	f := startThree(t, "--disk-quota", "1GiB", "--disk-reserve", "256MiB")
	through := f.Nodes[0]
	tr, client, op := f.newTraffic(), f.bare(through), f.operate(through)
	tr.reads(through)

	// Its partitions have never taken a write, so only refused ones can show that they are wanted.
	takeSpace(t, f.Nodes[2], 800<<20)
	op.awaitWarning("Node n3 is out of disk space")
	tr.writesOrRefusals(through, 100)
	op.await(func(status admin.Status) error {
		full := described(status, f.Nodes[2])
		return expect(full.Partitions == 0 && full.Load.LowDisk, "the full node is %+v with %+v", full, full.Load)
	})
	if tr.refusals.Load() == 0 {
		t.Error("the full node refused no write")
	}
	tr.stop()
	for _, c := range tr.counters {
		testutil.Must(t, c.increment(patience(t), client))
	}

	tr.reads(through)
	free := takeSpace(t, f.Nodes[1], 800<<20)
	op.awaitWarning("Node n2 is out of disk space")
	for _, start := range trafficSplits {
		requireCode(t, tr.write(patience(t), client, start, 100), codes.ResourceExhausted)
		testutil.Must(t, client.deleteRow(patience(t), start+"/absent"))
	}
	free()
	for _, start := range trafficSplits {
		tr.await(func() error {
			err := tr.write(patience(t), client, start, 100)
			if status.Code(err) != codes.ResourceExhausted {
				testutil.Must(t, err)
			}
			return err
		})
	}
	tr.verify(f.Nodes[2])
}

// takeSpace uses up part of a node's quota with a sparse file, until the function is called.
func takeSpace(t *testing.T, node *launch.Node, bytes int64) (free func()) {
	path := filepath.Join(node.Data, "filler")
	testutil.Must(t, os.WriteFile(path, nil, 0o600))
	testutil.Must(t, os.Truncate(path, bytes))
	return func() { testutil.Must(t, os.Remove(path)) }
}

func oneCell(value []byte) *bigtable.Mutation {
	mutation := bigtable.NewMutation()
	mutation.Set("f", "q", 0, value)
	return mutation
}
