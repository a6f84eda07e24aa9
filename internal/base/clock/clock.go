// Package clock doubts a wall clock that has jumped, so that one which is briefly wrong destroys nothing.
//
// Beside the wall clock it keeps a steady time, which runs with the monotonic clock and takes up a jump
// only once that has lasted. The true time is taken to lie between the two.
package clock

import (
	"sync"
	"time"
)

const (
	// Tolerance is the largest jump that is believed at once.
	Tolerance = 2 * time.Minute
	// Probation is how long a larger jump must last to be believed.
	Probation = time.Hour
)

// Reading is one look at the clocks.
type Reading struct {
	Wall, Steady time.Time
}

// Earliest is a time that has surely come. Whatever destroys data for its age goes by it.
func (r Reading) Earliest() time.Time {
	if r.Wall.Sub(r.Steady) > Tolerance {
		return r.Steady
	}
	return r.Wall
}

// Latest is a time that has surely not passed. A record that is dated after it met a wrong clock.
func (r Reading) Latest() time.Time {
	if r.Steady.Sub(r.Wall) > Tolerance {
		return r.Steady
	}
	return r.Wall
}

// Doubt is how far the wall clock has jumped, or zero if it is believed.
func (r Reading) Doubt() time.Duration {
	if jump := r.Wall.Sub(r.Steady); jump.Abs() > Tolerance {
		return jump
	}
	return 0
}

// Guard watches one process's wall clock. It is safe for concurrent use, and a nil one doubts nothing.
type Guard struct {
	started time.Time

	mu sync.Mutex
	// believed and candidate are times of the start: the steady one, and the one that the wall clock has
	// implied since candidateSince.
	believed, candidate time.Time
	candidateSince      time.Duration
}

// NewGuard starts to watch. A start cannot tell time spent stopped from a jump, so it treats both alike:
// last is the steady time when the process last ran, or zero if it never has.
func NewGuard(last time.Time) *Guard {
	g := &Guard{started: time.Now(), believed: last}
	if last.IsZero() {
		g.believed = g.started.Round(0)
	}
	return g
}

// Read looks at the clocks. It must be called every so often, or a jump that comes and goes is not seen.
func (g *Guard) Read() Reading {
	now := time.Now()
	if g == nil {
		return Reading{now, now}
	}
	return g.observe(now.Round(0), now.Sub(g.started))
}

// Resume is for a process that learns late when it, or its federation, last ran. It can only add doubt.
func (g *Guard) Resume(last time.Time) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if !last.IsZero() && last.Before(g.believed) {
		g.believed = last
	}
}

func (g *Guard) observe(wall time.Time, running time.Duration) Reading {
	g.mu.Lock()
	defer g.mu.Unlock()
	implied := wall.Add(-running)
	if implied.Sub(g.candidate).Abs() > Tolerance {
		g.candidate, g.candidateSince = implied, running
	} else if running-g.candidateSince >= Probation {
		g.believed, g.candidate, g.candidateSince = implied, implied, running
	}
	return Reading{Wall: wall, Steady: g.believed.Add(running)}
}
