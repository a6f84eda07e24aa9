package clock

import (
	"testing"
	"time"
)

func TestAJumpIsBelievedOnlyOnceItHasLasted(t *testing.T) {
	const year = 365 * 24 * time.Hour
	start := time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)
	// Each step gives the wall clock's error, and those of the bounds.
	type step struct{ running, wall, earliest, latest time.Duration }
	for name, steps := range map[string][]step{
		"a small step":    {{0, 0, 0, 0}, {time.Minute, time.Minute, time.Minute, time.Minute}},
		"briefly ahead":   {{0, 0, 0, 0}, {Probation, year, 0, year}, {2*Probation - 1, year, 0, year}, {2 * Probation, 0, 0, 0}},
		"briefly behind":  {{0, 0, 0, 0}, {time.Minute, -year, -year, 0}, {2 * time.Minute, 0, 0, 0}},
		"set for good":    {{0, 0, 0, 0}, {time.Minute, year, 0, year}, {time.Minute + Probation, year, year, year}},
		"ahead at a boot": {{0, year, 0, year}, {time.Minute, 0, 0, 0}, {2 * Probation, 0, 0, 0}},
		"ahead twice":     {{0, year, 0, year}, {Probation / 2, 0, 0, 0}, {Probation, year, 0, year}},
		"creeping": {
			{0, 0, 0, 0}, {time.Second, Tolerance, Tolerance, Tolerance}, {2 * time.Second, 2 * Tolerance, 0, 2 * Tolerance},
		},
	} {
		guard := NewGuard(start)
		for _, s := range steps {
			truth := start.Add(s.running)
			reading := guard.observe(truth.Add(s.wall), s.running)
			if earliest, latest := reading.Earliest().Sub(truth), reading.Latest().Sub(truth); earliest != s.earliest || latest != s.latest {
				t.Errorf("%s, after %v: the bounds are off by %v and %v, want %v and %v", name, s.running, earliest, latest, s.earliest, s.latest)
			}
		}
	}
}

func TestANewProcessGoesOnFromTheLastKnownTime(t *testing.T) {
	guard := NewGuard(time.Time{})
	if doubt := guard.Read().Doubt(); doubt != 0 {
		t.Fatalf("with nothing to go by, the clock is doubted by %v", doubt)
	}
	guard.Resume(time.Now().Add(-24 * time.Hour))
	guard.Resume(time.Now().Add(24 * time.Hour))
	if doubt := guard.Read().Doubt(); doubt.Round(time.Hour) != 24*time.Hour {
		t.Fatalf("after a day's gap, the clock is doubted by %v", doubt)
	}
}
