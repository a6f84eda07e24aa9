package overflow

import (
	"math"
	"time"

	"github.com/spillway-db/spillway/partition"
)

const (
	// minPrice stands in for the reads of a partition that has none, as the price of a layer over
	// that of the bytes written meanwhile. It merges about five layers at a time.
	minPrice = 0.28
	// maxPrice keeps a burst of reads from having a partition rewritten at every build.
	maxPrice = 64
	// earlyWeight discounts what lies above a layer while that is not itself due for a merge. To wait
	// until it is saves one rewrite of it.
	earlyWeight = 0.6
)

// mergeForReads weighs what reads pay for each layer against what it costs to be rid of it.
//
// A schedule of merges is a binary tree over the builds: a step to the left writes a build's bytes
// once more, and a step to the right leaves one more layer under the reads of its time. With a price on
// each, the cheapest tree divides in the same proportion at every node, as a code with unequal letter
// costs does: a layer should absorb those above it once they are the share q of the whole, where
// ln q / ln(1-q) is the price of the reads over that of the writes. So a partition that is read hard is
// kept like a leveled tree, and one that is only written like a tiered one.
//
// Builds come whole, so near the leaves that proportion waits too long. There a merge is also due if
// the reads repay it before the next build.
func (pl *planner) mergeForReads(p *owned) merge {
	var best merge
	if len(p.View) < 2 {
		pl.no("it has one layer, with little in it to reclaim")
		return best
	}
	// A merge gains the most just after a build, so the clock stands still until the next is overdue.
	now, newest := pl.Now, pl.written(p.View[0])
	if now.Sub(newest) < 2*pl.config.MaxAge {
		now = newest
	}
	above, newer := extent(p.View[0]), float64(layerBytes(p.View[0]))
	// What has piled up on an old layer understates writes that have only just begun.
	writing := min(newer/pl.config.MaxAge.Seconds(), p.Load.WriteBytes)
	// rent is what reads will pay for a layer until the next build, if that takes as long as the last.
	var rent float64
	justBuilt := !pl.merged(p.View[0])
	if justBuilt {
		rent = min(maxPrice*newer, pl.config.ReadPrice*p.Load.Reads*min(newest.Sub(pl.written(p.View[1])), pl.config.MaxAge).Seconds())
	}
	for i := 1; i < len(p.View); i++ {
		layer := p.View[i]
		rows, bytes := extent(layer), float64(layerBytes(layer))
		// Layers that lie side by side, as those of ascending keys do, cost a read nothing.
		if overlap := covered(rows, above); overlap > 0 {
			age := max(now.Sub(pl.written(layer)), 0)
			rate := max(newer/max(age.Seconds(), 1e-3), writing, 1e-3)
			price := overlap * min(max(pl.config.ReadPrice*p.Load.Reads/rate, minPrice), maxPrice*max(1, float64(age)/float64(pl.config.MaxAge)))
			piled := newer
			if !justBuilt || max(best.to, 1) < i {
				piled *= earlyWeight
			}
			if overlap*rent >= newer+bytes || absorbs(bytes, piled, price) {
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

// absorbs reports whether a layer of so many bytes has the share q piled on it.
func absorbs(bytes, piled, price float64) bool {
	q := (piled + 1) / (piled + bytes + 2)
	return price*math.Log1p(-q) <= math.Log(q)
}

// written returns when a layer was made. One that came of a join goes by its first part.
func (pl *planner) written(layer partition.Layer) time.Time {
	if segment := pl.Index.Segment(layer[0].Segment); segment != nil {
		return time.UnixMicro(segment.Written)
	}
	return pl.Now
}

// merged reports whether a merge made a layer.
func (pl *planner) merged(layer partition.Layer) bool {
	segment := pl.Index.Segment(layer[0].Segment)
	return segment != nil && segment.Merged
}
