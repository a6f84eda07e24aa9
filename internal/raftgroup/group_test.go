package raftgroup

import (
	"slices"
	"testing"

	"github.com/spillway-db/spillway/internal/testutil"
)

func TestLoneVoterKeepsItsEntriesAcrossRestarts(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 1, 0)
	for round := range 6 {
		leader := c.write("entry", 40, 500)
		if round%2 == 1 {
			testutil.Must(t, leader.TakeSnapshot(t.Context()))
			c.write("after", round-1, 1)
		}
		want := leader.list.all()
		c.stop("n0")
		c.start("n0")
		if got := c.converge(); !slices.Equal(got, want) {
			t.Fatalf("round %d: %d items came back, of %d", round, len(got), len(want))
		}
	}
}

func TestFollowerTakesOverAndTheOldLeaderCatchesUpBySnapshot(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3, 0)
	old := c.write("before", 10, 1)
	c.stop(old.node)
	c.write("during", 200, 500)
	c.write("last", 1, 1)
	c.converge()
	for _, m := range c.members {
		testutil.Must(t, m.TakeSnapshot(t.Context()))
	}
	// The leader still holds the append that it was retrying, so start it afresh.
	c.onLeader(func(m *member) error { return m.Transfer(t.Context(), "") })
	back := c.start(old.node)
	if items := c.converge(); len(items) < 211 {
		t.Fatalf("only %d items survived", len(items))
	}
	if back.list.restoreCount() == 0 {
		t.Fatal("the old leader caught up without a snapshot")
	}
}
