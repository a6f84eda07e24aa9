// Package partition holds key ranges, the views that describe a range's stored data, and the cursor
// that fuses journals and views into one sorted stream.
//
// It is a part of the spillway binary. Programs should import package client.
package partition

import (
	"fmt"
	"strconv"

	"github.com/spillway-db/spillway/internal/base/cell"
)

// Range is the rows of one table from Start up to, but not including, End. An empty End means the
// end of the table.
type Range struct {
	Table cell.TableID `cbor:"1,keyasint"`
	Start string       `cbor:"2,keyasint,omitempty"`
	End   string       `cbor:"3,keyasint,omitempty"`
}

// Row returns the range that holds only row.
func Row(table cell.TableID, row string) Range {
	return Range{Table: table, Start: row, End: row + "\x00"}
}

// Prefix returns the range of the rows that start with prefix.
func Prefix(table cell.TableID, prefix string) Range {
	end := []byte(prefix)
	for len(end) > 0 && end[len(end)-1] == 0xff {
		end = end[:len(end)-1]
	}
	if len(end) > 0 {
		end[len(end)-1]++
	}
	return Range{Table: table, Start: prefix, End: string(end)}
}

// IsRow reports whether the range holds a single row.
func (r Range) IsRow() bool {
	return len(r.End) == len(r.Start)+1 && r.End[len(r.Start)] == 0 && r.End[:len(r.Start)] == r.Start
}

// Empty reports whether the range can hold no row.
func (r Range) Empty() bool { return r.End != "" && r.End <= r.Start }

// Contains reports whether row, taken to be of the same table, lies in the range.
func (r Range) Contains(row string) bool { return r.Start <= row && (r.End == "" || row < r.End) }

// Covers reports whether every row of other lies in the range.
func (r Range) Covers(other Range) bool {
	return r.Table == other.Table && r.Start <= other.Start &&
		(r.End == "" || (other.End != "" && other.End <= r.End))
}

// Before reports whether the range ends at or before the start of other.
func (r Range) Before(other Range) bool {
	if r.Table != other.Table {
		return r.Table < other.Table
	}
	return r.End != "" && r.End <= other.Start
}

// Meets reports whether right starts exactly where the range ends.
func (r Range) Meets(right Range) bool {
	return r.Table == right.Table && r.End != "" && r.End == right.Start
}

// Overlaps reports whether the ranges share a row.
func (r Range) Overlaps(other Range) bool {
	_, overlaps := r.Intersect(other)
	return overlaps
}

// Intersect returns the rows that the ranges share, and whether there are any.
func (r Range) Intersect(other Range) (Range, bool) {
	shared := Range{Table: r.Table, Start: max(r.Start, other.Start), End: r.End}
	if r.End == "" || (other.End != "" && other.End < r.End) {
		shared.End = other.End
	}
	return shared, r.Table == other.Table && !shared.Empty()
}

// Subtract returns what is left of the range without other: up to two ranges, in order.
func (r Range) Subtract(other Range) []Range {
	if !r.Overlaps(other) {
		return []Range{r}
	}
	var left []Range
	if r.Start < other.Start {
		left = append(left, Range{Table: r.Table, Start: r.Start, End: other.Start})
	}
	if other.End != "" && r.Contains(other.End) {
		left = append(left, Range{Table: r.Table, Start: other.End, End: r.End})
	}
	return left
}

// Cut divides the range at rows, which must ascend strictly and lie inside it, past its start.
func (r Range) Cut(rows []string) ([]Range, error) {
	pieces := make([]Range, 0, len(rows)+1)
	for _, row := range rows {
		if row == r.Start || !r.Contains(row) {
			return nil, fmt.Errorf("cannot cut %v at %q", r, row)
		}
		pieces = append(pieces, Range{Table: r.Table, Start: r.Start, End: row})
		r.Start = row
	}
	return append(pieces, r), nil
}

// Bounds returns the stored keys that enclose the range: lower is included and upper is not.
func (r Range) Bounds() (lower, upper []byte) {
	// One allocation serves both, unless the rows need escapes.
	keys := cell.AppendRow(make([]byte, 0, len(r.Start)+len(r.End)+16), r.Table, r.Start)
	middle := len(keys)
	if r.End == "" {
		keys = cell.AppendTable(keys, r.Table+1)
	} else {
		keys = cell.AppendRow(keys, r.Table, r.End)
	}
	return keys[:middle:middle], keys[middle:]
}

// String writes the range's rows as quoted text, safe for a terminal.
func (r Range) String() string {
	end := "end"
	if r.End != "" {
		end = strconv.QuoteToASCII(r.End)
	}
	return fmt.Sprintf("[%+q, %s)", r.Start, end)
}
