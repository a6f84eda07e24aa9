package policy

import (
	"slices"

	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/overflow"
	"github.com/spillway-db/spillway/sim/internal/rows"
	"github.com/spillway-db/spillway/sim/internal/world"
)

// These are the daemon's.
const (
	fenceBytes    = 256 << 10
	catchUpRounds = 4
	warmBytes     = 16 << 20
)

// run carries a task out in the same steps as the daemon.
func (m *manager) run(task *overflow.Task, done func()) {
	w := m.w
	switch task.Action {
	case metadata.Build:
		released := len(m.sealed)
		m.onLane(func(leave func()) { m.build(task, released, func() { leave(); done() }) })
	case metadata.Merge:
		w.Merge(w.Part(task.Partitions[0].ID), task.Layers, &w.Written().Merges, done)
	case metadata.Move:
		m.move(task, done)
	case metadata.Join:
		m.onLane(func(leave func()) { m.join(task, leave, done) })
	default:
		m.onLane(func(leave func()) { m.split(task, leave, done) })
	}
}

// build builds the chosen partitions, or those that have replaced them, and carries the rest forward.
func (m *manager) build(task *overflow.Task, released int, done func()) {
	w, through := m.w, m.sealed[released-1].through
	var chosen []*world.Part
	planned := task.Partitions
	for _, p := range m.s.Active {
		for len(planned) > 0 && planned[0].Range.Before(p.Range) {
			planned = planned[1:]
		}
		if len(planned) > 0 && planned[0].Range.Overlaps(p.Range) && p.Built < through {
			chosen = append(chosen, p)
		}
	}
	release := func() {
		for _, p := range m.s.Active {
			if buffer := w.Buffer(p, through); buffer.Journal > 0 {
				carry(w, p, buffer, &w.Written().Carried)
				w.Written().Snapshots += float64(buffer.Stats.Bytes)
			}
		}
		m.sealed = m.sealed[released:]
		done()
	}
	if len(chosen) == 0 {
		m.s.Work(0, 0, release)
		return
	}
	w.Build(chosen, through, &w.Written().Builds, release)
}

func (m *manager) buildIfOver(p *world.Part, through float64, bytes int64, done func(built bool)) {
	if m.w.Buffer(p, through).Stats.Bytes <= bytes {
		done(false)
		return
	}
	m.w.Build([]*world.Part{p}, through, &m.w.Written().Builds, func() { done(true) })
}

func (m *manager) split(task *overflow.Task, leave, done func()) {
	w, p, through := m.w, m.w.Part(task.Partitions[0].ID), m.sealedThrough()
	if task.Rows != nil {
		through = 0
	}
	m.buildIfOver(p, through, 0, func(bool) {
		var cuts []int64
		switch {
		case task.Over > 0 && p.Bytes() <= float64(task.Over):
			m.s.After(0, func() { leave(); done() })
			return
		case task.Rows != nil:
			for _, row := range task.Rows {
				cuts = append(cuts, rows.Number(p.Range.Table, row))
			}
		case task.Action == metadata.TailSplit:
			cuts = p.TailCut()
		default:
			cuts = w.Cuts(p.View, task.Pieces)
		}
		if len(cuts) == 0 {
			m.unsplittable[p.ID] = max(1, int64(p.Bytes()))
			m.s.After(0, func() { leave(); done() })
			return
		}
		attempt := w.Begin(task.Action, p)
		m.s.Work(0, 0, func() {
			pieces := attempt.Split(cuts, task.Cause, task.Destinations)
			m.rewrite(pieces, &w.Written().Splits, done)
			leave()
		})
	})
}

func (m *manager) join(task *overflow.Task, leave, done func()) {
	w := m.w
	pair := []*world.Part{w.Part(task.Partitions[0].ID), w.Part(task.Partitions[1].ID)}
	attempt := w.Begin(metadata.Join, pair...)
	w.Build(pair, w.Now, &w.Written().Builds, func() {
		m.rewrite([]*world.Part{attempt.Join()}, &w.Written().Joins, done)
		leave()
	})
}

func (m *manager) move(task *overflow.Task, done func()) {
	w, p, target := m.w, m.w.Part(task.Partitions[0].ID), m.w.Service(task.Target)
	start := func() {
		if w.Service(task.Target) == nil {
			done()
			return
		}
		attempt, warmed := w.BeginMove(p, target), min(warmBytes, p.Bytes())
		m.s.After(warmed/float64(w.Scenario.Hardware.NetworkSpeed), func() {
			m.onLane(func(leave func()) {
				m.catchUp(p, catchUpRounds, func() {
					attempt.Move(0, 1-warmed/max(1, p.Bytes()), func() { leave(); done() })
				})
			})
		})
	}
	if m.rewrites {
		rewrite(w, p, &w.Written().Moves, start)
		return
	}
	start()
}

func (m *manager) catchUp(p *world.Part, rounds int, done func()) {
	if rounds == 0 {
		done()
		return
	}
	m.buildIfOver(p, m.w.Now, fenceBytes, func(built bool) {
		if !built {
			rounds = 1
		}
		m.catchUp(p, rounds-1, done)
	})
}

// rewrite merges what a split or a join has made, in the variant that does without clipped views.
func (m *manager) rewrite(parts []*world.Part, account *float64, done func()) {
	if !m.rewrites {
		done()
		return
	}
	// The planner must leave them alone meanwhile.
	hold := &overflow.Task{Action: metadata.Split}
	for _, p := range parts {
		hold.Partitions = append(hold.Partitions, p.Partition)
	}
	m.running = append(m.running, hold)
	each(parts, func(p *world.Part, next func()) { rewrite(m.w, p, account, next) }, func() {
		m.running = slices.DeleteFunc(m.running, func(task *overflow.Task) bool { return task == hold })
		done()
	})
}
