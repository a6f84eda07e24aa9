package faults

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/spillway-db/spillway/internal/testing/inject"
	"github.com/spillway-db/spillway/internal/tools/launch"
)

// refusalTime is how long a request that ought to be held back is given to get through.
const refusalTime = 500 * time.Millisecond

// TestCheckersMissEachSafeguard plays a scenario that a safeguard exists for. The verdict must be good
// with it and bad without it, or else a good verdict elsewhere would mean nothing.
func TestCheckersMissEachSafeguard(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 3)
	c.pauseBalancer(true)
	for _, test := range []struct {
		safeguard inject.Safeguard
		scenario  func(*table, inject.Safeguard)
		want      []error
	}{
		{inject.Fence, writeDuringHandOver, []error{errNotLinearizable, errLostRow}},
		{inject.LeadershipCheck, readFromDeposedLeader, []error{errNotLinearizable}},
		// This comes last, since it may cost the federation more than the table.
		{inject.LogSync, writeBeforeBlackout, []error{errNotLinearizable, errLostRow}},
	} {
		play := func(without inject.Safeguard) error {
			c.settle()
			tb := c.createTable()
			test.scenario(tb, without)
			c.remove("")
			return tb.verdict()
		}
		if err := play(""); err != nil {
			t.Fatalf("with the %s: %v", test.safeguard, err)
		}
		// On a busy machine the harmful request may not get through in time.
		c.eventually(func() error {
			verdict := play(test.safeguard)
			if slices.ContainsFunc(test.want, func(want error) bool { return !errors.Is(verdict, want) }) {
				return fmt.Errorf("without the %s, the checkers should find %q, and found: %w", test.safeguard, test.want, cmp.Or(verdict, errors.New("nothing")))
			}
			return nil
		})
	}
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
	tb.remove(without)
	tb.mustPut(tb.anyNode(), "new")
	tb.load(1)
	tb.crash(keepNone, tb.Nodes...)
	tb.remove("")
	tb.revive()
}
