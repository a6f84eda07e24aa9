package faults

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"time"

	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/storage/objectstore"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/metadata"
)

// task is a piece of work whose every step is swept. It starts with an empty table at the source.
type task struct {
	name string
	// steps picks the task's steps out of all that the nodes take. first and last, if set, bound them.
	steps       *regexp.Regexp
	first, last string
	// hasTarget says that a second data service takes part.
	hasTarget bool
	prepare   func(*trial)
	// run returns once the work is done, however often it has to ask.
	run func(*trial)
}

const (
	middle = "8"
	// trickle is the pause of a client that only has to keep some requests in flight.
	trickle = 25 * time.Millisecond
)

var (
	moveTask = task{
		name: "move", steps: taskStep, hasTarget: true,
		// The journal holds enough for a round of catching up.
		prepare: func(tr *trial) { tr.stock(1); tr.load(300) },
		run:     func(tr *trial) { insist(tr.cluster, tr.move(middle, tr.target)); tr.mustPut(tr.target, "moved") },
	}
	tasks = []task{
		moveTask,
		{
			name: "build and release", steps: taskStep,
			prepare: func(tr *trial) { tr.load(50) },
			run:     func(tr *trial) { insist(tr.cluster, tr.flush()) },
		},
		{
			name: "merge", steps: taskStep, first: begin(metadata.Merge),
			prepare: func(tr *trial) { tr.stock(2) },
			run:     func(tr *trial) { insist(tr.cluster, tr.compact()) },
		},
		{
			name: "requested split", steps: taskStep,
			prepare: func(tr *trial) { tr.stock(1) },
			run:     func(tr *trial) { insist(tr.cluster, tr.split(middle)) },
		},
		{
			name: "split by size", steps: taskStep, first: begin(metadata.Split), last: committed,
			prepare: func(tr *trial) { tr.load(700) },
			run:     (*trial).growUntilSplit,
		},
		{
			name: "tail split", steps: taskStep, first: begin(metadata.TailSplit), last: committed,
			prepare: func(tr *trial) { tr.ledger.ascending = true; tr.load(400) },
			run:     (*trial).growUntilSplit,
		},
		{
			name: "scatter split", steps: taskStep, first: begin(metadata.ScatterSplit), last: committed, hasTarget: true,
			prepare: func(tr *trial) { tr.load(300); insist(tr.cluster, tr.flush()) },
			run:     (*trial).scatter,
		},
		{
			name: "join", steps: taskStep,
			prepare: func(tr *trial) { tr.stock(1); insist(tr.cluster, tr.split(middle)); tr.load(20) },
			run:     (*trial).joinHalves,
		},
		{
			name: "drop", steps: taskStep,
			prepare: func(tr *trial) { tr.stock(1); tr.load(300) },
			run: func(tr *trial) {
				tr.eventually(func() error { return tr.excuse(tr.dropPrefix(tr.patience(), tr.anyNode(), "7f")) })
			},
		},
		{
			name: "collection", steps: collectionStep,
			prepare: func(tr *trial) { tr.stock(2) },
			run:     (*trial).collect,
		},
	}
)

const committed = "after index Commit"

func begin(action metadata.Action) string { return "before index Begin " + string(action) }

// stock gives the table layers, and leaves some rows in the journal.
func (tr *trial) stock(layers int) {
	for range layers {
		tr.load(30)
		insist(tr.cluster, tr.flush())
	}
	tr.load(10)
}

func (tr *trial) growUntilSplit() {
	tr.eventually(func() error {
		if len(tr.partitions()) > 1 {
			return nil
		}
		// Past its limit, the partition needs only time.
		if tr.partitions()[0].Bytes < 1200<<10 {
			tr.load(200)
			insist(tr.cluster, tr.flush())
		}
		return fmt.Errorf("%v has not split", tr.partitions())
	})
}

func (tr *trial) scatter() {
	tr.pauseBalancer(false)
	defer tr.pauseBalancer(true)
	tr.eventually(func() error {
		partitions := tr.partitions()
		if slices.ContainsFunc(partitions, func(p admin.Partition) bool { return p.Node != partitions[0].Node }) {
			return nil
		}
		return fmt.Errorf("%v are not scattered", partitions)
	})
}

func (tr *trial) joinHalves() {
	insist(tr.cluster, func(a *admin.Client, ctx context.Context) (struct{}, error) {
		if len(tr.partitions()) == 1 {
			return struct{}{}, nil
		}
		return tr.join("0")(a, ctx)
	})
}

func (c *cluster) segmentFiles() []string {
	files, err := filepath.Glob(filepath.Join(c.Segments(), objectstore.SegmentPrefix+"*"))
	testutil.Must(c.t, err)
	return files
}

// collect retires every segment by a merge, and waits until their files are gone.
func (tr *trial) collect() {
	retired := tr.segmentFiles()
	insist(tr.cluster, tr.compact())
	tr.awaitDeletion(retired)
	// The records go after the files.
	time.Sleep(100 * time.Millisecond)
}

func (c *cluster) awaitDeletion(files []string) {
	c.t.Helper()
	c.eventually(func() error {
		for _, file := range files {
			if _, err := os.Stat(file); err == nil {
				return fmt.Errorf("%s has not been collected", file)
			}
		}
		return nil
	})
}
