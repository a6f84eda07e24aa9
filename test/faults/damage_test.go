package faults

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/hashicorp/raft-wal/segment"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/internal/tools/launch"
)

func (c *cluster) files(node *launch.Node, pattern string) []string {
	c.t.Helper()
	paths, err := filepath.Glob(filepath.Join(dataDir(node), pattern))
	if err != nil || len(paths) == 0 {
		c.t.Fatalf("%s has no %s: %v", node.Name, pattern, err)
	}
	return paths
}

// checkedBytes returns offsets in a file at which damage must be noticed once that part is read.
func checkedBytes(path string, data []byte) (offsets []int) {
	span := func(from, to int) {
		for at := from; at < to; at++ {
			offsets = append(offsets, at)
		}
	}
	if filepath.Ext(path) != ".wal" {
		span(0, len(bytes.TrimRight(data, "\x00"))/2+1)
		return offsets
	}
	// A log is a header and then frames. The three bytes after a frame's type are reserved, and in a
	// commit frame no checksum covers them. TestFlippedBitInAnyByteOfALogIsReportedOrHarmless shows that
	// they are the only such bytes in a log's last file.
	const headerBytes, frameBytes = 32, 8
	for at, start := headerBytes, 0; at+frameBytes <= len(data) && data[at] != segment.FrameInvalid; at += frameBytes {
		if data[at] != segment.FrameCommit {
			at += (int(binary.LittleEndian.Uint32(data[at+4:])) + frameBytes - 1) / frameBytes * frameBytes
			continue
		}
		span(start, at+1)
		span(at+4, at+frameBytes)
		start = at + frameBytes
	}
	return offsets
}

// flipBits spoils one bit of each file that holds anything, and returns what undoes that.
func (c *cluster) flipBits(paths ...string) (restore func()) {
	c.t.Helper()
	put := func(path string, data []byte) {
		testutil.Must(c.t, os.WriteFile(path, data, 0o600))
		testutil.Must(c.t, c.disk.Sync(path))
	}
	good := map[string][]byte{}
	for _, path := range paths {
		data, err := os.ReadFile(path)
		testutil.Must(c.t, err)
		offsets := checkedBytes(path, data)
		if len(offsets) == 0 {
			continue
		}
		good[path] = slices.Clone(data)
		at, bit := offsets[c.random.IntN(len(offsets))], c.random.IntN(8)
		c.t.Logf("flipping bit %d of byte %d of %s", bit, at, path)
		data[at] ^= 1 << bit
		put(path, data)
	}
	if len(good) == 0 {
		c.t.Fatalf("there is nothing to damage in %q", paths)
	}
	return func() {
		for path, data := range good {
			put(path, data)
		}
	}
}

func (c *cluster) stop(node *launch.Node) { testutil.Must(c.t, node.Stop(c.patience())) }

// startDamaged starts a node, and waits until it has found that it is damaged.
func (c *cluster) startDamaged(node *launch.Node) {
	c.t.Helper()
	reports := func() int {
		log, err := os.ReadFile(node.Log)
		testutil.Must(c.t, err)
		return bytes.Count(log, []byte("a replica is damaged"))
	}
	before := reports()
	testutil.Must(c.t, node.Start())
	c.eventually(func() error {
		if reports() == before {
			return fmt.Errorf("%s has reported no damage (running: %v)", node.Name, node.Running())
		}
		return nil
	})
}

func (c *cluster) awaitDamageWarning(wanted bool) {
	c.t.Helper()
	insist(c, func(a *admin.Client, ctx context.Context) (admin.Status, error) {
		status, err := a.Status(ctx)
		if err == nil && wanted != slices.ContainsFunc(status.Warnings, func(w admin.Warning) bool { return strings.Contains(w.Problem, "damaged") }) {
			err = fmt.Errorf("the warnings are %q", status.Warnings)
		}
		return status, err
	})
}

var replicaFiles = []string{"journals/*/*.wal", "journals/*/snapshot", "journals/*/state", "index/*.wal", "index/state", "journals", "index"}

