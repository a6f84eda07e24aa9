package overflow

import (
	"slices"

	"github.com/spillway-db/spillway/internal/storage/damage"
	"github.com/spillway-db/spillway/partition"
)

// maxDamagedRanges bounds the ranges that a merge goes around, and so the slices that it leaves. Beyond
// that, one range takes in several holes and the readable rows between them.
const maxDamagedRanges = 12

// A merge cannot combine a hole with what lies above and below it. So in the rows of a hole it leaves a
// stack: the older layers merged, the damaged slice as it is, and the newer layers merged. Elsewhere the
// stack has just one piece. A stratum is the pieces at one height, in key order, and becomes one layer.
type stratum []piece

// piece is some adjacent layers, within a range.
type piece struct {
	rows   partition.Range
	layers partition.View
	// damaged, if set, is a segment with a hole in the one layer, which is kept and not rewritten.
	damaged partition.SegmentID
	// above, if set, is the damaged segment that keeps the piece from the bottom of its stack.
	above partition.SegmentID
}

// stratify returns the strata that stand for a view of rows, oldest first. There is at least one, and there
// are no more than the view has layers.
func stratify(view partition.View, rows partition.Range, losses []damage.Loss) []stratum {
	strata := make([]stratum, 1)
	stack := func(rows partition.Range) {
		for height, p := range piecesIn(view, rows, losses) {
			if height == len(strata) {
				strata = append(strata, nil)
			}
			strata[height] = append(strata[height], p)
		}
	}
	for _, damaged := range damagedRanges(losses) {
		if rows.Start < damaged.Start {
			stack(partition.Range{Table: rows.Table, Start: rows.Start, End: damaged.Start})
		}
		if stack(damaged); damaged.End == rows.End {
			return strata
		}
		rows.Start = damaged.End
	}
	stack(rows)
	return strata
}

func damagedRanges(losses []damage.Loss) []partition.Range {
	var ranges []partition.Range
	for _, loss := range losses {
		ranges = append(ranges, loss.Range)
	}
	ranges = damage.Union(ranges)
	var fewer []partition.Range
	for group := range slices.Chunk(ranges, len(ranges)/maxDamagedRanges+1) {
		fewer = append(fewer, hull(group[0], group[len(group)-1]))
	}
	return fewer
}

// piecesIn returns the stack for rows, oldest first.
func piecesIn(view partition.View, rows partition.Range, losses []damage.Loss) (stack []piece) {
	var below partition.SegmentID
	for at, layer := range slices.Backward(view) {
		hole := slices.IndexFunc(losses, func(loss damage.Loss) bool { return loss.Layer == at && loss.Range.Overlaps(rows) })
		switch top := len(stack) - 1; {
		case hole >= 0:
			below = losses[hole].Segment
			stack = append(stack, piece{rows: rows, layers: partition.View{layer}, damaged: below})
		case !slices.ContainsFunc(layer, func(slice partition.Slice) bool { return slice.Range.Overlaps(rows) }):
		case top >= 0 && stack[top].damaged == 0:
			stack[top].layers = stack[top].layers.Prepend(layer)
		default:
			stack = append(stack, piece{rows: rows, layers: partition.View{layer}, above: below})
		}
	}
	return stack
}
