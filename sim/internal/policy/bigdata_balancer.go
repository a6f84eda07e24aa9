package policy

import (
	"cmp"
	"slices"

	"github.com/spillway-db/spillway/sim/internal/world"
)

// LoadBalancerService's defaults.
const (
	scorePeriod   = 60
	firstScore    = 120
	averagedOver  = 5
	defaultIOWait = 0.01
	moveCPU       = 0.7
	moveDiskFree  = 5 << 30
	utilizedShare = 0.2
)

// bigdataBalancer ranks the services by score, once a minute.
type bigdataBalancer struct {
	w        *world.World
	counters map[*world.Service]*counters
	// ranked is in order of ascending score.
	ranked []*world.Service
}

// counters has sums for each of the last few minutes, the current one first.
type counters [averagedOver]struct{ cpu, queueing, samples float64 }

func (c *counters) mean() (cpu, queueing float64) {
	var samples float64
	for _, minute := range c {
		cpu, queueing, samples = cpu+minute.cpu, queueing+minute.queueing, samples+minute.samples
	}
	return cpu / max(1, samples), queueing / max(1, samples)
}

func (b *bigdataBalancer) start(w *world.World) {
	b.w, b.counters = w, map[*world.Service]*counters{}
	w.Every(firstScore, scorePeriod, b.score)
}

func (b *bigdataBalancer) observe(s *world.Service) {
	if b.counters[s] == nil {
		b.counters[s] = new(counters)
	}
	minute := &b.counters[s][0]
	minute.cpu += s.Host.CPU()
	minute.queueing += 1000 * s.Host.QueueDelay()
	minute.samples++
}

// penalty is 10 if value is under the first limit, and 2 if it is under the second.
func penalty(value, severe, mild float64) float64 {
	switch {
	case value < severe:
		return 10
	case value < mild:
		return 2
	}
	return 1
}

func (b *bigdataBalancer) score() {
	b.ranked = slices.DeleteFunc(slices.Clone(b.w.Services), func(s *world.Service) bool { return b.counters[s] == nil })
	scores := make(map[*world.Service]float64, len(b.ranked))
	var hosts float64
	for _, s := range b.ranked {
		cpu, _ := b.counters[s].mean()
		scores[s] = (1 + 100*defaultIOWait) / (2 - cpu) * penalty(s.Host.DiskFree()/float64(b.w.Scenario.Hardware.DiskSize), 0.05, 0.1)
		hosts += scores[s]
	}
	for _, s := range b.ranked {
		c := b.counters[s]
		_, queueing := c.mean()
		// The data directory and the temporary one are on the same disk.
		disk := penalty(s.Host.DiskFree(), 1<<30, 10<<30)
		scores[s] = (queueing + 1) * (scores[s]/hosts + 1) * disk * disk
		copy(c[1:], c[:])
		c[0] = counters{}[0]
	}
	slices.SortStableFunc(b.ranked, func(x, y *world.Service) int { return cmp.Compare(scores[x], scores[y]) })
}

// destinations returns the under-utilized services, lowest score first, if s is highly utilized and
// short of CPU or disk.
func (b *bigdataBalancer) destinations(s *world.Service) []*world.Service {
	if b.counters[s] == nil {
		return nil
	}
	if cpu, _ := b.counters[s].mean(); cpu < moveCPU && s.Host.DiskFree() >= moveDiskFree {
		return nil
	}
	rank, n := slices.Index(b.ranked, s), float64(len(b.ranked))
	if rank < 1 || (rank < len(b.ranked)-1 && float64(rank)/n <= 1-utilizedShare) {
		return nil
	}
	under := 1
	for under < rank && float64(under)/n < utilizedShare {
		under++
	}
	return b.ranked[:under]
}
