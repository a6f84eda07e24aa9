// Package rows is the simulator's model of data. Rows are numbered, and what a journal or a segment
// holds is kept as the chance that each row has a value or a tombstone there. Overwrites, deletes and
// merges then follow by arithmetic, at a cost that does not grow with the number of rows.
package rows

import (
	"math"
	"sort"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/partition"
)

const (
	// PerTable is how many row numbers each table has. Tables follow each other in order of id.
	PerTable  = 10_000_000_000_000
	keyDigits = 13
)

// Span is the rows from Lo up to, but not including, Hi.
type Span struct{ Lo, Hi int64 }

// OfTable returns all of a table's rows.
func OfTable(table cell.TableID) Span {
	return Span{int64(table) * PerTable, int64(table+1) * PerTable}
}

// OfRange returns the rows of a range that Span.Range made.
func OfRange(r partition.Range) Span {
	span := OfTable(r.Table)
	if r.End != "" {
		span.Hi = Number(r.Table, r.End)
	}
	span.Lo = Number(r.Table, r.Start)
	return span
}

// Number returns the row that has the key.
func Number(table cell.TableID, key string) int64 {
	var n int64
	for i := range len(key) {
		n = 10*n + int64(key[i]-'0')
	}
	return int64(table)*PerTable + n
}

// Key returns a row's key. A table's first row has the empty key, as its first partition starts there.
func Key(row int64) string {
	if row %= PerTable; row == 0 {
		return ""
	}
	var key [keyDigits]byte
	for i := keyDigits - 1; i >= 0; i-- {
		key[i], row = '0'+byte(row%10), row/10
	}
	return string(key[:])
}

// Table returns the table that the span lies in.
func (s Span) Table() cell.TableID { return cell.TableID(s.Lo / PerTable) }

// Range returns the span's keys.
func (s Span) Range() partition.Range {
	return partition.Range{Table: s.Table(), Start: Key(s.Lo), End: Key(s.Hi)}
}

// Len returns the number of rows, which is zero if the span is empty.
func (s Span) Len() int64 { return max(0, s.Hi-s.Lo) }

// Within returns the part of the span that lies in other.
func (s Span) Within(other Span) Span { return Span{max(s.Lo, other.Lo), min(s.Hi, other.Hi)} }

// Run is rows that are all as likely to have a value, and as likely to have a tombstone.
type Run struct {
	Span
	Value, Tombstone float64
}

// Content is runs in order and apart. No operation changes one in place.
type Content []Run

// Count returns how many values and tombstones to expect.
func (c Content) Count() (values, tombstones float64) {
	for _, run := range c {
		values += run.Value * float64(run.Len())
		tombstones += run.Tombstone * float64(run.Len())
	}
	return values, tombstones
}

// Extent returns the rows from the first run to the last. The content must not be empty.
func (c Content) Extent() Span { return Span{c[0].Lo, c[len(c)-1].Hi} }

// Clip returns the part that lies in span.
func (c Content) Clip(span Span) Content {
	var clipped Content
	for _, run := range c[sort.Search(len(c), func(i int) bool { return c[i].Hi > span.Lo }):] {
		if run.Span = run.Within(span); run.Len() == 0 {
			break
		}
		clipped = append(clipped, run)
	}
	return clipped
}

// Over returns what is left when c is written after older.
func (c Content) Over(older Content) Content {
	return c.combine(older, func(top, bottom Run) (value, tombstone float64) {
		untouched := 1 - top.Value - top.Tombstone
		return top.Value + untouched*bottom.Value, top.Tombstone + untouched*bottom.Tombstone
	})
}

// Amid returns what is left when the writes of c, which has only values, and some deletes arrive at
// random in the same stretch of time. Either is last in proportion to its rate.
func (c Content) Amid(deletes Content) Content {
	rate := func(chance float64) float64 { return -math.Log1p(-min(chance, 1-1e-15)) }
	return c.combine(deletes, func(write, remove Run) (value, tombstone float64) {
		touched := write.Value + remove.Tombstone - write.Value*remove.Tombstone
		if touched == 0 {
			return 0, 0
		}
		written := rate(write.Value) / (rate(write.Value) + rate(remove.Tombstone))
		return touched * written, touched * (1 - written)
	})
}

// combine applies fuse to each stretch in which neither content changes. Fusing with nothing must
// change nothing.
func (c Content) combine(other Content, fuse func(a, b Run) (value, tombstone float64)) Content {
	if len(other) == 0 {
		return c
	}
	if len(c) == 0 {
		return other
	}
	fused := make(Content, 0, len(c)+len(other))
	for at := min(c[0].Lo, other[0].Lo); len(c)+len(other) > 0; {
		a, aEnd := c.at(at)
		b, bEnd := other.at(at)
		end := min(aEnd, bEnd)
		value, tombstone := fuse(a, b)
		fused = fused.Append(Run{Span{at, end}, value, tombstone})
		if at = end; len(c) > 0 && c[0].Hi == at {
			c = c[1:]
		}
		if len(other) > 0 && other[0].Hi == at {
			other = other[1:]
		}
	}
	return fused
}

// at returns the chances at a row that is not past the first run, and the row at which they change.
func (c Content) at(row int64) (Run, int64) {
	switch {
	case len(c) == 0:
		return Run{}, math.MaxInt64
	case row < c[0].Lo:
		return Run{}, c[0].Lo
	}
	return c[0], c[0].Hi
}

// likeness is how close two neighbouring runs must be to be kept as one. It allows for rounding
// alone: anything coarser, applied at every step, would smear rows from one partition into the next.
const likeness = 1e-7

// Append adds a run at the end of a content that is still being made.
func (c Content) Append(run Run) Content {
	if run.Len() == 0 || run.Value+run.Tombstone == 0 {
		return c
	}
	if len(c) > 0 {
		last := &c[len(c)-1]
		if last.Hi == run.Lo && math.Abs(last.Value-run.Value)+math.Abs(last.Tombstone-run.Tombstone) <= likeness*(run.Value+run.Tombstone) {
			weight := float64(run.Len()) / float64(last.Len()+run.Len())
			last.Hi = run.Hi
			last.Value += weight * (run.Value - last.Value)
			last.Tombstone += weight * (run.Tombstone - last.Tombstone)
			return c
		}
	}
	return append(c, run)
}

// Values returns the content without its tombstones.
func (c Content) Values() Content {
	var values Content
	for _, run := range c {
		values = values.Append(Run{Span: run.Span, Value: run.Value})
	}
	return values
}

// Cuts returns the rows that divide the entries of several contents into parts of equal weight. There
// are fewer where the rows are too few.
func Cuts(parts int, weigh func(Run) float64, contents ...Content) []int64 {
	before := func(row int64) (weight float64) {
		for _, content := range contents {
			for _, run := range content {
				weight += weigh(run) * float64(run.Within(Span{0, row}).Len())
			}
		}
		return weight
	}
	extent := Span{math.MaxInt64, 0}
	for _, content := range contents {
		if len(content) > 0 {
			extent = Span{min(extent.Lo, content[0].Lo), max(extent.Hi, content.Extent().Hi)}
		}
	}
	var cuts []int64
	total, last := before(extent.Hi), extent.Lo
	for i := 1; i < parts && total > 0; i++ {
		cut := extent.Lo + int64(sort.Search(int(extent.Len()), func(n int) bool {
			return before(extent.Lo+int64(n)) >= total*float64(i)/float64(parts)
		}))
		if cut > last && cut < extent.Hi {
			cuts, last = append(cuts, cut), cut
		}
	}
	return cuts
}
