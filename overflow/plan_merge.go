package overflow

import (
	"cmp"
	"slices"

	"github.com/spillway-db/spillway/metadata"
)

const (
	// maxLayers and maxSlices make a merge mandatory. They bound a read that no rate foretold, and
	// the size of a partition's record.
	maxLayers = 16
	maxSlices = 128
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
	if pl.merges > maxMerges {
		return
	}
	leaving := pl.leaving()
	var due []merge
	for _, p := range pl.owned {
		if p.busy || pl.passedOver(p) || (pl.merges == maxMerges && mergeForBounds(p).of == nil) {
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
		if pl.merges < maxMerges || (m.mandatory && pl.merges == maxMerges) {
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
	best := pl.mergeWorthwhile(p)
	if m := mergeForBounds(p); m.of != nil && !pl.futile(m) {
		if best.from > 0 || best.to < m.to {
			best = m
		}
		best.mandatory, best.priority = true, m.priority
	}
	// Deletes can make the output far smaller than the inputs, and are how a full store is freed.
	if inputs := p.View[best.from:best.to]; pl.mergeLimit > 0 && len(inputs) > 0 {
		if stats := inputs.Stats(); stats.Bytes > pl.mergeLimit && stats.Tombstones == 0 {
			pl.no("the segment store has no room for a merge of %v", asBytes(stats.Bytes))
			return merge{}
		}
	}
	return best
}

// mergeForGain returns the longer of the merges for space and for reads. Merging into an older layer takes
// the newer ones along, so the longest run serves every purpose.
func (pl *planner) mergeForGain(p *owned) merge {
	best := pl.mergeForSpace(p)
	if m := pl.mergeForReads(p); m.to-m.from > best.to-best.from {
		best = m
	}
	return best
}

// mergeForBounds returns the mandatory merge: the fewest newest layers that bring the view well within
// bounds, and any more that are no larger than those together.
func mergeForBounds(p *owned) merge {
	count := sliceCount(p.View)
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
