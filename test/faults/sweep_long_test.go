//go:build long

package faults

import (
	"flag"
	"fmt"
	"regexp"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
)

var (
	casePattern = flag.String("cases", "", "run only the cases of the task sweep whose descriptions match this")
	// A trial mostly waits for elections, so several federations share a core.
	stages = flag.Int("stages", 8, "how many federations run cases of the task sweep at once")
)

func TestLongEveryStepOfEveryTask(t *testing.T) {
	var cases []sweepCase
	t.Run("rehearsal", func(t *testing.T) {
		c := startSweep(t)
		for i := range tasks {
			cases = append(cases, c.cases(&tasks[i])...)
		}
		t.Logf("the whole sweep has %d cases", len(cases))
		wanted := regexp.MustCompile(*casePattern)
		cases = slices.DeleteFunc(cases, func(one sweepCase) bool { return !wanted.MatchString(one.String()) })
		c.random.Shuffle(len(cases), func(i, j int) { cases[i], cases[j] = cases[j], cases[i] })
	})
	var (
		next, missed, reuses atomic.Int64
		running              sync.WaitGroup
	)
	for stage := range *stages {
		running.Go(func() {
			t.Run(fmt.Sprint("stage ", stage), func(t *testing.T) {
				c := startSweep(t)
				for at := int(next.Add(1)) - 1; at < len(cases); at = int(next.Add(1)) - 1 {
					// The planner has a will of its own, so a task does not always take the same steps.
					one, reached := cases[at], false
					for try := 0; try < 2 && !reached; try++ {
						reached = slices.Contains(c.play(one), one.at)
					}
					if !reached {
						t.Logf("never reached: %v", one)
						missed.Add(1)
					}
				}
				// Every table has been deleted, so any file that stays has leaked.
				c.awaitDeletion(c.segmentFiles())
				reuses.Add(c.reuses.Load())
			})
		})
	}
	running.Wait()
	t.Logf("%d cases, of which %d were not reached; %d log files reused", len(cases), missed.Load(), reuses.Load())
	if *casePattern == "" && reuses.Load() == 0 {
		t.Error("no log file was reused")
	}
	if int(missed.Load()) > len(cases)/10 {
		t.Error("too many steps were not reached")
	}
}
