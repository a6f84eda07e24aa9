package segment

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/cockroachdb/pebble/v2/sstable"

	"github.com/spillway-db/spillway/internal/cell"
	"github.com/spillway-db/spillway/partition"
)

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
	err := withIterator(ctx, f.marks, nil, nil, func(marks sstable.Iterator) (err error) {
		if kv := marks.SeekLT(boundary, 0); kv != nil {
			unmarked = cell.AppendAfter(nil, kv.K.UserKey)
			previous, err = decodeMark(kv.InPlaceValue())
		}
		if err = errors.Join(err, marks.Error()); err != nil {
			return err
		}
		kv := marks.SeekGE(boundary, 0)
		if last = kv == nil; !last {
			next, err = decodeMark(kv.InPlaceValue())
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
	if bytes.Compare(lower, upper) >= 0 {
		return nil
	}
	return withIterator(ctx, f.cells, lower, upper, func(cells sstable.Iterator) error {
		var entry cell.Entry
		for kv := cells.First(); kv != nil; kv = cells.Next() {
			if err := entry.Parse(kv.K.UserKey, kv.InPlaceValue()); err != nil || !visit(&entry) {
				return err
			}
		}
		return nil
	})
}

// walkMarks visits the marks in rows. The key is valid only during the visit.
func (f *file) walkMarks(ctx context.Context, rows partition.Range, visit func(key []byte, m mark) error) error {
	lower, upper := rows.Bounds()
	return withIterator(ctx, f.marks, lower, upper, func(marks sstable.Iterator) error {
		for kv := marks.First(); kv != nil; kv = marks.Next() {
			m, err := decodeMark(kv.InPlaceValue())
			if err == nil {
				err = visit(kv.K.UserKey, m)
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
}

// withIterator reports the iterator's own failure too, so use need not tell one from the end.
func withIterator(
	ctx context.Context, table *sstable.Reader, lower, upper []byte, use func(sstable.Iterator) error,
) error {
	iterator, err := newIterator(ctx, table, sstable.IterOptions{Lower: lower, Upper: upper})
	if err != nil {
		return err
	}
	return cmp.Or(use(iterator), iterator.Error(), iterator.Close())
}

// lastRow returns the last row that the file holds in rows, or "" if there is none.
func (f *file) lastRow(ctx context.Context, rows partition.Range) (row string, err error) {
	lower, upper := rows.Bounds()
	err = withIterator(ctx, f.cells, lower, upper, func(cells sstable.Iterator) (err error) {
		if kv := cells.SeekLT(upper, 0); kv != nil {
			_, row, err = cell.ParseRow(kv.K.UserKey)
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
