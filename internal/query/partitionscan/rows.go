package partitionscan

import (
	"slices"
	"sort"
	"strings"

	"cloud.google.com/go/bigtable/apiv2/bigtablepb"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/partition"
)

// Rows is ranges of one table that ascend, are not empty and do not overlap. Methods that return Rows
// may share the receiver's memory, and never change it.
type Rows []partition.Range

// ParseRows checks and orders a row set. An empty set is the whole table. Errors are gRPC statuses.
func ParseRows(table cell.TableID, set *bigtablepb.RowSet) (Rows, error) {
	keys, specs := set.GetRowKeys(), set.GetRowRanges()
	if len(keys)+len(specs) == 0 {
		return Rows{{Table: table}}, nil
	}
	ranges := make([]partition.Range, 0, len(keys)+len(specs))
	for _, key := range keys {
		if len(key) == 0 || len(key) > cell.MaxRowKeySize {
			return nil, status.Errorf(codes.InvalidArgument, "a row key must have from 1 to the limit of %d bytes, not %d", cell.MaxRowKeySize, len(key))
		}
		end := string(key) + "\x00"
		ranges = append(ranges, partition.Range{Table: table, Start: end[:len(key)], End: end})
	}
	for i, spec := range specs {
		start, end := string(spec.GetStartKeyClosed())+string(spec.GetStartKeyOpen()), string(spec.GetEndKeyOpen())+string(spec.GetEndKeyClosed())
		if end != "" && start > end {
			return nil, status.Errorf(codes.InvalidArgument, "row range %d starts at %q, after its end at %q", i, start, end)
		}
		if len(spec.GetStartKeyOpen()) > 0 {
			start += "\x00"
		}
		if len(spec.GetEndKeyClosed()) > 0 {
			end += "\x00"
		}
		ranges = append(ranges, partition.Range{Table: table, Start: start, End: end})
	}
	return NewRows(ranges), nil
}

// NewRows sorts and merges ranges of one table, in place.
func NewRows(ranges []partition.Range) Rows {
	for i := range ranges {
		ranges[i].Start, ranges[i].End = shortBound(ranges[i].Start), shortBound(ranges[i].End)
	}
	slices.SortFunc(ranges, func(a, b partition.Range) int { return strings.Compare(a.Start, b.Start) })
	rows := Rows(ranges[:0])
	for _, next := range ranges {
		switch last := len(rows) - 1; {
		case next.Empty():
		case last < 0 || rows[last].Before(next):
			rows = append(rows, next)
		case !rows[last].Covers(next):
			rows[last].End = next.End
		}
	}
	return rows
}

// shortBound returns a bound that divides all possible rows as bound does, and is barely longer than
// a row key.
func shortBound(bound string) string {
	if len(bound) > cell.MaxRowKeySize+1 {
		return bound[:cell.MaxRowKeySize] + "\x00"
	}
	return bound
}

// First returns the range that a scan in the given direction reads first.
func (r Rows) First(reversed bool) partition.Range { return r.at(0, reversed) }

func (r Rows) at(i int, reversed bool) partition.Range {
	if reversed {
		i = len(r) - 1 - i
	}
	return r[i]
}

// Span returns the least range that covers the rows, of which there must be some.
func (r Rows) Span() partition.Range {
	return partition.Range{Table: r[0].Table, Start: r[0].Start, End: r[len(r)-1].End}
}

// Overlapping returns the run of ranges that share a row with within, unclipped.
func (r Rows) Overlapping(within partition.Range) Rows {
	first := sort.Search(len(r), func(i int) bool { return !r[i].Before(within) })
	r = r[first:]
	return r[:sort.Search(len(r), func(i int) bool { return within.Before(r[i]) })]
}

// Clip returns the rows that lie in within.
func (r Rows) Clip(within partition.Range) Rows {
	if r = r.Overlapping(within); len(r) == 0 || within.Empty() {
		return nil
	}
	if within.Covers(r.Span()) {
		return r
	}
	r = slices.Clone(r)
	r[0], _ = r[0].Intersect(within)
	r[len(r)-1], _ = r[len(r)-1].Intersect(within)
	return r
}

// Beyond returns the rows that a scan in the given direction reaches after done.
func (r Rows) Beyond(done partition.Range, reversed bool) Rows {
	switch {
	case reversed && done.Start != "":
		return r.Clip(partition.Range{Table: done.Table, End: done.Start})
	case !reversed && done.End != "":
		return r.Clip(partition.Range{Table: done.Table, Start: done.End})
	default:
		return nil
	}
}

// Head returns the ranges that a scan in the given direction reads first, as many as fit in about
// size bytes and at least one.
func (r Rows) Head(size int, reversed bool) Rows {
	const overhead = 8
	count := 0
	for ; count < len(r) && size > 0; count++ {
		next := r.at(count, reversed)
		size -= len(next.Start) + len(next.End) + overhead
	}
	if reversed {
		return r[len(r)-count:]
	}
	return r[:count]
}
