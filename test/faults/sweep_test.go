package faults

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/storage/objectstore"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/internal/tools/launch"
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

// step is the nth time that a task takes a step of some name.
type step struct {
	name string
	nth  int
}

// mishap is what happens at a step.
type mishap string

const (
	failure     mishap = "a failure"
	sourceCrash mishap = "a crash of the source"
	targetCrash mishap = "a crash of the target"
	leaderCrash mishap = "a crash of the metadata leader"
	blackout    mishap = "a blackout"
)

// plot is a mishap at one step of a task. Without a step, the task runs undisturbed.
type plot struct {
	task   *task
	at     step
	mishap mishap
}

func (p plot) String() string {
	return fmt.Sprintf("%s with %s %s (%d)", p.task.name, p.mishap, p.at.name, p.at.nth)
}

// trial is one playing of a plot, on three nodes that each have one part.
type trial struct {
	*table
	plot
	source, target, leader *launch.Node

	stepping sync.Mutex
	taken    []step
	over     bool
	// struck is closed once the mishap has happened.
	struck chan struct{}
}

// play returns the steps that the task took. If the plot's is not among them, nothing happened to it.
func (c *cluster) play(p plot) []step {
	c.t.Helper()
	leader := c.settle()
	tr := &trial{table: c.createTable(), plot: p, leader: leader, source: c.others(leader)[0], target: c.others(leader)[1], struck: make(chan struct{})}
	defer func() {
		if c.t.Failed() {
			c.t.Logf("the trial was: %v, after %v", p, tr.taken)
		}
	}()
	insist(c, tr.move(middle, tr.source))
	p.task.prepare(tr)
	stop := tr.traffic(trickle, tr.contend, tr.extendBy(1))
	done := make(chan struct{})
	var restart sync.WaitGroup
	restart.Go(func() { tr.recover(done) })
	c.watch(tr.see)
	func() {
		defer restart.Wait()
		defer close(done)
		defer tr.disarm()
		p.task.run(tr)
	}()
	stop()
	c.revive()
	c.settle()
	tr.verify()
	// A claim or a fence that was left behind would keep this from ending.
	insist(c, tr.compact())
	tr.verify()
	tr.delete()
	return tr.taken
}

func (tr *trial) disarm() {
	tr.watch(nil)
	tr.stepping.Lock()
	defer tr.stepping.Unlock()
	tr.over = true
}

func (tr *trial) see(_, name string) (fail bool) {
	if !tr.task.steps.MatchString(name) {
		return false
	}
	tr.stepping.Lock()
	defer tr.stepping.Unlock()
	if tr.over || (len(tr.taken) == 0 && tr.task.first != "" && name != tr.task.first) {
		return false
	}
	next := step{name, 1}
	for slices.Contains(tr.taken, next) {
		next.nth++
	}
	tr.over = name == tr.task.last
	if tr.taken = append(tr.taken, next); next != tr.at {
		return false
	}
	defer close(tr.struck)
	tr.crash(tr.anyFate(), tr.victims()...)
	return tr.mishap == failure
}

func (tr *trial) victims() []*launch.Node {
	return map[mishap][]*launch.Node{sourceCrash: {tr.source}, targetCrash: {tr.target}, leaderCrash: {tr.leader}, blackout: tr.Nodes}[tr.mishap]
}

// recover starts the victims again: at once, or after the others have had time to take over.
func (tr *trial) recover(done <-chan struct{}) {
	select {
	case <-tr.struck:
	case <-done:
		return
	}
	if tr.mishap != blackout && tr.random.IntN(2) == 0 {
		select {
		case <-time.After(1500 * time.Millisecond):
		case <-done:
		}
	}
	tr.restart(tr.victims()...)
}

// plots rehearses a task, and returns every mishap at every step that it took.
func (c *cluster) plots(task *task) (plots []plot) {
	c.t.Helper()
	for _, at := range c.play(plot{task: task}) {
		for _, m := range []mishap{failure, sourceCrash, targetCrash, leaderCrash, blackout} {
			// One deletion of many is like another.
			if (m != targetCrash || task.hasTarget) && (task.steps != collectionStep || at.nth <= 2) {
				plots = append(plots, plot{task, at, m})
			}
		}
	}
	if len(plots) == 0 {
		c.t.Fatalf("the %s took no step", task.name)
	}
	return plots
}

func startStage(t *testing.T) *cluster {
	c := startCluster(t, 3)
	c.pauseBalancer(true)
	return c
}

// TestMishapsDuringAMove plays a few of the plots that TestLongEveryStepOfEveryTask does.
func TestMishapsDuringAMove(t *testing.T) {
	t.Parallel()
	c := startStage(t)
	plots := c.plots(&moveTask)
	for _, name := range []string{"after journal fence", "after segment upload", "answering index Commit", "before warming"} {
		if !slices.ContainsFunc(plots, func(p plot) bool { return p.at.name == name }) {
			t.Errorf("the hooks did not report the step %q", name)
		}
	}
	for range 2 {
		c.play(plots[c.random.IntN(len(plots))])
	}
}
