package test

import (
	"testing"
	"time"

	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/testing/testutil"
)

func TestPausedLeaderServesNothingStale(t *testing.T) {
	t.Parallel()
	f := startThree(t)
	paused, survivor := f.Nodes[0], f.Nodes[1]
	tr, direct := f.newTraffic(), f.bare(paused)
	tr.mixed(survivor)
	tr.awaitProgress()
	testutil.Must(t, tr.counters[0].ask(patience(t), direct)())

	testutil.Must(t, paused.Pause())
	tr.awaitProgress()
	// These wait in the socket of a node that still believes it leads, and has missed increments.
	var checks []func() error
	for _, c := range tr.counters {
		checks = append(checks, c.ask(patience(t), direct))
	}
	testutil.Must(t, paused.Resume())
	for _, check := range checks {
		testutil.Must(t, check())
	}
	tr.mixed(paused)
	f.operate(survivor).awaitWhole(3)
	tr.awaitProgress()
	tr.verify(paused)
}

func TestDrainedNodeIsRemovedAndStops(t *testing.T) {
	t.Parallel()
	f := startThree(t)
	founder, survivor := f.Nodes[0], f.Nodes[1]
	tr := f.newTraffic()
	tr.mixed(survivor)
	f.add()
	f.operate(survivor).awaitWhole(4)

	f.run(survivor, "drain", founder.Name)
	if state := described(f.operate(survivor).status(), founder); state.State != admin.Drained || state.Partitions > 0 {
		t.Fatalf("after the drain, the node is %+v", state)
	}
	f.run(survivor, "remove", founder.Name)
	testutil.Eventually(t, limit, func() error { return expect(!founder.Running(), "the removed node is still running") })
	if err := founder.Wait(t.Context()); err != nil {
		t.Errorf("the removed node ended with %v, so a supervisor would restart it:\n%s", err, founder.LogTail())
	}
	f.operate(survivor).awaitWhole(3)
	tr.awaitProgress()
	tr.verify(f.Nodes[3])
}

func TestBalancerRunsAloneAndIsSucceeded(t *testing.T) {
	t.Parallel()
	f := startFederation(t, 1, "--roles", "data,metadata")
	data, op := f.Nodes[0], f.operate(f.Nodes[0])
	tr := f.newTraffic()
	tr.writes(data, 100, 20*time.Millisecond)
	for range 2 {
		balancer := f.add("--roles", "balancer")
		op.await(func(status admin.Status) error {
			load := described(status, data).Load
			reported := load.Writes > 0 && load.CPU > 0 && load.Memory > 0 && load.DiskFree > 0 && load.QueueSeconds > 0
			return expect(status.Balancer.Node == balancer.Name && reported, "the balancer is %+v, and has heard %+v", status.Balancer, load)
		})
		f.kill(balancer)
		tr.awaitRows(20)
	}
	tr.verify(data)
}
