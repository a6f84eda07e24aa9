package node_test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"cloud.google.com/go/bigtable"

	"github.com/spillway-db/spillway/internal/node"
	"github.com/spillway-db/spillway/internal/storage/objectstore"
	"github.com/spillway-db/spillway/internal/storage/segment"
	"github.com/spillway-db/spillway/internal/testing/nodetest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/overflow"
)

func patient(config *node.Config) { config.Overflow.MaxAge = time.Hour }

func TestJournalOverflowsOnAge(t *testing.T) {
	t.Parallel()
	f := nodetest.Start(t, 1, func(config *node.Config) { config.Overflow.MaxAge = time.Second })
	tb := createTable(t, f, "t")
	tb.put("row", "q", []byte("v"))
	awaitAction(t, f, metadata.Build)
	if stored := tb.stored(); stored.Values != 1 {
		t.Fatalf("stored %+v", stored)
	}
}

func TestSmallBufferIsCarriedForwardUntilAFlush(t *testing.T) {
	t.Parallel()
	f := nodetest.Start(t, 1, patient)
	small, busy := createTable(t, f, "small"), createTable(t, f, "busy")
	small.put("row", "q", []byte("carried"))
	// A journal stops at three times its size, so this many rows prove that it was released.
	busy.load(4000, scattered)
	f.Restart(0)
	small.connect(f.Nodes[0])
	if stored, got := small.stored(), small.get("row"); stored.Values != 0 || got != "carried" {
		t.Fatalf("before the flush: stored %+v, read %q", stored, got)
	}
	small.flush()
	if stored, got := small.stored(), small.get("row"); stored.Values != 1 || got != "carried" {
		t.Fatalf("after the flush: stored %+v, read %q", stored, got)
	}
}

func TestBuildKeepsTombstonesAndAFullMergeDropsThem(t *testing.T) {
	t.Parallel()
	tb := createTable(t, nodetest.Start(t, 1), "t")
	tb.load(500, ascending)
	tb.flush()
	deletion := bigtable.NewMutation()
	deletion.DeleteRow()
	testutil.Must(t, tb.Apply(t.Context(), ascending(7), deletion))
	tb.flush()
	if stored := tb.stored(); stored.Values != 500 || stored.Tombstones != 1 || tb.count() != 499 {
		t.Fatalf("after the build: %+v", stored)
	}
	tb.compact()
	if stored := tb.stored(); stored.Values != 499 || stored.Tombstones != 0 || tb.count() != 499 {
		t.Fatalf("after the merge: %+v", stored)
	}
}

func TestPartitionFarOverCapacitySplitsManyWaysAtOnce(t *testing.T) {
	t.Parallel()
	f := nodetest.Start(t, 1, func(config *node.Config) {
		config.Overflow.JournalSize, config.Overflow.PartitionSize = 16<<20, 1<<20
	})
	tb := createTable(t, f, "t")
	tb.load(5000, scattered)
	tb.flush()
	awaitAction(t, f, metadata.Split)
	if splits, pieces := f.State().Actions[metadata.Split], len(tb.partitions()); splits != 1 || pieces < 5 || tb.count() != 5000 {
		t.Fatalf("%d splits made %d partitions", splits, pieces)
	}
}

func TestCompressibleOverflowEndsAsABuild(t *testing.T) {
	t.Parallel()
	f := nodetest.Start(t, 1, func(config *node.Config) {
		config.Overflow.JournalSize, config.Overflow.PartitionSize = 4<<20, 1<<20
	})
	tb := createTable(t, f, "t")
	for i := range 100 {
		tb.put(scattered(i), "q", make([]byte, 64<<10))
	}
	tb.compact()
	if actions := f.State().Actions; actions[metadata.Build] == 0 || len(tb.partitions()) != 1 {
		t.Fatalf("6 MiB of zeros led to %v", actions)
	}
}

func TestHugeRowIsNeitherCutNorRetried(t *testing.T) {
	t.Parallel()
	f := nodetest.Start(t, 1, func(config *node.Config) { config.Overflow.PartitionSize = 1 << 20 })
	tb := createTable(t, f, "t")
	for i := range 12 {
		tb.put("huge", ascending(i), tb.incompressible(256<<10))
	}
	tb.compact()
	var holders []*metadata.Partition
	testutil.Eventually(t, nodetest.Limit, func() error {
		holders = slices.DeleteFunc(tb.partitions(), func(p *metadata.Partition) bool { return len(p.View) == 0 })
		seen := f.Nodes[0].Host().Managers()[holders[0].Owner].Snapshot()
		activity := seen.Activity[holders[0].ID]
		if tasks := append(overflow.Plan(seen, f.Configs[0].Overflow), seen.Running...); activity.Unsplittable == 0 || len(tasks) > 0 {
			return fmt.Errorf("the planner has not given up: %d tasks, %+v", len(tasks), activity)
		}
		return nil
	})
	if row, err := tb.ReadRow(t.Context(), "huge"); err != nil || len(row["f"]) != 12 || len(holders) != 1 {
		t.Fatalf("%d cells in %d partitions, %v", len(row["f"]), len(holders), err)
	}
}

func TestAscendingKeysSplitAtTheTail(t *testing.T) {
	t.Parallel()
	f := nodetest.Start(t, 1)
	tb := createTable(t, f, "t")
	tb.load(10_000, ascending)
	awaitAction(t, f, metadata.TailSplit)
	// If the builds were behind, what the split left may have been over the limit, and been halved since.
	var behind int64
	for _, p := range tb.partitions() {
		if p.Boundary.Cause == metadata.ByTail {
			break
		}
		behind += p.View.Stats().Bytes
	}
	if behind < 3<<20 || tb.count() != 10_000 {
		t.Fatalf("the tail split left only %d bytes behind", behind)
	}
}

func storedSegments(t *testing.T, f *nodetest.Federation) []string {
	t.Helper()
	names, err := filepath.Glob(filepath.Join(f.Configs[0].Segments, objectstore.SegmentPrefix+"*"))
	testutil.Must(t, err)
	return names
}

func awaitSegments(t *testing.T, f *nodetest.Federation, want int) {
	t.Helper()
	testutil.Eventually(t, nodetest.Limit, func() error {
		if files, records := storedSegments(t, f), slices.Collect(f.State().Segments); len(files) != want || len(records) != want {
			return fmt.Errorf("%d records and the files %v, want %d", len(records), files, want)
		}
		return nil
	})
}

func TestSegmentsAreCollectedOnceNoReaderPinsThem(t *testing.T) {
	t.Parallel()
	f := nodetest.Start(t, 1)
	tb := createTable(t, f, "t")
	tb.load(100, ascending)
	tb.flush()
	p := tb.partitions()[0]
	reading, err := f.Nodes[0].Host().Read(t.Context(), p.Owner, p.Range, false)
	testutil.Must(t, err)

	// The second merge retires the first one's output, so the collector is seen to pass the pin by.
	tb.compact()
	tb.compact()
	awaitSegments(t, f, 2)
	_, err = os.Stat(filepath.Join(f.Configs[0].Segments, segment.Name(p.View[0][0].Segment)))
	testutil.Must(t, err)

	testutil.Must(t, reading.Close())
	awaitSegments(t, f, 1)
	testutil.Must(t, tb.admin.DeleteTable(t.Context(), "t"))
	awaitSegments(t, f, 0)
}
