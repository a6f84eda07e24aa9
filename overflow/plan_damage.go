package overflow

import (
	"slices"

	"github.com/spillway-db/spillway/partition"
)

// remnant is a slice that a merge had to leave because of a hole in the segment cause. Merging it again
// would gain nothing, for as long as that stays damaged.
type remnant struct {
	slice partition.Slice
	cause partition.SegmentID
}

type remnants []remnant

// has also knows a remnant that a split or a drop has since clipped.
func (r remnants) has(slice partition.Slice) bool {
	return slices.ContainsFunc(r, func(left remnant) bool {
		return left.slice.Segment == slice.Segment && left.slice.Range.Covers(slice.Range)
	})
}

// sift returns a view without the remnants, and the place that each of its layers had. Both are nil if
// there were none.
func (r remnants) sift(view partition.View) (sound partition.View, places []int) {
	if len(r) == 0 || !slices.ContainsFunc(view, func(layer partition.Layer) bool { return slices.ContainsFunc(layer, r.has) }) {
		return nil, nil
	}
	places = []int{}
	for at, layer := range view {
		if rest := slices.DeleteFunc(slices.Clone(layer), r.has); len(rest) > 0 {
			sound, places = append(sound, rest), append(places, at)
		}
	}
	return sound, places
}

// measurable returns a view without the damaged slices among the remnants.
func (r remnants) measurable(view partition.View) partition.View {
	damaged := slices.DeleteFunc(slices.Clone(r), func(left remnant) bool { return left.slice.Segment != left.cause })
	if sound, places := damaged.sift(view); places != nil {
		return sound
	}
	return view
}

// mergeWorthwhile returns the merge that space or reads most call for. Remnants have no say in that, but
// go along with the layers around them.
func (pl *planner) mergeWorthwhile(p *owned) merge {
	sound, places := pl.remnants.sift(p.View)
	if places == nil {
		return pl.mergeForGain(p)
	}
	if len(sound) == 0 {
		pl.no("damage keeps its layers apart")
		return merge{}
	}
	judged, record := *p, *p.Partition
	record.View = sound
	judged.Partition, judged.bytes = &record, storedBytes(&record)
	m := pl.mergeForGain(&judged)
	if m.of == nil {
		return m
	}
	places[0] = 0
	m.of, m.from, m.to = p, places[m.from], append(places, len(p.View))[m.to]
	return m
}

// futile reports whether a mandatory merge would only make the same remnants again.
func (pl *planner) futile(m merge) bool {
	sound, places := pl.remnants.sift(m.of.View[m.from:m.to])
	return places != nil && len(sound) < 2
}
