// Package damage works out what the holes in segments cost: which rows of which tables and backups, and
// what is left of a view once those rows are given up.
package damage

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/internal/storage/segment"
	"github.com/spillway-db/spillway/partition"
)

// Loss is a hole in one layer of a view, which nothing can read.
type Loss struct {
	segment.Hole
	Segment partition.SegmentID
	// Layer is the layer's place in the view.
	Layer int
	// Harmless says that the view reads the same without the hole: newer layers have deleted all its rows,
	// or hold the same slice.
	Harmless bool
}

// Losses returns those of a view, newest layer first.
func Losses(ctx context.Context, surveys *segment.Surveys, view partition.View) (losses []Loss) {
	for at, layer := range view {
		for _, slice := range layer {
			survey := surveys.Of(slice.Segment)
			if survey == nil {
				continue
			}
			for _, hole := range survey.Lost(slice) {
				repeated := slices.ContainsFunc(losses, func(newer Loss) bool { return newer.Segment == slice.Segment && newer.Range.Covers(hole.Range) })
				losses = append(losses, Loss{
					Hole: hole, Segment: slice.Segment, Layer: at, Harmless: repeated || deleted(ctx, surveys, view[:at], slice, hole),
				})
			}
		}
	}
	return losses
}

// deleted reports whether the layers above a hole in a slice let a read pass over it.
//
// The slice itself is not read. That a read of it succeeds says nothing about deletes: it may have been
// restored since the survey, or the survey's own read may have been spoiled in transit.
func deleted(ctx context.Context, surveys *segment.Surveys, newer partition.View, slice partition.Slice, hole segment.Hole) bool {
	view := append(slices.Clip(newer), partition.Layer{{Segment: standIn, Range: hole.Range}})
	cursor := partition.NewCursor(view.Sources(ctx, withHole{surveys, hole}, slice.Range), slice.Range, false)
	cursor.SeekRow(hole.Range.Start)
	// Only tombstones of the hole's first row come before the hole, and skipping that row would pass it untried.
	entry := cursor.Next()
	for entry != nil && string(entry.Row) == hole.Range.Start {
		entry = cursor.Next()
	}
	// Any failure leaves the rows counted as unreadable, which is the safe side.
	return errors.Join(cursor.Err(), cursor.Close()) == nil
}

// standIn is an id that no segment has.
const standIn partition.SegmentID = 0

// withHole adds the segment standIn, which is nothing but a hole.
type withHole struct {
	partition.Segments
	hole segment.Hole
}

func (w withHole) Iterate(ctx context.Context, id partition.SegmentID, rows partition.Range) (cell.Iterator, error) {
	if id == standIn {
		return nil, w.hole.Err
	}
	return w.Segments.Iterate(ctx, id, rows)
}

// Without returns a view whose layers from one place up to another lack some ranges, which must be in order
// and apart. It is only for reading: layers keep their places even if empty, and slices their sizes.
func Without(view partition.View, from, to int, ranges ...partition.Range) partition.View {
	view = slices.Clone(view)
	for at := from; at < to; at++ {
		var kept partition.Layer
		rest := ranges
		for _, slice := range view[at] {
			for len(rest) > 0 && rest[0].Before(slice.Range) {
				rest = rest[1:]
			}
			kept = appendWithout(kept, slice, rest)
		}
		view[at] = kept
	}
	return view
}

func appendWithout(layer partition.Layer, slice partition.Slice, ranges []partition.Range) partition.Layer {
	for _, cut := range ranges {
		if !cut.Overlaps(slice.Range) {
			break
		}
		if slice.Range.Start < cut.Start {
			before := slice
			before.Range.End = cut.Start
			layer = append(layer, before)
		}
		if cut.End == "" || !slice.Range.Contains(cut.End) {
			return layer
		}
		slice.Range.Start = cut.End
	}
	return append(layer, slice)
}

// GiveUp returns the view without its losses, for a merge to read. A lost block may have overwritten or
// deleted what older layers hold for its rows, so unless keepOlder is set that goes too. Where the segment's
// filter is intact, the rows that it rules out stay.
//
// It also returns, for each loss, how many rows of older layers are at stake.
func GiveUp(ctx context.Context, surveys *segment.Surveys, view partition.View, losses []Loss, keepOlder bool) (partition.View, []int, error) {
	for _, loss := range losses {
		view = Without(view, loss.Layer, loss.Layer+1, loss.Range)
	}
	kept, older := view, make([]int, len(losses))
	for i, loss := range losses {
		if loss.Harmless {
			continue
		}
		var doomed []partition.Range
		err := eachRow(ctx, surveys, view[loss.Layer+1:], loss.Range, func(row string) {
			if !loss.MayHold(row) {
				return
			}
			if older[i]++; loss.Filtered() {
				doomed = append(doomed, partition.Row(loss.Range.Table, row))
			}
		})
		if err != nil {
			return nil, nil, err
		}
		if !loss.Filtered() {
			doomed = []partition.Range{loss.Range}
		}
		if !keepOlder {
			kept = Without(kept, loss.Layer+1, len(kept), doomed...)
		}
	}
	return kept, older, nil
}

// eachRow visits the rows that have a live cell.
func eachRow(ctx context.Context, segments partition.Segments, view partition.View, rows partition.Range, visit func(string)) error {
	cursor := partition.NewCursor(view.Sources(ctx, segments, rows), rows, false)
	for entry := cursor.Next(); entry != nil; entry = cursor.Next() {
		if entry.Kind == cell.Value {
			visit(string(entry.Row))
			cursor.SkipRow()
		}
	}
	return errors.Join(cursor.Err(), cursor.Close())
}

// Consent is what an operator has agreed to give up.
type Consent struct {
	// Rows has an entry for each segment to be rewritten, with the ranges that may be lost from it.
	Rows      map[partition.SegmentID][]partition.Range `cbor:"1,keyasint"`
	KeepOlder bool                                      `cbor:"2,keyasint,omitempty"`
}

// ErrUnconfirmed means that a repair found more damage than it had consent for, and left the partition alone.
var ErrUnconfirmed = errors.New("there is damage that was not confirmed; run 'spillway repair' again to see it")

// Concerns reports whether a view has any of the segments.
func (c *Consent) Concerns(view partition.View) bool {
	for slice := range view.Slices {
		if _, named := c.Rows[slice.Segment]; named {
			return true
		}
	}
	return false
}

// Covers reports whether a loss may be given up. Partitions may have been joined since it was confirmed.
func (c *Consent) Covers(loss Loss) bool {
	return loss.Harmless || len(Without(partition.View{{{Range: loss.Range}}}, 0, 1, Union(c.Rows[loss.Segment])...)[0]) == 0
}

// Union returns the rows of ranges of one table, in order and apart.
func Union(ranges []partition.Range) (union []partition.Range) {
	for _, next := range slices.SortedFunc(slices.Values(ranges), func(a, b partition.Range) int { return strings.Compare(a.Start, b.Start) }) {
		switch last := len(union) - 1; {
		case last < 0 || (union[last].Before(next) && !union[last].Meets(next)):
			union = append(union, next)
		case !union[last].Covers(next):
			union[last].End = next.End
		}
	}
	return union
}
