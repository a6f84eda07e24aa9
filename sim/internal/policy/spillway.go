package policy

import (
	"time"

	"github.com/spillway-db/spillway/loadbalancer"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/overflow"
	"github.com/spillway-db/spillway/sim/internal/world"
)

// spillway calls the daemon's planner and balancer. What it adds is a model of overflow.Manager.
type spillway struct {
	w        *world.World
	rewrites bool
	config   overflow.Config
	balancer *loadbalancer.Balancer
	managers map[*world.Service]*manager
	// round has the managers that are about to plan.
	round []*manager
}

// manager runs one data service's tasks.
type manager struct {
	*spillway
	s       *world.Service
	running []*overflow.Task
	// lane has the steps that are waiting for it. The first is running.
	lane []func(leave func())
	// sealed has the generations that no build has released, oldest first.
	sealed       []generation
	advice       loadbalancer.Advice
	unsplittable map[metadata.PartitionID]int64
	// review is when the next plan takes in the idle partitions.
	review float64
	// woken says that it is in the next round of plans, and reportDue that it reports after that.
	woken, reportDue bool
	activity         map[metadata.PartitionID]overflow.Activity
}

type generation struct{ through, bytes float64 }

func newSpillway(w *world.World, rewrites bool) world.Policy {
	balancer := loadbalancer.New(max(loadbalancer.ReportInterval, w.Scenario.Tick.Duration()))
	return &spillway{w: w, rewrites: rewrites, config: w.Scenario.Planner(), balancer: balancer, managers: map[*world.Service]*manager{}}
}

func (sp *spillway) Open(s *world.Service) {
	m := &manager{
		spillway: sp, s: s, review: sp.w.Now + sp.w.Random.Float64()*float64(sp.w.Scenario.Review),
		unsplittable: map[metadata.PartitionID]int64{}, activity: map[metadata.PartitionID]overflow.Activity{},
	}
	if last := sp.managers[s]; last != nil {
		m.sealed = last.sealed
	}
	sp.managers[s], s.FullAt = m, float64(sp.config.JournalSize)
}

func (sp *spillway) Full(s *world.Service) {
	m := sp.managers[s]
	m.overflow()
	m.wake()
}

func (sp *spillway) Tick(s *world.Service) {
	sp.managers[s].reportDue = true
	sp.Full(s)
}

// overflow seals the journal if that is due, and holds writers back or lets them go on.
func (m *manager) overflow() {
	w, s := m.w, m.s
	var held float64
	for _, g := range m.sealed {
		held += g.bytes
	}
	full := s.Live >= s.FullAt && held+s.FullAt < stopAt*s.FullAt
	if full || (len(m.sealed) == 0 && s.Live > 0 && overdue(w, s.Oldest)) {
		m.sealed, held, s.Live = append(m.sealed, generation{w.Now, s.Live}), held+s.Live, 0
	}
	s.Sealed, s.Held = len(m.sealed), held+s.Live >= stopAt*s.FullAt || s.Host.DiskFull()
}

// report adds the host's figures to a summary, and sends it to the balancer.
func (m *manager) report(report loadbalancer.Report) {
	w, s := m.w, m.s
	report.CPU, report.QueueDelay = s.Host.CPU(), time.Duration(s.Host.QueueDelay()*float64(time.Second))
	report.DiskFree, report.DiskTotal, report.LowDisk = int64(s.Host.DiskFree()), int64(w.Scenario.Hardware.DiskSize), s.Host.LowDisk()
	w.After(float64(w.Scenario.ReportDelay), func() {
		m.advice = m.balancer.Advise(w.Index, report, world.Time(w.Now))
		if len(m.advice.Orders) > 0 {
			m.wake()
		}
	})
	w.RetireIfEmpty(s)
}

// snapshot returns what the planner sees. Medians cost the simulator a search each, so they are looked
// for only where they can matter.
func (m *manager) snapshot() overflow.Snapshot {
	w, withMedians := m.w, m.reportDue || len(m.advice.Orders) > 0
	snapshot := overflow.Snapshot{
		Now: world.Time(w.Now), Index: w.Index, Service: m.s.ID, Sealed: len(m.sealed) > 0,
		Activity: m.activity, Advice: m.advice, ActiveOnly: w.Now < m.review,
	}
	if !snapshot.ActiveOnly {
		m.review = w.Now + float64(w.Scenario.Review)
	}
	for _, task := range m.running {
		snapshot.Running = append(snapshot.Running, *task)
	}
	clear(m.activity)
	for _, p := range m.s.Active {
		activity := overflow.Activity{Load: w.Load(p), Ascending: p.Ascending(), Unsplittable: m.unsplittable[p.ID]}
		// Under a quarter of the share, a partition is only ever split to fill an order.
		if cost := activity.Load.Cost(); withMedians && cost > 0 && (cost > m.advice.Share/4 || len(m.advice.Orders) > 0) {
			if activity.Median = w.Median(p); m.advice.Goal == loadbalancer.EvenLoad {
				activity.Samples = w.Samples(p)
			}
		}
		if snapshot.Sealed {
			if activity.Sealed = w.Buffer(p, m.sealedThrough()).Stats.Bytes; activity.Sealed > 0 {
				activity.Oldest = world.Time(w.Oldest(p))
			}
		}
		m.activity[p.ID] = activity
	}
	return snapshot
}

func (m *manager) sealedThrough() float64 {
	if len(m.sealed) == 0 {
		return 0
	}
	return m.sealed[len(m.sealed)-1].through
}

// onLane runs step when those before it have left.
func (m *manager) onLane(step func(leave func())) {
	var leave func()
	leave = func() {
		if m.lane = m.lane[1:]; len(m.lane) > 0 {
			m.lane[0](leave)
		}
	}
	if m.lane = append(m.lane, step); len(m.lane) == 1 {
		step(leave)
	}
}
