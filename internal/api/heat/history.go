package heat

import (
	"cmp"
	"slices"

	"github.com/spillway-db/spillway/partition"
)

// tier is one length of history. Its frames are step seconds long, and it keeps the last slots of them.
type tier struct{ step, slots int64 }

// tiers cover five minutes, an hour and a day. Each one's step divides the next one's.
var tiers = [...]tier{{step: 1, slots: 300}, {step: 15, slots: 240}, {step: 360, slots: 240}}

const (
	// maxPatches bounds a frame, and so a node's whole history to about 20 MiB.
	maxPatches = 512
	// A frame with too many patches joins neighbours that together have under 1/coldShare of its load.
	// That leaves at most twice coldShare, plus one for each table.
	coldShare = 192
	// maxFill is how many missed seconds take the next measurement, which as a decayed rate covers them.
	maxFill = 10
)

// patch is the load on a key range, in rows a second.
type patch struct {
	rows          partition.Range
	reads, writes float32
}

func (p patch) load() float32 { return p.reads + p.writes }

// frame is the mean load during one step. Its patches never change. They overlap if the step saw a
// split or a join.
type frame struct {
	slot    int64
	patches []patch
}

// history is the load that one node has served. An idle step takes no room.
type history struct {
	// last is the latest second recorded. The frames of the steps that hold it are yet to be closed.
	last   int64
	open   []patch
	closed [len(tiers)][]frame
}

// add records the load during a second. It takes over patches.
func (h *history) add(second int64, patches []patch) {
	patches = coalesce(patches)
	for next := max(h.last+1, second-maxFill); next <= second; next++ {
		// Coarsest first, since each is made from the open frame of the one below.
		for level, t := range slices.Backward(tiers[:]) {
			if next/t.step != h.last/t.step {
				expired := func(f frame) bool { return f.slot <= next/t.step-t.slots }
				h.closed[level] = slices.DeleteFunc(h.withOpen(level, h.closed[level]), expired)
			}
		}
		h.last, h.open = next, patches
	}
}

// frames returns a tier's frames, oldest first.
func (h *history) frames(level int) []frame { return h.withOpen(level, slices.Clone(h.closed[level])) }

// withOpen appends to frames the step that is under way, as far as it has come.
func (h *history) withOpen(level int, frames []frame) []frame {
	open := frame{slot: h.last / tiers[level].step, patches: h.open}
	if level > 0 {
		open.patches = h.mean(level, open.slot)
	}
	if len(open.patches) == 0 {
		return frames
	}
	return append(frames, open)
}

// mean averages the frames of the tier below that lie in a slot.
func (h *history) mean(level int, slot int64) []patch {
	covered := func(t tier, slot int64) float32 { return float32(min(t.step, h.last+1-slot*t.step)) }
	coarse, fine := tiers[level], tiers[level-1]
	sums := make(map[partition.Range]patch)
	for _, f := range h.frames(level - 1) {
		if f.slot*fine.step/coarse.step != slot {
			continue
		}
		weight := covered(fine, f.slot) / covered(coarse, slot)
		for _, p := range f.patches {
			sum := sums[p.rows]
			sums[p.rows] = patch{p.rows, sum.reads + weight*p.reads, sum.writes + weight*p.writes}
		}
	}
	patches := make([]patch, 0, len(sums))
	for _, sum := range sums {
		patches = append(patches, sum)
	}
	return coalesce(patches)
}

// coalesce returns at most maxPatches. It blurs cold ranges together, so hot ones keep their bounds.
func coalesce(patches []patch) []patch {
	if len(patches) <= maxPatches {
		return patches
	}
	slices.SortFunc(patches, func(a, b patch) int {
		return cmp.Or(cmp.Compare(a.rows.Table, b.rows.Table), cmp.Compare(a.rows.Start, b.rows.Start))
	})
	var total float32
	for _, p := range patches {
		total += p.load()
	}
	joined := patches[:1]
	for _, p := range patches[1:] {
		last := &joined[len(joined)-1]
		if last.rows.Table != p.rows.Table || last.load()+p.load() > total/coldShare {
			joined = append(joined, p)
			continue
		}
		last.reads, last.writes = last.reads+p.reads, last.writes+p.writes
		if last.rows.End != "" && (p.rows.End == "" || p.rows.End > last.rows.End) {
			last.rows.End = p.rows.End
		}
	}
	// Only hundreds of busy tables leave too many. The coldest are then forgotten.
	slices.SortFunc(joined, func(a, b patch) int { return cmp.Compare(b.load(), a.load()) })
	return slices.Clone(joined[:min(len(joined), maxPatches)])
}
