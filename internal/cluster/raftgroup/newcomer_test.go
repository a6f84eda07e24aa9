package raftgroup

import (
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/spillway-db/spillway/internal/testing/testutil"
)

func TestReplicaThatReturnsEmptyGivesNoStaleMemberAMajority(t *testing.T) {
	c, ctx := newCluster(t, 3, 1), t.Context()
	leader := c.write("old", 1, 1)
	c.converge()
	returning, stale, spare := c.followers(leader)[0].node, c.followers(leader)[1], c.IDs[3]
	c.Isolate(stale.node)
	c.start(spare)
	testutil.Must(t, errors.Join(leader.AddLearner(ctx, spare), leader.CaughtUp(ctx, spare), leader.Promote(ctx, spare), leader.Remove(ctx, returning)))
	c.stop(returning)
	_, err := leader.Propose([]byte("acknowledged")).Wait()
	testutil.Must(t, errors.Join(err, Destroy(c.path(returning)), Prepare(c.path(returning), leader.Committed())))

	c.Cut(stale.node, leader.node)
	c.Cut(stale.node, spare)
	c.Mend(stale.node, returning)
	c.start(returning)
	// Each new term is an election that the stale member stood in and lost.
	before := stale.raft.CurrentTerm()
	testutil.Eventually(t, patience, func() error {
		if stale.raft.State() == raft.Leader {
			t.Fatal("a member without the acknowledged write was elected")
		}
		if term := stale.raft.CurrentTerm(); term < before+2 {
			return fmt.Errorf("still in term %d", term)
		}
		return nil
	})

	c.Heal()
	testutil.Eventually(t, patience, func() error {
		current := c.leader()
		return errors.Join(current.AddLearner(ctx, returning), current.CaughtUp(ctx, returning), current.Promote(ctx, returning), current.Transfer(ctx, returning))
	})
	if items := c.members[returning].list.all(); !slices.Contains(items, "acknowledged") {
		t.Fatalf("the replica came back with %q", items)
	}
}

func TestLeaderWhoseDiskHangsIsReplaced(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3, 0)
	leader := c.write("old", 1, 1)
	followers, freed := c.followers(leader), make(chan struct{})
	defer close(freed)
	leader.disk.beforeSync.Store(new(func() error { <-freed; return nil }))
	leader.Propose([]byte("stuck"))
	testutil.Eventually(t, patience, func() error {
		if !slices.ContainsFunc(followers, func(m *member) bool { return m.raft.State() == raft.Leader }) {
			return errors.New("no follower leads")
		}
		return nil
	})
}

func TestVoterThatMissedAPromotionStillElectsThePromoted(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 2, 1)
	c.start("n2")
	c.onLeader(func(m *member) error { return m.AddLearner(t.Context(), "n2") })
	leader := c.write("before", 1, 1)
	c.converge()
	laggard := c.IDs[1-slices.Index(c.IDs, leader.node)]
	c.Cut(leader.node, laggard)
	testutil.Must(t, leader.Promote(t.Context(), "n2"))
	c.stop(leader.node)
	if successor := c.write("after", 1, 1); successor.node != "n2" {
		t.Fatalf("%s leads without the promotion", successor.node)
	}
}
