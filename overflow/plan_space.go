package overflow

import (
	"cmp"
	"slices"
	"time"

	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

const (
	// restingSpace is the most that a partition may take up, over the least that can be live in it,
	// once its writes have stopped. Until then merges for reads reclaim much for free, so only what is
	// surely dead counts, against busySpace.
	restingSpace = 1.4
	busySpace    = 2.5
	// pinnedRatio is how many dead bytes a layer must keep alive for each of its own to be rewritten alone.
	pinnedRatio = 4
	// segmentSlack is how much of a segment may lie under no slice without being dead: its index,
	// filter and footer.
	segmentSlack = 16 << 10
	// expiredShare is the part of a partition that must have expired. Any less waits for as long
	// again as the rule keeps values.
	expiredShare = 0.25
)

// waste is an estimate, in bytes, of what a full merge of a partition would reclaim.
type waste struct {
	// pinned lies outside every view, in segments that the partition helps to keep alive.
	pinned float64
	// deleted is tombstones and what they hide. shadowed may have been overwritten, or may not.
	deleted, shadowed float64
	expired           float64
	// lingering says that something expired long ago, and outdated that the GC rules have changed.
	lingering, outdated bool

	// worst is the layer that pins the most for its size, at worstRatio.
	worst      int
	worstRatio float64
	// newest is when the latest of its segments was written.
	newest int64
}

// mergeForSpace returns the merge that reclaims deleted, overwritten, expired or clipped data. None
// of its reasons holds for a merge's own output, so it cannot loop.
func (pl *planner) mergeForSpace(p *owned) merge {
	w := pl.weigh(p)
	stored := max(1, float64(p.bytes))
	resting := !buffered(p) && pl.Now.UnixMicro()-w.newest >= 2*pl.config.MaxAge.Microseconds()
	m := merge{of: p, to: len(p.View), priority: 1 + (w.pinned+w.deleted+w.expired)/stored}
	switch footprint := stored + w.pinned; {
	case w.deleted > 0 && stored > busySpace*(stored-w.deleted):
		m.format, m.figures = "deletes hide about %v of its %v", []figure{asPercent(w.deleted / stored), asBytes(stored)}
	case w.expired >= expiredShare*stored || w.lingering:
		m.format, m.figures = "about %v of its %v is past the age that GC rules keep", []figure{asBytes(w.expired), asBytes(stored)}
	case w.outdated:
		m.format, m.figures = "its %v was stored before a family was dropped or its GC rule changed", []figure{asBytes(stored)}
	case resting && w.worstRatio >= pinnedRatio:
		m.from, m.to = w.worst, w.worst+1
		bytes := float64(layerBytes(p.View[w.worst]))
		m.format, m.figures = "a layer of %v keeps %v of dead segments alive", []figure{asBytes(bytes), asBytes(bytes * w.worstRatio)}
	case footprint > busySpace*(stored-w.deleted):
		m.format, m.figures = "it takes up %v of segments for about %v of live data", []figure{asBytes(footprint), asBytes(stored - w.deleted)}
	case resting && footprint > restingSpace*(stored-w.deleted-w.shadowed):
		m.format, m.figures = "it is at rest, and of the %v that it takes up as little as %v may be live", []figure{asBytes(footprint), asBytes(stored - w.deleted - w.shadowed)}
	default:
		return merge{}
	}
	return m
}

// weigh estimates a partition's waste, from its oldest layer up.
func (pl *planner) weigh(p *owned) waste {
	var w waste
	var below partition.Range
	var live, rowBytes float64
	pl.loadRules(p)
	for i := len(p.View) - 1; i >= 0; i-- {
		layer := p.View[i]
		stats, rows := layer.Stats(), extent(layer)
		bytes := float64(stats.Bytes)
		bottom := len(pl.ages) > 0 && (i == len(p.View)-1 || !rows.Overlaps(below))
		pinned, merged := pl.weighSegments(&w, layer, bottom)
		if w.pinned += pinned; pinned > w.worstRatio*max(1, bytes) {
			w.worst, w.worstRatio = i, pinned/max(1, bytes)
		}
		// A tombstone is tiny, but may hide a whole row.
		own := bytes
		if stats.Values > 0 {
			own = min(bytes/2, float64(stats.Tombstones)*tombstoneBytes)
		}
		var overlap float64
		if i < len(p.View)-1 {
			overlap, below = covered(rows, below), hull(below, rows)
		} else if below = rows; merged {
			own = 0
		}
		hidden := min(live+w.shadowed, float64(stats.Tombstones)*overlap*rowBytes)
		w.shadowed -= max(0, hidden-live)
		live = max(0, live-hidden)
		shadowed := min(live, (bytes-own)*overlap)
		w.deleted, w.shadowed, live = w.deleted+own+hidden, w.shadowed+shadowed, live+bytes-own-shadowed
		if valueRows := min(stats.Rows, stats.Values); valueRows > 0 && bytes-own >= live/4 {
			rowBytes = (bytes - own) / float64(valueRows)
		}
	}
	return w
}

// tombstoneBytes is about what a tombstone takes up in a segment.
const tombstoneBytes = 16

// weighSegments adds what has expired in a layer to w. It returns the layer's share of the dead bytes
// in its segments, and whether merges wrote them all.
func (pl *planner) weighSegments(w *waste, layer partition.Layer, bottom bool) (pinned float64, merged bool) {
	merged = true
	for i := range layer {
		slice := &layer[i]
		segment := pl.Index.Segment(slice.Segment)
		if segment == nil {
			continue
		}
		merged, w.newest = merged && segment.Merged, max(w.newest, segment.Written)
		if dead := segment.Bytes - segment.Used - segmentSlack; dead > 0 {
			pinned += float64(dead) * float64(slice.Stats.Bytes+1) / float64(segment.Used+1)
		}
		w.outdated = w.outdated || (pl.table != nil && segment.Written < pl.table.Pruned)
		if len(pl.ages) > 0 && slice.Stats.Values > 0 {
			// A merge applies GC rules only when nothing lies under its output.
			pl.weighExpiry(w, slice.Stats, segment, bottom && segment.Merged)
		}
	}
	return pinned, merged
}

// weighExpiry counts the values that have passed a rule's age since a merge last looked at them,
// taking timestamps to be spread evenly. What that merge kept, in a family without the rule or for
// the sake of its versions, is thus not counted again.
func (pl *planner) weighExpiry(w *waste, stats partition.Stats, segment *metadata.Segment, swept bool) {
	var most float64
	for _, age := range pl.ages {
		from, cutoff := stats.Oldest, cmp.Or(pl.earliest, pl.Now).Add(-age).UnixMicro()
		if swept {
			from = max(from, cmp.Or(pl.swept[segment.ID], segment.Written)-age.Microseconds())
		}
		// The pause keeps a short rule from having a partition rewritten over and over.
		if from > stats.Newest || cutoff <= from || pl.Now.UnixMicro()-segment.Written < pl.config.MaxAge.Microseconds()/6 {
			continue
		}
		most = max(most, (float64(min(cutoff, stats.Newest)-from)+1)/(float64(stats.Newest-stats.Oldest)+1))
		w.lingering = w.lingering || min(cutoff-from, pl.Now.UnixMicro()-segment.Written) > max(age, 10*pl.config.MaxAge).Microseconds()
	}
	w.expired += most * float64(stats.Bytes)
}

// loadRules notes the partition's table and the ages in its GC rules.
func (pl *planner) loadRules(p *owned) {
	if pl.table != nil && pl.table.ID == p.Range.Table {
		return
	}
	if pl.table, pl.ages = pl.Index.Table(p.Range.Table), nil; pl.table != nil {
		for _, family := range pl.table.Families {
			if family.GC != nil {
				pl.ages = appendAges(pl.ages, *family.GC)
			}
		}
	}
}

func appendAges(ages []time.Duration, rule metadata.GCRule) []time.Duration {
	if rule.MaxAge > 0 && !slices.Contains(ages, rule.MaxAge) {
		ages = append(ages, rule.MaxAge)
	}
	for _, part := range slices.Concat(rule.Union, rule.Intersection) {
		ages = appendAges(ages, part)
	}
	return ages
}
