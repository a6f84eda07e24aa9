package policy

import (
	"cmp"
	"slices"

	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/sim/internal/world"
)

// bigdata's defaults.
const (
	firstJournal  = 10 << 20
	copyEntries   = 1000
	maxCopies     = 100
	buildThreads  = 3
	buildAbsorbs  = 20 << 20
	rampUpCount   = 20
	scatterFill   = 0.25
	moveFill      = 0.8
	shippedJoin   = 0.4
	mergeJournals = 3
	mergeSegments = 6
)

// bigdata models the data services of bigdata (later Blazegraph): the scheduler that it shipped with,
// or else the planner that its documentation describes.
type bigdata struct {
	w          *world.World
	documented bool
	services   map[*world.Service]*bigdataService
	balancer   bigdataBalancer
}

type bigdataService struct {
	*bigdata
	s *world.Service
	// pending counts the workers of the asynchronous phase, which holds up the next rollover.
	pending int
	// rolled is the time of the last rollover.
	rolled float64
	// occupied counts the steps that will go on with each partition, whether or not they claim it now.
	occupied map[*world.Part]int
}

// shard is a partition as the last rollover found it.
type shard struct {
	*world.Part
	// priority is for merging, and its inverse for building.
	priority           int
	mandatory, compact bool
	claimed            bool
}

func newBigdata(w *world.World, documented bool) world.Policy {
	b := &bigdata{w: w, documented: documented, services: map[*world.Service]*bigdataService{}}
	b.balancer.start(w)
	return b
}

func (b *bigdata) Open(s *world.Service) {
	if b.services[s] == nil {
		s.FullAt = min(0.9*firstJournal, float64(b.w.Scenario.JournalSize))
	}
	b.services[s] = &bigdataService{bigdata: b, s: s, occupied: map[*world.Part]int{}}
}

func (b *bigdata) Tick(s *world.Service) {
	b.balancer.observe(s)
	b.Full(s)
}

func (b *bigdata) Full(s *world.Service) {
	d := b.services[s]
	// bigdata never slows writers down. It has the journal on disk, and lets it grow.
	s.Held = s.Host.DiskFull()
	left := slices.ContainsFunc(s.Active, func(p *world.Part) bool { return p.Sealed > 0 }) && overdue(b.w, d.rolled)
	if d.pending == 0 && (s.Live >= s.FullAt || (s.Live > 0 && overdue(b.w, s.Oldest)) || left) {
		d.rollOver()
	}
}

// rollOver opens a new journal, copies the small buffers to it, and starts the asynchronous phase.
func (d *bigdataService) rollOver() {
	w, s := d.w, d.s
	d.rolled, s.Live, s.FullAt = w.Now, 0, float64(w.Scenario.JournalSize)
	var shards []*shard
	copies := 0
	for _, p := range s.Active {
		journals, buffer := 1+p.Sealed, w.Buffer(p, w.Now)
		one := &shard{Part: p, priority: 3*(journals-1) + len(p.View), compact: journals == 1 && len(p.View) == 1}
		one.mandatory = journals >= mergeJournals || len(p.View) >= mergeSegments
		switch entries := buffer.Stats.Values + buffer.Stats.Tombstones; {
		case one.mandatory || p.Sealed > 0:
		case entries == 0:
			continue
		case s.Live+buffer.Journal > s.FullAt/2:
			// Copies could fill a journal that is much smaller than bigdata's own.
		case entries <= copyEntries && copies < maxCopies && w.Now-w.Oldest(p) < float64(w.Scenario.MaxAge)/2:
			carry(w, p, buffer, &w.Written().Carried)
			copies++
			continue
		}
		p.Sealed++
		shards = append(shards, one)
	}
	if d.documented {
		d.chooseTasks(shards)
	} else {
		d.schedule(shards)
	}
}

// spawn adds a worker to the asynchronous phase.
func (d *bigdataService) spawn(work func(done func())) {
	d.pending++
	work(func() {
		if d.pending--; d.pending == 0 {
			d.s.After(0, func() { d.Full(d.s) })
		}
	})
}

