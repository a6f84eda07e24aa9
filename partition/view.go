package partition

import (
	"errors"
	"fmt"
	"slices"

	"github.com/spillway-db/spillway/internal/base/cell"
)

// SegmentID names a segment. The metadata index hands each out once.
type SegmentID uint64

// Stats sizes some stored data. The counts of a clipped slice are estimates.
type Stats struct {
	Bytes      int64 `cbor:"1,keyasint,omitempty"`
	Rows       int64 `cbor:"2,keyasint,omitempty"`
	Values     int64 `cbor:"3,keyasint,omitempty"`
	Tombstones int64 `cbor:"4,keyasint,omitempty"`
	// Oldest and Newest bound the timestamps of the values, if there are any.
	Oldest int64 `cbor:"5,keyasint,omitempty"`
	Newest int64 `cbor:"6,keyasint,omitempty"`
}

// Add returns the combined stats.
func (s Stats) Add(other Stats) Stats {
	switch {
	case s.Values == 0:
		s.Oldest, s.Newest = other.Oldest, other.Newest
	case other.Values > 0:
		s.Oldest, s.Newest = min(s.Oldest, other.Oldest), max(s.Newest, other.Newest)
	}
	s.Bytes += other.Bytes
	s.Rows += other.Rows
	s.Values += other.Values
	s.Tombstones += other.Tombstones
	return s
}

// Slice is the part of one segment that lies in a range.
type Slice struct {
	Segment SegmentID `cbor:"1,keyasint"`
	Range   Range     `cbor:"2,keyasint"`
	Stats   Stats     `cbor:"3,keyasint"`
	// Origin is the table that the segment's keys name, if that is not Range's. See View.Lend.
	Origin cell.TableID `cbor:"4,keyasint,omitempty"`
}

// Layer is slices of one age, in key order and without overlap. Its tombstones hide only what lies
// in older layers: what they hid in their own was dropped when it was written.
type Layer []Slice

// Stats sums the layer's slices.
func (l Layer) Stats() Stats {
	var total Stats
	for _, slice := range l {
		total = total.Add(slice.Stats)
	}
	return total
}

// within returns the run of slices that overlap rows, unclipped.
func (l Layer) within(rows Range) Layer {
	if rows.Empty() {
		return nil
	}
	first, _ := slices.BinarySearchFunc(l, rows, func(slice Slice, rows Range) int {
		if slice.Range.Before(rows) {
			return -1
		}
		return 1
	})
	end := first
	for end < len(l) && !rows.Before(l[end].Range) {
		end++
	}
	return l[first:end]
}

// View is a range's stored data as layers, newest first. Views are shared, so they never change:
// every operation returns a new one.
type View []Layer

// Stats sums the view's layers.
func (v View) Stats() Stats {
	var total Stats
	for _, layer := range v {
		total = total.Add(layer.Stats())
	}
	return total
}

// Slices yields every slice, newest layer first.
func (v View) Slices(yield func(Slice) bool) {
	for _, layer := range v {
		for _, slice := range layer {
			if !yield(slice) {
				return
			}
		}
	}
}

// Equal reports whether the views have the same slices in the same layers.
func (v View) Equal(other View) bool { return slices.EqualFunc(v, other, slices.Equal) }

// Prepend returns the view with layer as its newest, unless layer is empty.
func (v View) Prepend(layer Layer) View {
	if len(layer) == 0 {
		return v
	}
	return slices.Concat(View{layer}, v)
}

// Replace returns the view with output in place of the adjacent layers inputs, and whether the view
// still had them.
func (v View) Replace(inputs View, output Layer) (View, bool) {
	for at := 0; len(inputs) > 0 && at+len(inputs) <= len(v); at++ {
		if end := at + len(inputs); v[at:end].Equal(inputs) {
			return slices.Concat(v[:at], v[end:].Prepend(output)), true
		}
	}
	return nil, false
}

// Clip returns the view cut down to ranges, which must be in order and apart. measure sizes the
// part of a slice that is kept when the slice is not kept whole.
func (v View) Clip(measure func(whole Slice, kept Range) Stats, ranges ...Range) View {
	var clipped View
	for _, layer := range v {
		var kept Layer
		for _, rows := range ranges {
			for _, slice := range layer.within(rows) {
				if shared, _ := slice.Range.Intersect(rows); shared != slice.Range {
					slice.Stats = measure(slice, shared)
					slice.Range = shared
				}
				kept = append(kept, slice)
			}
		}
		if len(kept) > 0 {
			clipped = append(clipped, kept)
		}
	}
	return clipped
}

// Join returns one view for the range of v and that of right, its right sibling. Their ranges do not
// overlap, so any pairing of layers is correct; pairing from the oldest keeps like sizes together.
func (v View) Join(right View) View {
	joined := make(View, max(len(v), len(right)))
	copy(joined[len(joined)-len(v):], v)
	for i, layer := range right {
		at := len(joined) - len(right) + i
		joined[at] = joinLayers(joined[at], layer)
	}
	return joined
}

func joinLayers(left, right Layer) Layer {
	if len(left) == 0 {
		return right
	}
	last, first := left[len(left)-1], right[0]
	if last.Segment != first.Segment || last.Origin != first.Origin || !last.Range.Meets(first.Range) {
		return slices.Concat(left, right)
	}
	last.Range.End, last.Stats = first.Range.End, last.Stats.Add(first.Stats)
	return slices.Concat(left[:len(left)-1], Layer{last}, right[1:])
}

// Overlaps reports whether any slice of the view shares a row with any slice of other.
func (v View) Overlaps(other View) bool {
	for slice := range v.Slices {
		for _, layer := range other {
			if len(layer.within(slice.Range)) > 0 {
				return true
			}
		}
	}
	return false
}

// Validate checks that every layer is ordered, not empty and inside rows.
func (v View) Validate(rows Range) error {
	for _, layer := range v {
		if len(layer) == 0 {
			return errors.New("a layer has no slices")
		}
		for i, slice := range layer {
			if slice.Range.Empty() || !rows.Covers(slice.Range) {
				return fmt.Errorf("slice %v of segment %d is empty or outside %v", slice.Range, slice.Segment, rows)
			}
			if i > 0 && !layer[i-1].Range.Before(slice.Range) {
				return fmt.Errorf("slices %v and %v are out of order", layer[i-1].Range, slice.Range)
			}
		}
	}
	return nil
}
