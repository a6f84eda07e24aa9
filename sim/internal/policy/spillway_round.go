package policy

import (
	"runtime"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/spillway-db/spillway/loadbalancer"
	"github.com/spillway-db/spillway/overflow"
)

const (
	// roundTicks is the part of a tick for which a round gathers the managers that want to plan.
	roundTicks = 0.01
	// plansPerCore is the fewest plans that repay waking another core.
	plansPerCore = 4
)

// turn is one manager's part in a round.
type turn struct {
	*manager
	seen    overflow.Snapshot
	tasks   []overflow.Task
	summary loadbalancer.Report
}

// wake has the manager plan shortly, once for all that happens meanwhile.
func (m *manager) wake() {
	if m.woken {
		return
	}
	if m.woken, m.round = true, append(m.round, m); len(m.round) == 1 {
		m.w.After(roundTicks*float64(m.w.Scenario.Tick), m.playRound)
	}
}

// playRound has the woken managers plan from one revision of the index. Plans are pure, so they are
// made on all cores, and the order in which they are carried out does not depend on that.
func (sp *spillway) playRound() {
	turns := make([]turn, 0, len(sp.round))
	for _, m := range sp.round {
		if m.woken = false; m.s.Up() && sp.managers[m.s] == m {
			m.s.Advance()
			m.overflow()
			turns = append(turns, turn{manager: m, seen: m.snapshot()})
		}
	}
	sp.round = sp.round[:0]

	var next atomic.Int64
	plan := func() {
		for i := next.Add(1) - 1; i < int64(len(turns)); i = next.Add(1) - 1 {
			t := &turns[i]
			if t.tasks = overflow.Plan(t.seen, sp.config); t.reportDue {
				t.summary = overflow.Summarize(t.seen)
			}
		}
	}
	var others sync.WaitGroup
	for range min(runtime.GOMAXPROCS(0), len(turns)/plansPerCore) - 1 {
		others.Go(plan)
	}
	plan()
	others.Wait()

	for i := range turns {
		turns[i].carryOut()
	}
}

func (t *turn) carryOut() {
	m := t.manager
	for _, task := range t.tasks {
		m.running = append(m.running, &task)
		m.run(&task, func() {
			m.running = slices.DeleteFunc(m.running, func(other *overflow.Task) bool { return other == &task })
			m.wake()
		})
	}
	if m.reportDue {
		m.reportDue = false
		m.report(t.summary)
	}
}
