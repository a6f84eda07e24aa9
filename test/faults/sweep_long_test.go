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
	plotPattern = flag.String("plots", "", "play only the plots whose descriptions match this")
	// A trial mostly waits for elections, so several federations share a core.
	stages = flag.Int("stages", 8, "how many federations play plots at once")
)

func TestLongEveryStepOfEveryTask(t *testing.T) {
	var plots []plot
	t.Run("rehearsal", func(t *testing.T) {
		c := startStage(t)
		for i := range tasks {
			plots = append(plots, c.plots(&tasks[i])...)
		}
		wanted := regexp.MustCompile(*plotPattern)
		plots = slices.DeleteFunc(plots, func(p plot) bool { return !wanted.MatchString(p.String()) })
		c.random.Shuffle(len(plots), func(i, j int) { plots[i], plots[j] = plots[j], plots[i] })
	})
	var (
		next, missed atomic.Int64
		running      sync.WaitGroup
	)
	for stage := range *stages {
		running.Go(func() {
			t.Run(fmt.Sprint("stage ", stage), func(t *testing.T) {
				c := startStage(t)
				for at := int(next.Add(1)) - 1; at < len(plots); at = int(next.Add(1)) - 1 {
					// The planner has a will of its own, so a task does not always take the same steps.
					p, reached := plots[at], false
					for try := 0; try < 2 && !reached; try++ {
						reached = slices.Contains(c.play(p), p.at)
					}
					if !reached {
						t.Logf("never reached: %v", p)
						missed.Add(1)
					}
				}
				// Every table has been deleted, so any file that stays has leaked.
				c.awaitDeletion(c.segmentFiles())
			})
		})
	}
	running.Wait()
	t.Logf("%d plots, of which %d were not reached", len(plots), missed.Load())
	if int(missed.Load()) > len(plots)/10 {
		t.Error("too many steps were not reached")
	}
}
