package segment

import (
	"context"
	"errors"

	"github.com/cockroachdb/pebble/v2/sstable"

	"github.com/spillway-db/spillway/internal/cell"
	"github.com/spillway-db/spillway/partition"
)

const (
	// maxWarmBytes bounds the cells that one Warm loads, so that it neither delays a move for long nor
	// displaces much of the cache.
	maxWarmBytes = 16 << 20
	// indexStride is a distance in raw bytes that is shorter than what one index block covers.
	indexStride = 8 << 20
)

// Warm prepares for reads of a view: it opens the segments, loads their filters and indexes, and
// loads a bounded amount of cells, newest layer first.
func (l *Library) Warm(ctx context.Context, view partition.View) error {
	budget := min(maxWarmBytes, l.cache.size/8)
	for slice := range view.Slices {
		if err := l.warmFilter(ctx, slice); err != nil {
			return err
		}
		err := l.with(ctx, slice.Segment, func(f *file) error {
			if err := f.warmIndex(ctx, slice.Stored()); err != nil || budget <= 0 {
				return err
			}
			lower, upper := slice.Stored().Bounds()
			return f.walk(ctx, lower, upper, func(entry *cell.Entry) bool {
				budget -= int64(len(entry.Key) + len(entry.Value))
				return budget > 0
			})
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (l *Library) warmFilter(ctx context.Context, slice partition.Slice) error {
	row, err := l.Iterate(ctx, slice.Segment, partition.Row(slice.Stored().Table, slice.Range.Start))
	if err != nil {
		return err
	}
	row.SeekGE(nil)
	return errors.Join(row.Err(), row.Close())
}

func (f *file) warmIndex(ctx context.Context, rows partition.Range) error {
	return withIterator(ctx, f.cells, nil, nil, func(cells sstable.Iterator) error {
		var next int64
		return f.walkMarks(ctx, rows, func(key []byte, m mark) error {
			// A large row is passed over, since a seek loads the block that it lands in.
			if m.raw >= next && m.raw-m.rowRaw <= maxReadAhead {
				next = m.raw + indexStride
				cells.SeekGE(key, 0)
			}
			return cells.Error()
		})
	})
}
