package overflow

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/spillway-db/spillway/internal/testing/testutil"
)

func TestTasksShareAQuarterOfTheCores(t *testing.T) {
	for _, c := range []struct {
		tasks, cores int
		want         time.Duration
	}{{1, 1, 3 * timeSlice}, {1, 2, timeSlice}, {3, 2, 5 * timeSlice}, {1, 4, 0}, {3, 16, 0}} {
		if got := max(0, rest(c.tasks, c.cores)); got != c.want {
			t.Errorf("%d tasks on %d cores rest for %v, want %v", c.tasks, c.cores, got, c.want)
		}
	}
}

func TestPacerRestsOnlyWhenThatHelps(t *testing.T) {
	for _, c := range []struct {
		serving, urgent bool
		age             time.Duration
		rests           bool
	}{{true, false, 0, true}, {false, false, 0, false}, {true, true, 0, false}, {true, false, longestPaced, false}} {
		synctest.Test(t, func(t *testing.T) {
			var shared pacing
			shared.serving.Store(c.serving)
			// Enough tasks for any number of cores.
			shared.copying.Store(1 << 12)
			pace := shared.start(func() bool { return c.urgent })
			defer pace.stop()
			time.Sleep(c.age)
			began := time.Now()
			testutil.Must(t, pace.copied(t.Context(), bytesPerCheck))
			time.Sleep(timeSlice)
			testutil.Must(t, pace.copied(t.Context(), bytesPerCheck))
			if rested := time.Since(began) > timeSlice; rested != c.rests {
				t.Errorf("with %+v, a time slice and its rest took %v", c, time.Since(began))
			}
			ctx, cancel := context.WithCancel(t.Context())
			cancel()
			time.Sleep(timeSlice)
			if err := pace.copied(ctx, bytesPerCheck); !errors.Is(err, context.Canceled) {
				t.Errorf("a cancelled task got %v", err)
			}
		})
	}
}
