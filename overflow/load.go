package overflow

import (
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/loadbalancer"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

const (
	// keptSamples recent rows locate the middle of a partition's load. One request in sampleEvery
	// replaces one.
	keptSamples = 64
	sampleEvery = 8
	// idleRate is the requests a second below which a partition's meter is dropped.
	idleRate = 0.001
)

// meter turns requests into decayed rates for each partition.
type meter struct {
	mu     sync.Mutex
	gauges map[metadata.PartitionID]*gauge
	folded time.Time
}

type gauge struct {
	rows    partition.Range
	rates   rates
	counts  rates
	samples []string
}

type rates struct {
	loadbalancer.Load
	// appended counts the written rows beyond all stored ones, out of the compared.
	appended, compared float64
}

// plus returns r with weight times other added.
func (r rates) plus(other rates, weight float64) rates {
	r.Reads += weight * other.Reads
	r.ReadBytes += weight * other.ReadBytes
	r.Writes += weight * other.Writes
	r.WriteBytes += weight * other.WriteBytes
	r.appended += weight * other.appended
	r.compared += weight * other.compared
	return r
}

func newMeter(now time.Time) *meter {
	return &meter{gauges: make(map[metadata.PartitionID]*gauge), folded: now}
}

func (m *meter) gaugeFor(p *metadata.Partition) *gauge {
	g := m.gauges[p.ID]
	if g == nil {
		g = &gauge{rows: p.Range}
		m.gauges[p.ID] = g
	}
	return g
}

func (g *gauge) wantsSample() bool {
	return len(g.samples) < keptSamples || rand.N(sampleEvery) == 0
}

func (g *gauge) sample(row string) {
	if len(g.samples) < keptSamples {
		g.samples = append(g.samples, row)
		return
	}
	g.samples[rand.N(keptSamples)] = row
}

func (m *meter) wrote(index *metadata.State, table cell.TableID, batch cell.Batch) {
	m.mu.Lock()
	defer m.mu.Unlock()
	var (
		g      *gauge
		stored string
	)
	for key, changes := range batch.Rows {
		row := string(key)
		if g == nil || !g.rows.Contains(row) {
			p := index.Locate(table, row)
			if p == nil {
				return
			}
			g, stored = m.gaugeFor(p), storedEnd(p.View)
		}
		g.counts.Writes++
		g.counts.WriteBytes += float64(len(row) + len(changes))
		if stored != "" {
			g.counts.compared++
			if row >= stored {
				g.counts.appended++
			}
		}
		if g.wantsSample() {
			g.sample(row)
		}
	}
}

// storedEnd returns a row past all those in the view, or nothing if it is empty.
func storedEnd(view partition.View) string {
	var end string
	for _, layer := range view {
		end = max(end, layer[len(layer)-1].Range.End)
	}
	return end
}

func (m *meter) read(p *metadata.Partition, row string, work partition.Work) {
	m.mu.Lock()
	defer m.mu.Unlock()
	g := m.gaugeFor(p)
	g.counts.Reads += float64(max(work.Rows, 1))
	g.counts.ReadBytes += float64(work.Bytes)
	if g.wantsSample() {
		g.sample(row)
	}
}

// activity folds the counts into the rates, and returns them for the partitions that service owns.
func (m *meter) activity(index *metadata.State, service metadata.ServiceID, now time.Time) map[metadata.PartitionID]Activity {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.fold(now)
	for id, g := range m.gauges {
		if p := index.Partition(id); p == nil {
			m.bequeath(g, index)
			delete(m.gauges, id)
		}
	}
	activity := make(map[metadata.PartitionID]Activity, len(m.gauges))
	for id, g := range m.gauges {
		if index.Partition(id).Owner != service || g.rates.Reads+g.rates.Writes+g.counts.Reads+g.counts.Writes < idleRate {
			delete(m.gauges, id)
			continue
		}
		one := Activity{Load: g.rates.Load, Median: g.median()}
		if one.Median != "" {
			// Finding the median has sorted them.
			one.Samples = slices.Clone(g.samples)
		}
		if g.rates.compared > 0 {
			one.Ascending = g.rates.appended / g.rates.compared
		}
		activity[id] = one
	}
	return activity
}

func (m *meter) fold(now time.Time) {
	elapsed := now.Sub(m.folded).Seconds()
	if elapsed <= 0 {
		return
	}
	kept := math.Exp2(-elapsed / loadbalancer.HalfLife.Seconds())
	for _, g := range m.gauges {
		g.rates, g.counts = rates{}.plus(g.rates, kept).plus(g.counts, (1-kept)/elapsed), rates{}
	}
	m.folded = now
}

// bequeath shares a split or joined partition's load among its successors, as its samples fall.
func (m *meter) bequeath(old *gauge, index *metadata.State) {
	for _, row := range old.samples {
		if heir := index.Locate(old.rows.Table, row); heir != nil {
			g := m.gaugeFor(heir)
			g.rates = g.rates.plus(old.rates, 1/float64(len(old.samples)))
			g.sample(row)
		}
	}
}

// median returns the row nearest the middle that leaves at least a quarter of the load on each side.
func (g *gauge) median() string {
	if len(g.samples) < keptSamples/2 {
		return ""
	}
	slices.Sort(g.samples)
	middle := len(g.samples) / 2
	for offset := range len(g.samples) / 4 {
		for _, at := range [...]int{middle - offset, middle + offset} {
			if g.samples[at-1] != g.samples[at] {
				return g.samples[at]
			}
		}
	}
	return ""
}
