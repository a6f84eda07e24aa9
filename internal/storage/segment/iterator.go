package segment

import (
	"context"
	"sync"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/internal/storage/sstable"
	"github.com/spillway-db/spillway/partition"
)

// Iterate returns an iterator over the entries that a segment holds in rows. It must be closed
// exactly once.
func (l *Library) Iterate(ctx context.Context, id partition.SegmentID, rows partition.Range) (cell.Iterator, error) {
	if rows.IsRow() {
		return l.iterate(ctx, id, rows, sstable.Row)
	}
	return l.iterate(ctx, id, rows, sstable.Scan)
}

// Background returns the segments as a merge should read them: ahead of need, and without pushing
// other readers' blocks out of the cache.
func (l *Library) Background() partition.Segments { return background{l} }

type background struct{ library *Library }

func (b background) Iterate(ctx context.Context, id partition.SegmentID, rows partition.Range) (cell.Iterator, error) {
	return b.library.iterate(ctx, id, rows, sstable.Background)
}

type iterator struct {
	sstable.Iterator
	library *Library
	reader  *reader
	rows    partition.Range
	// lower and upper are buffers that the pool keeps.
	lower, upper []byte
	err          error
}

var iterators = sync.Pool{New: func() any { return new(iterator) }}

func (l *Library) iterate(ctx context.Context, id partition.SegmentID, rows partition.Range, use sstable.Use) (cell.Iterator, error) {
	r, err := l.acquire(ctx, id)
	if err != nil {
		return nil, l.locate(err, id, everything, rows)
	}
	it := iterators.Get().(*iterator)
	it.library, it.reader, it.rows = l, r, rows
	it.lower, it.upper = appendBounds(it.lower[:0], it.upper[:0], rows)
	it.Open(ctx, r.cells, it.lower, it.upper, use)
	return it, nil
}

func appendBounds(lower, upper []byte, rows partition.Range) (_, _ []byte) {
	lower = cell.AppendRow(lower, rows.Table, rows.Start)
	if rows.End == "" {
		return lower, cell.AppendTable(upper, rows.Table+1)
	}
	return lower, appendCeiling(upper, rows.Table, rows.End)
}

func (it *iterator) Err() error {
	if it.err == nil && it.reader != nil && it.Iterator.Err() != nil {
		it.err = it.library.locate(it.library.failed(it.reader, it.Iterator.Err()), it.reader.id, holeOf(it.Gap()), it.rows)
	}
	return it.err
}

func (it *iterator) Close() error {
	if it.reader == nil {
		return nil
	}
	it.Iterator.Close()
	err := it.library.release(it.reader)
	it.library, it.reader, it.err = nil, nil, nil
	iterators.Put(it)
	return err
}