// rebuild damages a node's files, or deletes a directory, and requires that the node gets it all back.
func rebuild(c *cluster, pattern string) {
	tb, victim := c.createTable(), c.anyNode()
	insist(c, tb.move(middle, victim))
	tb.load(100)
	insist(c, tb.flush())
	c.eventually(func() error {
		if paths, err := filepath.Glob(filepath.Join(dataDir(victim), pattern)); len(paths) == 0 {
			return fmt.Errorf("there is no %s yet: %w", pattern, err)
		}
		return nil
	})
	tb.load(100)
	c.stop(victim)
	if paths := c.files(victim, pattern); strings.Contains(pattern, "/") {
		c.flipBits(paths...)
	} else {
		testutil.Must(c.t, os.RemoveAll(paths[0]))
	}
	stop := tb.traffic(trickle, tb.contend)
	c.startDamaged(victim)
	c.awaitReady(victim)
	c.awaitDamageWarning(false)
	// The victim leads again, so the reads come from the rebuilt copy.
	c.settle()
	stop()
	tb.verify()
}

func TestDamagedReplicaIsRebuiltWithoutVotingMeanwhile(t *testing.T) {
	t.Parallel()
	c := startStage(t)
	rebuild(c, replicaFiles[c.random.IntN(len(replicaFiles))])

	// Only the leader and the victim get a write. If the victim then voted with an empty log, it would
	// elect the laggard.
	laggard := c.settle()
	leader, victim := c.others(laggard)[0], c.others(laggard)[1]
	tb := c.createTable()
	insist(c, tb.move("0", leader))
	tb.mustPut(leader, "old")
	c.crash(keepAll, laggard)
	tb.mustPut(leader, "new")
	c.crash(keepAll, leader, victim)
	c.flipBits(c.files(victim, "journals/*/state")...)
	testutil.Must(t, laggard.Start())
	c.startDamaged(victim)
	c.awaitDamageWarning(true)
	for range 4 {
		tb.attempt(laggard, tb.request(get, ""))
	}
	c.revive()
	c.awaitDamageWarning(false)
	c.settle()
	tb.verify()
}

func TestDamageWithoutAGoodCopyCostsOnlyItsRange(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 2, "--replicas", "1")
	c.pauseBalancer(true)
	tb, sound, victim := c.createTable(), c.Nodes[0], c.Nodes[1]
	insist(c, tb.split(middle))
	insist(c, tb.move("0", victim))
	insist(c, tb.move(middle, sound))
	tb.load(100)
	insist(c, tb.flush())
	tb.load(10)
	wantLoss := func(what string, err error) {
		t.Helper()
		if status.Code(err) != codes.DataLoss {
			t.Fatalf("%s got %v, want DATA_LOSS", what, err)
		}
	}

	c.stop(victim)
	restore := c.flipBits(c.files(victim, "journals/*/*.wal")...)
	c.startDamaged(victim)
	c.awaitDamageWarning(true)
	wantLoss("a scan of the damaged journal", tb.judgeScan(c.patience(), sound, "", "", true))
	_, err := tb.send(c.patience(), sound, input{kind: put})
	wantLoss("a write to it", err)
	c.eventually(func() error { return tb.scan(c.patience(), victim, middle, "", false) })
	c.stop(victim)
	restore()
	c.revive()
	c.awaitDamageWarning(false)
	tb.verify()

	// The rows at the end of the table get a segment to themselves. Every partition has one layer, so the
	// planner has no merge with which to replace it.
	insist(c, tb.compact())
	insist(c, tb.split("y"))
	tb.ledger.ascending = true
	tb.load(100)
	insist(c, tb.flush())
	restore = c.flipBits(slices.Max(c.segmentFiles()))
	_, err = operate(c.patience(), c, tb.compact())
	wantLoss("a merge of the damaged segment", err)
	wantLoss("a scan of it", tb.judgeScan(c.patience(), victim, "", "", false))
	testutil.Must(t, tb.scan(c.patience(), victim, "", "y", false))
	if problems := c.checkup().Problems; len(problems) != 1 {
		t.Fatalf("check found %q", problems)
	}
	restore()
	insist(c, tb.compact())
	tb.verify()
}
