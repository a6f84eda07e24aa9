package faults

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/spillway-db/spillway/internal/testing/inject"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/internal/tools/launch"
)

// refusalTime is how long a request that ought to be held back is given to get through.
const refusalTime = 500 * time.Millisecond

// scenario is a course of events that a safeguard exists for.
type scenario struct {
	safeguard inject.Safeguard
	nodes     int
	play      func(tb *table, without inject.Safeguard)
	// want is what the checkers must find without the safeguard.
	want []error
}

var scenarios = []scenario{
	{inject.Fence, 3, writeDuringHandOver, []error{errNotLinearizable, errLostRow}},
	{inject.LeadershipCheck, 3, readFromDeposedLeader, []error{errNotLinearizable}},
	{inject.LogSync, 3, writeBeforeBlackout, []error{errNotLinearizable, errLostRow}},
	{inject.DataSync, 1, writeToReusedFileBeforeBlackout, []error{errNotLinearizable, errLostRow}},
	{inject.DirectorySync, 1, writeToReusedFileBeforeBlackout, []error{errNotLinearizable, errLostRow}},
	{inject.Deduplication, 1, retryAfterLostAnswer, []error{errNotLinearizable}},
	{inject.UnknownStatus, 1, giveUpAfterLostAnswer, []error{errNotLinearizable, errRefusedRow}},
}

// TestCheckersMissEachSafeguard plays each scenario twice. The verdict must be good with the safeguard and
// bad without it, or else a good verdict elsewhere would mean nothing.
func TestCheckersMissEachSafeguard(t *testing.T) {
	t.Parallel()
	for _, s := range scenarios {
		t.Run(string(s.safeguard), func(t *testing.T) {
			t.Parallel()
			c := s.start(t)
			if err := s.verdict(c, ""); err != nil {
				t.Fatalf("with the %s: %v", s.safeguard, err)
			}
			if s.nodes == 1 {
				testutil.Must(t, c.Nodes[0].Kill())
				testutil.Must(t, s.missed(s.start(t)))
				return
			}
			// On a busy machine the harmful request may not get through in time.
			c.eventually(func() error { return s.missed(c) })
		})
	}
}

func (s scenario) start(t *testing.T) *cluster {
	// No journal overflows by itself.
	c := newCluster(t, testutil.Seed(t), "--journal-size", "4MiB", "--partition-size", "4MiB")
	c.capLogFiles(logFileOfOneLoad)
	c.grow(s.nodes)
	c.pauseBalancer(true)
	return c
}

func (s scenario) verdict(c *cluster, without inject.Safeguard) error {
	c.settle()
	tb := c.createTable()
	s.play(tb, without)
	c.remove("")
	return tb.verdict()
}

// missed fails unless the checkers miss the safeguard.
func (s scenario) missed(c *cluster) error {
	verdict := s.verdict(c, s.safeguard)
	if slices.ContainsFunc(s.want, func(want error) bool { return !errors.Is(verdict, want) }) {
		return fmt.Errorf("without the %s, the checkers should find %q, and found: %w", s.safeguard, s.want, cmp.Or(verdict, errors.New("nothing")))
	}
	return nil
}

// attempt makes requests that may well be held back. The checkers judge what became of them.
func (tb *table) attempt(node *launch.Node, requests ...turn) {
	var attempts sync.WaitGroup
	ctx, cancel := context.WithTimeout(tb.t.Context(), refusalTime)
	defer cancel()
	for _, request := range requests {
		attempts.Go(func() { _ = tb.excuse(request(ctx, node)) }) // excuse has noted any error that matters.
	}
	attempts.Wait()
}

func (tb *table) request(kind kind, value string) turn {
	return func(ctx context.Context, node *launch.Node) error {
		return tb.perform(ctx, node, input{kind: kind, value: value})
	}
}

func (tb *table) mustPut(node *launch.Node, value string) {
	tb.t.Helper()
	tb.eventually(func() error { return tb.request(put, value)(tb.patience(), node) })
}

