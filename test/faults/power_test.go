package faults

import (
	"context"
	"errors"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/spillway-db/spillway/internal/base/notify"
	"github.com/spillway-db/spillway/internal/testing/inject"
	"github.com/spillway-db/spillway/internal/testing/testutil"
)

// outage interrupts a lone node at its nth sync. If the sync fails, the power goes at the end instead.
type outage struct {
	nth   int64
	fails bool
}

const (
	// A load of oneLoad rows fills a log's file of this size, and leaves it small enough to be reused.
	oneLoad          = 600
	logFileOfOneLoad = 512 << 10
)

// shedLogFile fills a file of a lone node's log, and waits until that is trimmed and kept for reuse, unless
// the node has been disturbed.
func (tb *table) shedLogFile(disturbed func() bool) {
	node := tb.Nodes[0]
	tb.load(oneLoad)
	// A snapshot leaves the last few entries in the log.
	for range 2 {
		tb.mustPut(node, tb.anyKey())
	}
	insist(tb.cluster, tb.flush())
	tb.eventually(func() error {
		spares, err := filepath.Glob(filepath.Join(dataDir(node), "journals/*/*.wal.tmp"))
		if err == nil && len(spares) == 0 && !disturbed() {
			err = errors.New("no log file has been kept for reuse")
		}
		return err
	})
}

// live takes a lone node from its founding through writes, a full log file, a build, a snapshot, a reused
// log file and a merge, and returns how many syncs that took. With no other copy, every sync has to be in
// its place.
func live(t *testing.T, seed uint64, o outage) int64 {
	c := newCluster(t, seed, "--partition-size", "4MiB")
	c.capLogFiles(logFileOfOneLoad)
	node := c.define()
	var syncs atomic.Int64
	c.watch(func(_, step string) bool {
		if !strings.HasPrefix(step, inject.SyncStep) || syncs.Add(1) != o.nth {
			return false
		}
		t.Logf("%+v is at %s", o, step)
		if !o.fails {
			c.crash(c.anyFate(), node)
		}
		return o.fails
	})
	testutil.Must(t, node.Start())
	supervising, stop := context.WithCancel(t.Context())
	var supervisor sync.WaitGroup
	defer supervisor.Wait()
	defer stop()
	supervisor.Go(func() {
		for notify.Wait(supervising, nil, 10*time.Millisecond) == nil {
			if !node.Running() {
				c.restart(node)
				return
			}
		}
	})

	tb := c.createTable()
	disturbed := func() bool { return o.nth > 0 && syncs.Load() >= o.nth }
	tb.shedLogFile(disturbed)
	tb.load(oneLoad)
	tb.mustPut(node, tb.anyKey())
	insist(c, tb.compact())
	tb.mustPut(node, tb.anyKey())
	if c.reuses.Load() == 0 && !disturbed() {
		t.Error("no log file was reused")
	}
	c.watch(nil)
	stop()
	supervisor.Wait()
	taken := syncs.Load()
	c.crash(keepNone, node)
	c.revive()
	tb.verify()
	return taken
}

// TestPowerLossAtASync plays a few of the outages that TestLongPowerLossAtEverySync does.
func TestPowerLossAtASync(t *testing.T) {
	t.Parallel()
	seed := testutil.Seed(t)
	syncs, random := live(t, seed, outage{}), newRandom(seed)
	// The first sync is of the data directory's own name, which the next start finds already made.
	for _, o := range []outage{{1, true}, {1 + random.Int64N(syncs), random.IntN(2) == 0}} {
		live(t, seed, o)
	}
}
