// Package policy holds the policies that the simulator compares: Spillway's own planner and balancer,
// and models of bigdata's and HBase's.
package policy

import (
	"github.com/spillway-db/spillway/overflow"
	"github.com/spillway-db/spillway/sim/internal/world"
)

// Names returns the policies, Spillway's first. The second is Spillway's, but made to rewrite what it
// splits, joins and moves, as the baselines must.
func Names() []string {
	return []string{"spillway", "spillway-rewrite", "bigdata", "bigdata-documented", "hbase"}
}

// Named returns what starts a policy, or nil.
func Named(name string) func(*world.World) world.Policy {
	return map[string]func(*world.World) world.Policy{
		"spillway":           func(w *world.World) world.Policy { return newSpillway(w, false) },
		"spillway-rewrite":   func(w *world.World) world.Policy { return newSpillway(w, true) },
		"bigdata":            func(w *world.World) world.Policy { return newBigdata(w, false) },
		"bigdata-documented": func(w *world.World) world.Policy { return newBigdata(w, true) },
		"hbase":              newHBase,
	}[name]
}

// Every policy stops writers when its journals hold this many times their size, as the daemon does.
const stopAt = 3

// overdue applies the daemon's limit on the age of a write, which every policy is held to.
func overdue(w *world.World, oldest float64) bool {
	return overflow.Overdue(world.Time(oldest), world.Time(w.Now), overflow.Config{MaxAge: w.Scenario.MaxAge.Duration()})
}

// carry copies a buffer into the live journal.
func carry(w *world.World, p *world.Part, buffer world.Buffer, account *float64) {
	s, oldest := p.Service, w.Oldest(p)
	if s.Live == 0 || oldest < s.Oldest {
		s.Oldest = oldest
	}
	s.Live += buffer.Journal
	*account += float64(buffer.Stats.Bytes)
}

// each calls step for one item after another, and then done.
func each[T any](items []T, step func(item T, next func()), done func()) {
	if len(items) == 0 {
		done()
		return
	}
	step(items[0], func() { each(items[1:], step, done) })
}

// rewrite merges all of a partition, if it has anything stored.
func rewrite(w *world.World, p *world.Part, account *float64, done func()) {
	if len(p.View) == 0 {
		done()
		return
	}
	w.Merge(p, p.View, account, done)
}
