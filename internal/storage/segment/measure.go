package segment

import (
	"cmp"
	"context"
	"math"
	"slices"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/internal/storage/sstable"
	"github.com/spillway-db/spillway/partition"
)

// afterAllKeys lies in a table that is never made.
var afterAllKeys = cell.AppendTable(nil, math.MaxUint32)

// Measure sizes the part of a slice that lies in kept, reading a few blocks at each end. The counts
// are exact, the bytes are good to a block or two, and the timestamps are those of the whole slice.
func (l *Library) Measure(ctx context.Context, whole partition.Slice, kept partition.Range) (partition.Stats, error) {
	var stats partition.Stats
	var overlaps bool
	if whole.Range, overlaps = whole.Range.Intersect(kept); !overlaps {
		return stats, nil
	}
	err := l.with(ctx, whole.Segment, func(f *file) error {
		from, to, err := f.span(ctx, whole.Stored())
		if err == nil {
			stats = f.between(from, to)
		}
		return err
	})
	if stats.Values > 0 {
		stats.Oldest, stats.Newest = whole.Stats.Oldest, whole.Stats.Newest
	}
	return stats, err
}

// span returns the totals at both ends of rows.
func (f *file) span(ctx context.Context, rows partition.Range) (from, to totals, err error) {
	lower, upper := rows.Bounds()
	if from, err = f.totalsBefore(ctx, lower); err == nil {
		to, err = f.totalsBefore(ctx, upper)
	}
	return from, to, err
}

// totalsBefore counts the entries before a row boundary: a mark's totals, and the few rows after it.
func (f *file) totalsBefore(ctx context.Context, boundary []byte) (totals, error) {
	var (
		previous, next mark
		unmarked       []byte
		last           bool
	)
	err := withIterator(ctx, f.marks, nil, afterAllKeys, sstable.Scan, func(marks *sstable.Iterator) (err error) {
		if marks.SeekLT(boundary) {
			unmarked = cell.AppendAfter(nil, marks.Key())
			previous, err = decodeMark(marks.Value())
		}
		if last = !marks.SeekGE(boundary); !last && err == nil {
			next, err = decodeMark(marks.Value())
		}
		return err
	})
	// A segment's last row is always marked.
	if err != nil || last {
		return previous.totals, err
	}
	sum := previous.totals
	err = f.walk(ctx, unmarked, boundary, func(entry *cell.Entry) bool {
		if entry.Scope == cell.NewRow {
			sum.rows++
		}
		sum.count(entry.Kind, entry.Key, entry.Value)
		return true
	})
	sum.stored = interpolate(sum.raw, previous.totals, totals{raw: next.rowRaw, stored: next.rowStored})
	return sum, err
}

// walk visits the entries from lower up to upper, until visit returns false.
func (f *file) walk(ctx context.Context, lower, upper []byte, visit func(*cell.Entry) bool) error {
	return withIterator(ctx, f.cells, lower, upper, sstable.Scan, func(cells *sstable.Iterator) error {
		var entry cell.Entry
		for ok := cells.SeekGE(lower); ok; ok = cells.Next() {
			if err := entry.Parse(cells.Key(), cells.Value()); err != nil || !visit(&entry) {
				return err
			}
		}
		return nil
	})
}

// walkMarks visits the marks in rows. The key is valid only during the visit.
func (f *file) walkMarks(ctx context.Context, rows partition.Range, visit func(key []byte, m mark) error) error {
	lower, upper := rows.Bounds()
	return withIterator(ctx, f.marks, lower, upper, sstable.Scan, func(marks *sstable.Iterator) error {
		for ok := marks.SeekGE(lower); ok; ok = marks.Next() {
			m, err := decodeMark(marks.Value())
			if err == nil {
				err = visit(marks.Key(), m)
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
}

// withIterator reports the iterator's own failure too, so read need not tell one from the end.
func withIterator(ctx context.Context, table *sstable.Reader, lower, upper []byte, use sstable.Use, read func(*sstable.Iterator) error) error {
	var iterator sstable.Iterator
	iterator.Open(ctx, table, lower, upper, use)
	err := read(&iterator)
	return cmp.Or(err, iterator.Err())
}

// lastRow returns the last row that the file holds in rows, or "" if there is none.
func (f *file) lastRow(ctx context.Context, rows partition.Range) (row string, err error) {
	lower, upper := rows.Bounds()
	err = withIterator(ctx, f.cells, lower, upper, sstable.Scan, func(cells *sstable.Iterator) (err error) {
		if cells.SeekLT(upper) {
			_, row, err = cell.ParseRow(cells.Key())
		}
		return err
	})
	return row, err
}

// LastRow returns the greatest row for which the view stores anything, tombstones included, or ""
// if it stores nothing.
func (l *Library) LastRow(ctx context.Context, view partition.View) (string, error) {
	var last string
	for _, layer := range view {
		for _, slice := range slices.Backward(layer) {
			if slice.Range.End != "" && slice.Range.End <= last {
				break
			}
			err := l.with(ctx, slice.Segment, func(f *file) error {
				row, err := f.lastRow(ctx, slice.Stored())
				last = max(last, row)
				return err
			})
			if err != nil {
				return "", err
			}
		}
	}
	return last, nil
}
