package sstable

import (
	"math/bits"
	"sync"

	"github.com/spillway-db/spillway/internal/base/grant"
)

// hugeBytes is the size over which work that serves no request takes turns to hold a value.
const hugeBytes = 1 << 20

// largeValue is the memory of a lone block that is too large for the iterator's own buffers. It is paid for before
// it is taken, and given back at the next move. So a cursor holds one such value, however many tables it reads.
type largeValue struct {
	stored, inflated *[]byte
	paid, hasTurn    bool
}

// readLone returns the payload of a lone block's frame, reading on up to ahead if it is a small one.
func (it *Iterator) readLone(start, end, ahead int64) ([]byte, error) {
	stored, err := it.readLoneFrame(start, end, ahead)
	if err != nil {
		return nil, err
	}
	room := &it.frames.inflated
	if size := inflatedSize(stored); size > grant.LargeBytes && isIntact(stored, it.table.salt, start) {
		if err := it.pay(len(stored) + size); err != nil {
			return nil, err
		}
		it.large.inflated = borrow(size)
		room = it.large.inflated
		defer giveBack(&it.large.stored)
	}
	return unframe(stored, it.table.salt, start, room)
}

func (it *Iterator) readLoneFrame(start, end, ahead int64) ([]byte, error) {
	if size := end - start; size <= maxReadAhead || (it.use == Background && size <= backgroundReadAhead) {
		return it.frames.read(it.ctx, it.table, start, end, ahead)
	}
	if err := it.pay(int(end - start)); err != nil {
		return nil, err
	}
	it.large.stored = borrow(int(end - start))
	return *it.large.stored, it.table.source.ReadAt(it.ctx, *it.large.stored, start)
}

// pay charges the request that the iterator serves for all that the current value takes.
func (it *Iterator) pay(bytes int) error {
	it.large.paid = true
	if account := grant.From(it.ctx); account != nil {
		return account.Hold(grant.Value, bytes)
	}
	if bytes <= hugeBytes || it.large.hasTurn {
		return nil
	}
	it.large.hasTurn = true
	return it.table.cache.turn.Take(it.ctx, it)
}

// unload lets go of a large value, and stays on its key.
func (it *Iterator) unload() {
	if !it.large.paid {
		return
	}
	giveBack(&it.large.stored)
	giveBack(&it.large.inflated)
	if it.large.hasTurn {
		it.table.cache.turn.Give(it)
	}
	it.large, it.cursor, it.unloaded = largeValue{}, blockCursor{key: it.cursor.key}, true
}

// largeBuffers has a pool for each power of two. Fresh memory would cost more than the read that fills it.
var largeBuffers [bits.UintSize]sync.Pool

// borrow returns a buffer with any contents, which is barely larger than was paid for.
func borrow(size int) *[]byte {
	const slack = 32
	kept, _ := largeBuffers[bits.Len(uint(size))].Get().(*[]byte)
	if kept == nil || cap(*kept) < size || cap(*kept) > size+2*size/slack {
		return new(make([]byte, size, size+size/slack))
	}
	*kept = (*kept)[:size]
	return kept
}

func giveBack(buffer **[]byte) {
	if *buffer != nil {
		largeBuffers[bits.Len(uint(len(**buffer)))].Put(*buffer)
		*buffer = nil
	}
}