// schedule puts each shard on the merge queue and the build queue. The first to reach it claims it.
func (d *bigdataService) schedule(shards []*shard) {
	merges := slices.DeleteFunc(slices.Clone(shards), func(one *shard) bool { return one.priority == 0 })
	slices.SortStableFunc(merges, func(a, b *shard) int { return cmp.Compare(b.priority, a.priority) })
	slices.SortStableFunc(shards, func(a, b *shard) int { return cmp.Compare(max(1, a.priority), max(1, b.priority)) })
	worker := func(queue []*shard, task func(*shard, func())) {
		d.spawn(func(done func()) {
			each(queue, func(one *shard, next func()) {
				if one.claimed {
					next()
					return
				}
				one.claimed = true
				task(one, next)
			}, done)
		})
	}
	worker(merges, func(one *shard, next func()) {
		if d.s.Live >= d.s.FullAt {
			// The merge is abandoned but keeps its claim, so the old journal stays in the view.
			next()
			return
		}
		d.merge(one.Part, &d.w.Written().Merges, func() { d.afterMerge(one.Part, next) })
	})
	for range buildThreads {
		worker(shards, func(one *shard, next func()) { d.build(one.Part, next) })
	}
}

// occupy keeps joins away from partitions until the function that it returns goes on to then.
func (d *bigdataService) occupy(then func(), parts ...*world.Part) func() {
	for _, p := range parts {
		d.occupied[p]++
	}
	return func() {
		for _, p := range parts {
			if d.occupied[p]--; d.occupied[p] == 0 {
				delete(d.occupied, p)
			}
		}
		then()
	}
}

// absorb writes a partition's old buffer and its newest segments as one segment.
func (d *bigdataService) absorb(p *world.Part, segments int, account *float64, done func()) {
	done = d.occupy(done, p)
	if p.Built < d.rolled {
		before := len(p.View)
		d.w.Build([]*world.Part{p}, d.rolled, nil, func() { segments += len(p.View) - before })
	}
	if p.Sealed = 0; segments == 0 {
		d.s.After(0, done)
		return
	}
	d.w.Merge(p, p.View[:segments], account, done)
}

func (d *bigdataService) merge(p *world.Part, account *float64, done func()) {
	d.absorb(p, len(p.View), account, done)
}

func (d *bigdataService) build(p *world.Part, done func()) {
	segments := 0
	for segments < len(p.View) && p.View[:segments+1].Stats().Bytes <= buildAbsorbs {
		segments++
	}
	d.absorb(p, segments, &d.w.Written().Builds, done)
}

// fill returns a partition's size over the target, which is lower while its table has few partitions.
func (d *bigdataService) fill(p *world.Part) float64 {
	return p.Bytes() / (float64(d.w.Scenario.PartitionSize) * min(1, float64(d.w.Partitions(p))/rampUpCount))
}

func (d *bigdataService) shouldScatter(p *world.Part) bool {
	return d.w.Partitions(p) == 1 && d.fill(p) >= scatterFill && len(d.w.Services) >= 2
}

// afterMerge is the only place where the shipped scheduler reshapes.
func (d *bigdataService) afterMerge(p *world.Part, done func()) {
	switch fill := d.fill(p); {
	case d.shouldScatter(p):
		d.scatter(p, done)
	case fill > 1:
		d.split(p, metadata.Split, d.w.Cuts(p.View, int(2*fill)), func([]*world.Part) { done() })
	case fill < shippedJoin && d.w.Scenario.BigdataJoins && p.Range.End != "":
		d.joinRight(p, done)
	case fill < moveFill && len(d.destinations()) > 0:
		d.move(p, d.destinations()[0], done)
	default:
		done()
	}
}

// destinations returns the services that this one should shed partitions to, if it should.
func (d *bigdataService) destinations() []*world.Service {
	if d.w.Index.Holdings(d.s.ID).Partitions < 2 {
		return nil
	}
	return d.balancer.destinations(d.s)
}
