package overflow

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

const (
	// maxLayers and maxSlices make a merge mandatory. They bound a read that no rate foretold, and
	// the size of a partition's record.
	maxLayers = 16
	maxSlices = 128
	// minPrice stands in for the reads of a partition that has none, as the price of a layer over
	// that of the bytes written meanwhile. It merges about five layers at a time.
	minPrice = 0.14
	// maxPrice keeps a burst of reads from having a partition rewritten at every build.
	maxPrice = 64
)

// merge is a run of layers that is worth merging. The zero merge is none.
type merge struct {
	of       *owned
	from, to int
	// priority is the gain over the cost, so at least 1. A mandatory merge goes before all others.
	priority  float64
	mandatory bool
	// The reason is put into words only for the merges that run.
	format  string
	figures []figure
}

func (pl *planner) mergeTask(m merge) *Task {
	if m.of == nil {
		return nil
	}
	return &Task{Action: metadata.Merge, Layers: m.of.View[m.from:m.to], Reason: phrase(m.format, m.figures...)}
}

// planMerges starts the mandatory merges, then the best of the others, as far as the budget goes.
func (pl *planner) planMerges() {
	budget := max(1, pl.config.Merges)
	if pl.merges > budget {
		return
	}
	leaving := pl.leaving()
	var due []merge
	for _, p := range pl.owned {
		if p.busy || pl.passedOver(p) || (pl.merges == budget && mergeForBounds(p).of == nil) {
			continue
		}
		if m := pl.merge(p); m.of != nil && (m.mandatory || !leaving) {
			due = append(due, m)
		}
	}
	slices.SortStableFunc(due, func(a, b merge) int {
		if a.mandatory != b.mandatory {
			if a.mandatory {
				return -1
			}
			return 1
		}
		return cmp.Compare(b.priority, a.priority)
	})
	for _, m := range due {
		if pl.merges < budget || (m.mandatory && pl.merges == budget) {
			pl.start(pl.mergeTask(m), m.of)
		}
	}
}

// merge returns the merge that a partition most needs.
func (pl *planner) merge(p *owned) merge {
	if len(p.View) == 0 {
		pl.no("it has no stored data")
		return merge{}
	}
	// Merging into an older layer takes the newer ones along, so the longest run serves every purpose.
	best := pl.mergeForSpace(p)
	if m := pl.mergeForReads(p); m.to-m.from > best.to-best.from {
		best = m
	}
	if m := mergeForBounds(p); m.of != nil {
		if best.from > 0 || best.to < m.to {
			best = m
		}
		best.mandatory, best.priority = true, m.priority
	}
	// Deletes can make the output far smaller than the inputs, and are how a full store is freed.
	if inputs := p.View[best.from:best.to]; pl.MergeLimit > 0 && len(inputs) > 0 {
		if stats := inputs.Stats(); stats.Bytes > pl.MergeLimit && stats.Tombstones == 0 {
			pl.no("the segment store has no room for a merge of %v", asBytes(stats.Bytes))
			return merge{}
		}
	}
	return best
}

// mergeForBounds returns the mandatory merge: the fewest newest layers that bring the view well within
// bounds, and any more that are no larger than those together.
func mergeForBounds(p *owned) merge {
	count := 0
	for _, layer := range p.View {
		count += len(layer)
	}
	if len(p.View) <= maxLayers && count <= maxSlices {
		return merge{}
	}
	m := merge{of: p, priority: float64(len(p.View)), format: "mandatory: it has %v layers of %v slices, and may have %v of %v",
		figures: []figure{asCount(len(p.View)), asCount(count), asCount(maxLayers), asCount(maxSlices)}}
	for bytes := int64(0); m.to < len(p.View); m.to++ {
		next := layerBytes(p.View[m.to])
		if len(p.View)-m.to < maxLayers*3/4 && count < maxSlices*3/4 && next > bytes {
			break
		}
		bytes, count = bytes+next, count-len(p.View[m.to])
	}
	return m
}

// mergeForReads weighs what reads pay for each layer against what it costs to be rid of it.
//
// A schedule of merges is a binary tree over the builds: a step to the left writes a build's bytes
// once more, and a step to the right leaves one more layer under the reads of its time. With a price on
// each, the cheapest tree divides in the same proportion at every node, as a code with unequal letter
// costs does: a layer should absorb those above it once they are the share q of the whole, where
// ln q / ln(1-q) is the price of the reads over that of the writes. So a partition that is read hard is
// kept like a leveled tree, and one that is only written like a tiered one.
func (pl *planner) mergeForReads(p *owned) merge {
	var best merge
	if len(p.View) < 2 {
		pl.no("it has one layer, with little in it to reclaim")
		return best
	}
	// A merge gains the most just after a build, so the clock stands still until the next is overdue.
	now := pl.Now
	if newest := pl.written(p.View[0]); now.Sub(newest) < 2*pl.config.MaxAge {
		now = newest
	}
	above, newer := extent(p.View[0]), float64(layerBytes(p.View[0]))
	// What has piled up on an old layer understates writes that have only just begun.
	writing := min(newer/pl.config.MaxAge.Seconds(), p.Load.WriteBytes)
	for i := 1; i < len(p.View); i++ {
		layer := p.View[i]
		rows, bytes := extent(layer), float64(layerBytes(layer))
		// Layers that lie side by side, as those of ascending keys do, cost a read nothing.
		if overlap := covered(rows, above); overlap > 0 {
			age := max(now.Sub(pl.written(layer)), 0)
			rate := max(newer/max(age.Seconds(), 1e-3), writing, 1e-3)
			price := overlap * min(max(pl.config.ReadPrice*p.Load.Reads/rate, minPrice), maxPrice*max(1, float64(age)/float64(pl.config.MaxAge)))
			q := (newer + 1) / (newer + bytes + 2)
			if gain := price * math.Log1p(-q) / math.Log(q); gain >= 1 {
				best = merge{of: p, to: i + 1, priority: 1 + p.Load.Reads*float64(i)*pl.config.ReadPrice*pl.config.MaxAge.Seconds()/(newer+bytes+1)}
				best.format = "%v layers overlap under %v of reads, and %v has piled up on %v"
				best.figures = []figure{asCount(i + 1), asRate(p.Load.Reads), asBytes(newer), asBytes(bytes)}
			}
		}
		above, newer = hull(above, rows), newer+bytes
	}
	if best.of == nil {
		pl.no("%v of reads over %v layers do not repay rewriting any of its %v", asRate(p.Load.Reads), asCount(len(p.View)), asBytes(p.bytes))
	}
	return best
}

// written returns when a layer was made. One that came of a join goes by its first part.
func (pl *planner) written(layer partition.Layer) time.Time {
	if segment := pl.Index.Segment(layer[0].Segment); segment != nil {
		return time.UnixMicro(segment.Written)
	}
	return pl.Now
}
