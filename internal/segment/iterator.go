package segment

import (
	"bytes"
	"context"
	"errors"
	"sync"

	"github.com/cockroachdb/pebble/v2/sstable"
	"github.com/cockroachdb/pebble/v2/sstable/block"

	"github.com/spillway-db/spillway/internal/cell"
	"github.com/spillway-db/spillway/partition"
)

// Iterate returns an iterator over the entries that a segment holds in rows. It must be closed
// exactly once.
func (l *Library) Iterate(ctx context.Context, id partition.SegmentID, rows partition.Range) (cell.Iterator, error) {
	return l.iterate(ctx, id, rows, false)
}

// Background returns the segments as a merge should read them: ahead of need, and without pushing
// other readers' blocks out of the cache.
func (l *Library) Background() partition.Segments { return background{l} }

type background struct{ library *Library }

func (b background) Iterate(ctx context.Context, id partition.SegmentID, rows partition.Range) (cell.Iterator, error) {
	return b.library.iterate(ctx, id, rows, true)
}

// presence is what an iterator knows of whether its range holds anything.
type presence uint8

const (
	possible presence = iota
	// unasked marks a single row that the filter has yet to be asked about.
	unasked
	absent
)

type iterator struct {
	library *Library
	reader  *reader
	cells   sstable.Iterator
	// buffers takes the place of the block cache in the background.
	buffers *block.BufferPool

	lower, upper []byte
	presence     presence
	// key is nil unless the iterator is on an entry.
	key, value []byte
	err        error
}

var iterators = sync.Pool{New: func() any { return new(iterator) }}

func (l *Library) iterate(
	ctx context.Context, id partition.SegmentID, rows partition.Range, inBackground bool,
) (cell.Iterator, error) {
	r, err := l.acquire(ctx, id)
	if err != nil {
		return nil, err
	}
	it := iterators.Get().(*iterator)
	it.library, it.reader = l, r
	it.bound(rows)
	options := sstable.IterOptions{Lower: it.lower, Upper: it.upper}
	if inBackground {
		ctx = context.WithValue(ctx, readAheadKey{}, new(readAhead))
		it.buffers = new(block.BufferPool)
		// Two levels of index, and a data block before and after decompression.
		it.buffers.Init(4)
		options.Env.Block.BufferPool = it.buffers
	} else if rows.IsRow() {
		it.presence, options.FilterBlockSizeLimit = unasked, l.cache.filterLimit
	}
	if it.cells, err = newIterator(ctx, r.cells, options); err != nil {
		return nil, errors.Join(l.failed(r, err), it.Close())
	}
	return it, nil
}

// bound sets the keys of rows.Bounds in buffers that the pool keeps.
func (it *iterator) bound(rows partition.Range) {
	it.lower = cell.AppendRow(it.lower[:0], rows.Table, rows.Start)
	if rows.End == "" {
		it.upper = cell.AppendTable(it.upper[:0], rows.Table+1)
	} else {
		it.upper = cell.AppendRow(it.upper[:0], rows.Table, rows.End)
	}
	if rows.Empty() {
		it.presence = absent
	}
}

func (it *iterator) SeekGE(key []byte) bool {
	if bytes.Compare(key, it.lower) <= 0 {
		key = it.lower
	}
	if it.err != nil || it.presence == absent || bytes.Compare(key, it.upper) >= 0 {
		it.key = nil
		return false
	}
	if it.presence == unasked && bytes.Equal(key, it.lower) {
		kv := it.cells.SeekPrefixGE(it.lower, key, 0)
		if kv == nil {
			it.presence = absent
			return it.stop()
		}
		it.presence = possible
		return it.land(kv.K.UserKey, kv.InPlaceValue())
	}
	if kv := it.cells.SeekGE(key, 0); kv != nil {
		return it.land(kv.K.UserKey, kv.InPlaceValue())
	}
	return it.stop()
}

func (it *iterator) SeekLT(key []byte) bool {
	if bytes.Compare(key, it.upper) > 0 {
		key = it.upper
	}
	if it.err != nil || it.presence == absent || bytes.Compare(key, it.lower) <= 0 {
		it.key = nil
		return false
	}
	if kv := it.cells.SeekLT(key, 0); kv != nil {
		return it.land(kv.K.UserKey, kv.InPlaceValue())
	}
	return it.stop()
}

func (it *iterator) Next() bool {
	if it.key == nil {
		return false
	}
	if kv := it.cells.Next(); kv != nil {
		return it.land(kv.K.UserKey, kv.InPlaceValue())
	}
	return it.stop()
}

func (it *iterator) land(key, value []byte) bool {
	it.key, it.value = key, value
	return true
}

// stop keeps a failure for good. Pebble forgets one at the next seek.
func (it *iterator) stop() bool {
	it.key, it.value = nil, nil
	if err := it.cells.Error(); err != nil {
		it.err = it.library.failed(it.reader, err)
	}
	return false
}

func (it *iterator) Key() []byte   { return it.key }
func (it *iterator) Value() []byte { return it.value }
func (it *iterator) Err() error    { return it.err }

func (it *iterator) Close() error {
	if it.reader == nil {
		return nil
	}
	var err error
	if it.cells != nil {
		// Pebble repeats the failure that Err has already told.
		if closeErr := it.cells.Close(); it.err == nil {
			err = readError(it.reader.id, closeErr)
		}
	}
	if it.buffers != nil {
		it.buffers.Release()
	}
	err = errors.Join(err, it.library.release(it.reader))
	*it = iterator{lower: it.lower, upper: it.upper}
	iterators.Put(it)
	return err
}
