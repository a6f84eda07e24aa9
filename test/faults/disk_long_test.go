//go:build long

package faults

import (
	"fmt"
	"sync"
	"testing"

	"github.com/spillway-db/spillway/internal/testing/inject"
	"github.com/spillway-db/spillway/internal/testing/testutil"
)

func TestLongPowerLossAtEverySync(t *testing.T) {
	t.Parallel()
	seed := testutil.Seed(t)
	syncs := live(t, seed, outage{})
	t.Logf("a life has %d syncs", syncs)
	var running sync.WaitGroup
	for _, fails := range []bool{false, true} {
		running.Go(func() {
			for o := (outage{1, fails}); o.nth <= syncs; o.nth++ {
				t.Run(fmt.Sprint(o), func(t *testing.T) { live(t, seed+uint64(o.nth), o) })
			}
		})
	}
	running.Wait()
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
