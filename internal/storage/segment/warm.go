package segment

import (
	"context"

	"github.com/spillway-db/spillway/internal/storage/sstable"
	"github.com/spillway-db/spillway/partition"
)

// maxWarmBytes bounds the indexes, and again the cells, that one Warm loads, so that it neither delays a
// move for long nor displaces much of the cache.
const maxWarmBytes = 16 << 20

// Warm prepares for reads of a view: it opens the segments, and loads a bounded amount of their indexes
// and cells, newest layer first.
func (l *Library) Warm(ctx context.Context, view partition.View) error {
	indexBudget := min(maxWarmBytes, l.cache.Size()/8)
	cellBudget := indexBudget
	for slice := range view.Slices {
		lower, upper := slice.Stored().Bounds()
		err := l.with(ctx, slice.Segment, func(f *file) (err error) {
			if indexBudget, err = f.cells.WarmIndex(ctx, lower, upper, indexBudget); err != nil {
				return err
			}
			return withIterator(ctx, f.cells, lower, upper, sstable.Warm, func(cells *sstable.Iterator) error {
				for ok := cellBudget > 0 && cells.SeekGE(lower); ok; ok = cellBudget > 0 && cells.Next() {
					cellBudget -= int64(len(cells.Key()) + len(cells.Value()))
				}
				return nil
			})
		})
		if err != nil {
			return err
		}
	}
	return nil
}