// writeDuringHandOver writes after a move has stored its last cells, and before it commits.
func writeDuringHandOver(tb *table, without inject.Safeguard) {
	source, target := tb.Nodes[0], tb.Nodes[1]
	insist(tb.cluster, tb.move("0", source))
	tb.remove(without)
	tb.mustPut(source, "old")
	tb.watch(func(node, step string) bool {
		if node == source.Name && step == "before index Commit" {
			tb.attempt(source, tb.request(put, "new"), tb.extendBy(1))
		}
		return false
	})
	defer tb.watch(nil)
	insist(tb.cluster, tb.move("0", target))
}

// readFromDeposedLeader cuts off a leader whose disk hangs, which keeps raft from stepping down.
func readFromDeposedLeader(tb *table, without inject.Safeguard) {
	deposed := tb.others(tb.settle())[0]
	insist(tb.cluster, tb.move("0", deposed))
	tb.remove(without)
	tb.mustPut(deposed, "old")

	hung, freed := make(chan struct{}), make(chan struct{})
	defer close(freed)
	hang := sync.OnceFunc(func() { close(hung) })
	tb.watch(func(node, step string) bool {
		if node == deposed.Name && inject.IsLogSync(step) && journalStep.MatchString(step) {
			hang()
			<-freed
		}
		return false
	})
	defer tb.watch(nil)
	tb.attempt(deposed, tb.extendBy(1))
	select {
	case <-hung:
	case <-tb.patience().Done():
		tb.t.Fatal("the write never reached the disk")
	}
	out, in := tb.routes(deposed)
	tb.sever(append(out, in...)...)
	defer tb.heal()
	tb.mustPut(tb.others(deposed)[0], "new")
	tb.attempt(deposed, tb.request(get, ""))
}

func writeBeforeBlackout(tb *table, without inject.Safeguard) {
	tb.mustPut(tb.anyNode(), "old")
	tb.removeSync(without)
	tb.writeAndCutPower()
}

// removeSync also keeps from the store how far the logs get without the sync. A node would otherwise find
// that its log had gone back in time, and refuse to serve what the checkers are meant to catch.
func (tb *table) removeSync(without inject.Safeguard) {
	if without != "" {
		tb.watch(func(_, step string) bool { return step == "before object upload" })
	}
	tb.remove(without)
}

func (tb *table) writeAndCutPower() {
	tb.mustPut(tb.anyNode(), "new")
	tb.load(1)
	tb.crash(keepNone, tb.Nodes...)
	tb.remove("")
	tb.watch(nil)
	tb.revive()
}

// writeToReusedFileBeforeBlackout needs both kinds of sync. raft-wal syncs the files that it creates, and
// their names, but a reused file is left to Spillway.
func writeToReusedFileBeforeBlackout(tb *table, without inject.Safeguard) {
	tb.shedLogFile(func() bool { return false })
	tb.removeSync(without)
	tb.load(oneLoad)
	tb.writeAndCutPower()
	if tb.reuses.Load() == 0 {
		tb.t.Fatal("no log file was reused")
	}
}

// retryAfterLostAnswer has the router send an increment again that has been applied.
func retryAfterLostAnswer(tb *table, without inject.Safeguard) {
	node := tb.Nodes[0]
	tb.mustPut(node, "old")
	tb.remove(without)
	var answers atomic.Int64
	tb.watch(func(_, step string) bool { return step == inject.AnswerStep && answers.Add(1) == 1 })
	defer tb.watch(nil)
	if err := tb.request(increment, "")(tb.patience(), node); err != nil || answers.Load() != 2 {
		tb.t.Fatalf("the increment was answered %d times, want twice: %v", answers.Load(), err)
	}
}

// giveUpAfterLostAnswer has the router run out of time for writes that have been applied.
func giveUpAfterLostAnswer(tb *table, without inject.Safeguard) {
	node := tb.Nodes[0]
	tb.mustPut(node, "old")
	tb.remove(without)
	tb.hurry(node.Name, time.Nanosecond)
	defer tb.hurry(node.Name, 0)
	tb.watch(func(_, step string) bool { return step == inject.AnswerStep })
	defer tb.watch(nil)
	for _, write := range []turn{tb.request(put, "new"), tb.extendBy(1)} {
		if write(tb.patience(), node) == nil {
			tb.t.Fatal("a write was acknowledged although every answer was lost")
		}
	}
}
