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
	// lower and upper are buffers that the pool keeps.
	lower, upper []byte
	err          error
}

var iterators = sync.Pool{New: func() any { return new(iterator) }}

func (l *Library) iterate(ctx context.Context, id partition.SegmentID, rows partition.Range, use sstable.Use) (cell.Iterator, error) {
	r, err := l.acquire(ctx, id)
	if err != nil {
		return nil, err
	}
	it := iterators.Get().(*iterator)
	it.library, it.reader = l, r
	it.lower = cell.AppendRow(it.lower[:0], rows.Table, rows.Start)
	if rows.End == "" {
		it.upper = cell.AppendTable(it.upper[:0], rows.Table+1)
	} else {
		it.upper = cell.AppendRow(it.upper[:0], rows.Table, rows.End)
	}
	it.Open(ctx, r.cells, it.lower, it.upper, use)
	return it, nil
}

func (it *iterator) Err() error {
	if it.err == nil && it.reader != nil {
		it.err = it.library.failed(it.reader, it.Iterator.Err())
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
