package segment

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"math"
	"slices"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/internal/storage/sstable"
	"github.com/spillway-db/spillway/partition"
)

// place is the start of a row. Unlike a range's bounds, two may lie in different tables.
type place struct {
	table cell.TableID
	row   string
}

var lastPlace = place{table: math.MaxUint32}

func (p place) compare(other place) int {
	return cmp.Or(cmp.Compare(p.table, other.table), cmp.Compare(p.row, other.row))
}

// placeOf returns the first row that has keys at or after key, which may be any prefix of a cell's. inside
// says that the row can have keys before it too.
func placeOf(key []byte) (at place, inside bool) {
	table := make([]byte, tablePrefixLen)
	rest := key[copy(table, key):]
	at.table = cell.TableID(binary.BigEndian.Uint32(table))
	if _, row, err := cell.ParseRow(key); err == nil {
		return place{at.table, row}, len(key) > cell.RowPrefixLen(key)
	}
	at.row = string(bytes.ReplaceAll(bytes.TrimSuffix(rest, []byte{0}), []byte{0, 0xff}, []byte{0}))
	return at, false
}

// appendCeiling appends the least key that is after those of all rows before row. It is before any bound
// that an index can have for row, so a read that ends there leaves the row's block alone.
func appendCeiling(dst []byte, table cell.TableID, row string) []byte {
	dst = cell.AppendRow(dst, table, row)
	return dst[:len(dst)-2]
}

// hole is the rows that have, or may have, cells in some gaps.
type hole struct {
	from, to place
	gaps     []sstable.Gap
}

var everything = hole{to: lastPlace}

func holeOf(gap sstable.Gap) hole {
	h := hole{to: lastPlace, gaps: []sstable.Gap{gap}}
	h.from, _ = placeOf(gap.Lower)
	if gap.Upper != nil {
		var inside bool
		if h.to, inside = placeOf(gap.Upper); inside {
			h.to.row += "\x00"
		}
	}
	return h
}

// holesOf joins the gaps, which are in order, wherever no row lies between them.
func holesOf(gaps []sstable.Gap) (holes []hole) {
	for _, gap := range gaps {
		next := holeOf(gap)
		if last := len(holes) - 1; last >= 0 && holes[last].to.compare(next.from) >= 0 {
			holes[last].to, holes[last].gaps = next.to, append(holes[last].gaps, gap)
		} else {
			holes = append(holes, next)
		}
	}
	return holes
}

// in returns the part of rows that lies in the hole, and whether there is any.
func (h hole) in(rows partition.Range) (partition.Range, bool) {
	if h.from.table > rows.Table || h.to.compare(place{table: rows.Table}) <= 0 {
		return partition.Range{}, false
	}
	own := partition.Range{Table: rows.Table}
	if h.from.table == rows.Table {
		own.Start = h.from.row
	}
	if h.to.table == rows.Table {
		own.End = h.to.row
	}
	return own.Intersect(rows)
}

func (h hole) bounds() (lower, upper []byte) {
	return cell.AppendRow(nil, h.from.table, h.from.row), appendCeiling(nil, h.to.table, h.to.row)
}

func (h hole) filtered() bool {
	return len(h.gaps) > 0 && !slices.ContainsFunc(h.gaps, func(gap sstable.Gap) bool { return !gap.Filtered() })
}

// mayHold takes a row's prefix. If the block after a gap starts inside a row, that row exists and is in the
// hole, though it may be only in the next page's filter.
func (h hole) mayHold(row []byte) bool {
	return len(h.gaps) == 0 || slices.ContainsFunc(h.gaps, func(gap sstable.Gap) bool {
		return gap.MayHold(row) || bytes.HasPrefix(gap.Upper, row)
	})
}

// rowsIn counts the rows of a hole without entering it, from the marks on its two sides.
func (f *file) rowsIn(ctx context.Context, h hole) (int64, error) {
	var (
		before, after mark
		from, through []byte
	)
	end := cell.AppendRow(nil, h.to.table, h.to.row)
	start := appendCeiling(nil, h.from.table, h.from.row)
	err := withIterator(ctx, f.marks, nil, afterAllKeys, sstable.Scan, func(marks *sstable.Iterator) (err error) {
		if marks.SeekLT(start) {
			from = cell.AppendAfter(nil, marks.Key())
			before, err = decodeMark(marks.Value())
		}
		// A segment's last row is always marked.
		if err == nil && (marks.SeekGE(end) || marks.SeekLT(end)) {
			through = cell.AppendAfter(nil, marks.Key())
			after, err = decodeMark(marks.Value())
		}
		return err
	})
	count := after.rows - before.rows
	discount := func(entry *cell.Entry) bool {
		if entry.Scope == cell.NewRow {
			count--
		}
		return true
	}
	if err == nil && h.from != (place{}) {
		err = f.walk(ctx, from, start, discount)
	}
	if err == nil {
		err = f.walk(ctx, end, through, discount)
	}
	return count, err
}
