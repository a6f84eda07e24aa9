package faults

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/spillway-db/spillway/internal/base/notify"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/internal/tools/launch"
)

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

// sweepCase is a mishap at one step of a task. Without a step, the task runs undisturbed.
type sweepCase struct {
	task   *task
	at     step
	mishap mishap
}

func (one sweepCase) String() string {
	return fmt.Sprintf("%s with %s %s (%d)", one.task.name, one.mishap, one.at.name, one.at.nth)
}

// trial is one run of a case, on three nodes that each have one part.
type trial struct {
	*table
	sweepCase
	source, target, leader *launch.Node

	stepping sync.Mutex
	taken    []step
	over     bool
	lastStep atomic.Int64
	stepped  notify.Broadcast
	// struck is closed once the mishap has happened.
	struck chan struct{}
}

// play returns the steps that the task took. If the case's is not among them, nothing happened to it.
func (c *cluster) play(one sweepCase) []step {
	c.t.Helper()
	leader := c.settle()
	tr := &trial{table: c.createTable(), sweepCase: one, leader: leader, source: c.others(leader)[0], target: c.others(leader)[1], struck: make(chan struct{})}
	defer func() {
		if c.t.Failed() {
			c.t.Logf("the trial was: %v, after %v", one, tr.taken)
		}
	}()
	insist(c, tr.move(middle, tr.source))
	one.task.prepare(tr)
	tr.lastStep.Store(tr.now())
	stop := tr.traffic(trickle, tr.paced(tr.contend), tr.paced(tr.extendBy(1)), tr.paced(tr.tally))
	done := make(chan struct{})
	var restart sync.WaitGroup
	restart.Go(func() { tr.recover(done) })
	c.watch(tr.see)
	func() {
		defer restart.Wait()
		defer close(done)
		defer tr.disarm()
		one.task.run(tr)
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

// paced keeps a client busy while the task is taking steps, and slows it through the long waits for a planner
// or an election. Requests in those waits would otherwise take most of a sweep's processor time.
func (tr *trial) paced(client turn) turn {
	const busyFor, slowPause = 4 * trickle, 12 * trickle
	return func(ctx context.Context, node *launch.Node) error {
		stepped, quiet := tr.stepped.Next(), tr.now()-tr.lastStep.Load() > int64(busyFor)
		if quiet && notify.Wait(ctx, stepped, slowPause) != nil {
			return nil //nolint:nilerr // The client is being stopped.
		}
		return client(ctx, node)
	}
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
	tr.lastStep.Store(tr.now())
	tr.stepped.Notify()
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

// cases runs a task undisturbed, and returns every mishap at every step that it took.
func (c *cluster) cases(task *task) (cases []sweepCase) {
	c.t.Helper()
	for _, at := range c.play(sweepCase{task: task}) {
		for _, m := range []mishap{failure, sourceCrash, targetCrash, leaderCrash, blackout} {
			// One deletion of many is like another.
			if (m != targetCrash || task.hasTarget) && (task.steps != collectionStep || at.nth <= 2) {
				cases = append(cases, sweepCase{task, at, m})
			}
		}
	}
	if len(cases) == 0 {
		c.t.Fatalf("the %s took no step", task.name)
	}
	return cases
}

func startStage(t *testing.T) *cluster {
	c := startCluster(t, 3)
	c.pauseBalancer(true)
	return c
}

// startSweep is startStage with logs that reuse their files.
func startSweep(t *testing.T) *cluster {
	c := newCluster(t, testutil.Seed(t))
	c.capLogFiles(smallLogFile)
	c.grow(3)
	c.pauseBalancer(true)
	return c
}

// TestMishapsDuringAMove plays a few of the cases that TestLongEveryStepOfEveryTask does.
func TestMishapsDuringAMove(t *testing.T) {
	t.Parallel()
	c := startSweep(t)
	cases := c.cases(&moveTask)
	for _, name := range []string{"after journal fence", "after segment upload", "answering index Commit", "before warming"} {
		if !slices.ContainsFunc(cases, func(one sweepCase) bool { return one.at.name == name }) {
			t.Errorf("the hooks did not report the step %q", name)
		}
	}
	for range 2 {
		c.play(cases[c.random.IntN(len(cases))])
	}
}
