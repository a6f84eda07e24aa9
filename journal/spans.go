package journal

import (
	"slices"
	"sort"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

// span is a range that the journal has adopted. Splits and joins leave spans alone, so they need not
// match partitions.
type span struct {
	Range partition.Range   `cbor:"1,keyasint"`
	Grant metadata.Revision `cbor:"2,keyasint"`
	// Adopted is the index of the adoption. Cells from before it were left by an earlier stay.
	Adopted uint64 `cbor:"3,keyasint"`
	// Fence is the move or drop that holds requests back, if one does.
	Fence metadata.AttemptID `cbor:"4,keyasint,omitempty"`
}

// spans is in key order, without overlap. Readers share it, so each operation returns a new one.
type spans []span

// overlapping returns the bounds of the run of spans that overlap rows.
func (s spans) overlapping(rows partition.Range) (first, end int) {
	first = sort.Search(len(s), func(i int) bool { return !s[i].Range.Before(rows) })
	for end = first; end < len(s) && !rows.Before(s[end].Range); {
		end++
	}
	return first, end
}

// holding returns the span that holds row, or nil.
func (s spans) holding(table cell.TableID, row []byte) *span {
	at := sort.Search(len(s), func(i int) bool {
		rows := &s[i].Range
		return rows.Table > table || (rows.Table == table && (rows.End == "" || string(row) < rows.End))
	})
	if at == len(s) || s[at].Range.Table != table || string(row) < s[at].Range.Start {
		return nil
	}
	return &s[at]
}

// tenure describes the journal's hold on all of a range.
type tenure struct {
	held, fenced bool
	adopted      uint64
}

// tenureOf says whether every row of rows has been adopted under grant or a later one.
func (s spans) tenureOf(rows partition.Range, grant metadata.Revision) tenure {
	first, end := s.overlapping(rows)
	if first == end {
		return tenure{}
	}
	covered, found := s[first].Range, tenure{held: true}
	for i, part := range s[first:end] {
		if part.Grant < grant || (i > 0 && !covered.Meets(part.Range)) {
			return tenure{}
		}
		covered.End = part.Range.End
		found.adopted, found.fenced = max(found.adopted, part.Adopted), found.fenced || part.Fence != 0
	}
	if !covered.Covers(rows) {
		return tenure{}
	}
	return found
}

// splice puts inside, which must be ordered and within rows, in place of whatever is in rows.
func (s spans) splice(rows partition.Range, inside ...span) spans {
	first, end := s.overlapping(rows)
	var before, after spans
	for _, part := range s[first:end] {
		for _, left := range part.Range.Subtract(rows) {
			part.Range = left
			if left.Before(rows) {
				before = append(before, part)
			} else {
				after = append(after, part)
			}
		}
	}
	return slices.Concat(s[:first], before, inside, after, s[end:])
}

// fenced returns the spans with f raised, and whether the range was open to it.
func (s spans) fenced(f *fence) (spans, bool) {
	if held := s.tenureOf(f.Range, f.Grant); !held.held || held.fenced {
		return s, false
	}
	first, end := s.overlapping(f.Range)
	inside := slices.Clone(s[first:end])
	for i := range inside {
		inside[i].Range, _ = inside[i].Range.Intersect(f.Range)
		inside[i].Fence = f.Attempt
	}
	return s.splice(f.Range, inside...), true
}

// changed returns the spans after o, which is logged at index.
func (s spans) changed(o *Ownership, index uint64) spans {
	for _, rows := range o.Drop {
		s = s.splice(rows)
	}
	for _, grant := range o.Adopt {
		// A second adoption would raise the floor over writes made since the first.
		first, end := s.overlapping(grant.Range)
		if !slices.ContainsFunc(s[first:end], func(part span) bool { return part.Grant >= grant.Revision }) {
			s = s.splice(grant.Range, span{Range: grant.Range, Grant: grant.Revision, Adopted: index})
		}
	}
	var result spans
	for _, part := range s {
		if slices.Contains(o.Unfence, part.Fence) {
			part.Fence = 0
		}
		result = result.extended(part)
	}
	return result
}

// extended appends next in place, mending the cut that a lifted fence left.
func (s spans) extended(next span) spans {
	if len(s) > 0 {
		last := &s[len(s)-1]
		if last.Range.Meets(next.Range) && last.Grant == next.Grant && last.Adopted == next.Adopted && last.Fence == next.Fence {
			last.Range.End = next.Range.End
			return s
		}
	}
	return append(s, next)
}

// needed returns all the adopted rows, each range with the index after which its cells still count.
// floors must be in key order.
func (s spans) needed(floors []Floor) []Floor {
	var needed []Floor
	for _, part := range s {
		rest, whole := part.Range, false
		first := sort.Search(len(floors), func(i int) bool { return !floors[i].Range.Before(rest) })
		for _, floor := range floors[first:] {
			shared, overlaps := rest.Intersect(floor.Range)
			if !overlaps {
				break
			}
			if rest.Start < shared.Start {
				needed = append(needed, Floor{partition.Range{Table: rest.Table, Start: rest.Start, End: shared.Start}, part.Adopted})
			}
			needed = append(needed, Floor{shared, max(floor.Index, part.Adopted)})
			if whole = shared.End == rest.End; whole {
				break
			}
			rest.Start = shared.End
		}
		if !whole {
			needed = append(needed, Floor{rest, part.Adopted})
		}
	}
	return needed
}
