//go:build long

package faults

import (
	"fmt"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/spillway-db/spillway/internal/testing/inject"
	"github.com/spillway-db/spillway/internal/testing/testutil"
)

func TestLongPowerLossAtEverySync(t *testing.T) {
	t.Parallel()
	seed := testutil.Seed(t)
	syncs := live(t, seed, outage{})
	t.Logf("a life has %d syncs", syncs)
	// A life waits for its disk and its planner about as long as it computes.
	const livesAtOnce = 4
	var running errgroup.Group
	running.SetLimit(livesAtOnce)
	for nth := int64(1); nth <= syncs; nth++ {
		for _, o := range []outage{{nth, false}, {nth, true}} {
			running.Go(func() error {
				t.Run(fmt.Sprint(o), func(t *testing.T) { live(t, seed+uint64(nth), o) })
				return nil
			})
		}
	}
	testutil.Must(t, running.Wait())
}

func TestLongEveryFileOfAReplicaIsRebuilt(t *testing.T) {
	t.Parallel()
	c := startStage(t)
	for _, pattern := range replicaFiles {
		t.Log(pattern)
		rebuild(c, pattern)
	}
}

func TestLongLeaderWhoseDiskHangsIsReplaced(t *testing.T) {
	t.Parallel()
	c := startStage(t)
	tb, victim := c.createTable(), c.others(c.settle())[0]
	insist(c, tb.move("0", victim))
	tb.mustPut(victim, "old")
	c.watch(func(node, step string) bool {
		if node == victim.Name && inject.IsLogSync(step) {
			<-t.Context().Done()
		}
		return false
	})
	tb.mustPut(c.others(victim)[0], "new")
	c.watch(nil)
	c.crash(keepNone, victim)
	c.revive()
	tb.verify()
}
