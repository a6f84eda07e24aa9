package policy

import (
	"cmp"
	"slices"

	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/sim/internal/world"
)

// The documented planner's defaults.
const (
	documentedJoin    = 0.5
	movesPerOverflow  = 3
	movesPerTarget    = 2
	minHeat           = 0.1
	moveWholeFill     = 0.5
	tailFill          = 0.9
	tailShare         = 0.4
	mergesPerOverflow = 2
)

// chooseTasks gives each shard one action, and runs them all at once.
func (d *bigdataService) chooseTasks(shards []*shard) {
	w := d.w
	var tasks []func(done func())
	assign := func(one *shard, task func(p *world.Part, done func())) {
		one.claimed, tasks = true, append(tasks, func(done func()) { task(one.Part, done) })
	}
	unclaimed := func() []*shard {
		return slices.DeleteFunc(slices.Clone(shards), func(one *shard) bool { return one.claimed })
	}
	for _, one := range shards {
		if one.compact && d.shouldScatter(one.Part) {
			assign(one, d.scatter)
		} else if w.Scenario.BigdataJoins && d.fill(one.Part) < documentedJoin && one.Range.End != "" {
			assign(one, func(p *world.Part, done func()) { d.build(p, func() { d.joinRight(p, done) }) })
		}
	}
	d.chooseMoves(unclaimed(), assign)

	merge := func(p *world.Part, done func()) { d.merge(p, &w.Written().Merges, done) }
	merges := 0
	for _, one := range unclaimed() {
		switch fill := d.fill(one.Part); {
		case one.mandatory:
			assign(one, merge)
			merges++
		case fill > tailFill && one.Ascending() > tailShare:
			assign(one, func(p *world.Part, done func()) {
				cuts := w.Cuts(p.View, 100)
				d.split(p, metadata.TailSplit, cuts[max(0, len(cuts)-1):], func([]*world.Part) { done() })
			})
		case fill > 1 && one.compact:
			assign(one, func(p *world.Part, done func()) {
				d.split(p, metadata.Split, w.Cuts(p.View, int(2*fill)), func([]*world.Part) { done() })
			})
		case fill > 1:
			assign(one, d.build)
		}
	}
	rest := unclaimed()
	slices.SortStableFunc(rest, func(a, b *shard) int { return cmp.Compare(b.priority, a.priority) })
	for _, one := range rest {
		if merges++; merges <= mergesPerOverflow && one.priority > 0 {
			assign(one, merge)
		} else {
			assign(one, d.build)
		}
	}
	for _, task := range tasks {
		d.spawn(task)
	}
}

// chooseMoves sheds the shards that are hottest for their size, if the service is overloaded.
func (d *bigdataService) chooseMoves(shards []*shard, assign func(*shard, func(*world.Part, func()))) {
	targets := d.destinations()
	limit := min(movesPerOverflow, d.w.Index.Holdings(d.s.ID).Partitions-1, movesPerTarget*len(targets))
	slices.SortStableFunc(shards, func(a, b *shard) int { return cmp.Compare(a.Rates.Changes(), b.Rates.Changes()) })
	priority := map[*shard]float64{}
	var candidates []*shard
	for rank, one := range shards {
		if heat := float64(rank) / float64(len(shards)); heat >= minHeat && d.fill(one.Part) <= moveFill {
			candidates, priority[one] = append(candidates, one), heat/max(d.fill(one.Part), 1e-9)
		}
	}
	slices.SortStableFunc(candidates, func(a, b *shard) int { return cmp.Compare(priority[b], priority[a]) })
	for i, one := range candidates[:max(0, min(limit, len(candidates)))] {
		target := targets[i%len(targets)]
		assign(one, func(p *world.Part, done func()) {
			if d.fill(p) <= moveWholeFill {
				d.move(p, target, done)
				return
			}
			d.split(p, metadata.Split, d.w.Cuts(p.View, 2), func(pieces []*world.Part) {
				d.move(slices.MinFunc(pieces, func(a, b *world.Part) int { return cmp.Compare(a.Bytes(), b.Bytes()) }), target, done)
			})
		})
	}
}
