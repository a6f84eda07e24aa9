package sstable

import (
	"bytes"
	"context"
	"math/rand/v2"

	"github.com/spillway-db/spillway/internal/base/grant"
)

// Use says what a read is for.
type Use uint8

const (
	// Scan serves a request.
	Scan Use = iota
	// Row serves a request for the one row that the lower bound names, and consults the filters.
	Row
	// Background reads far ahead, and adds nothing to the cache.
	Background
	// Warm caches all that it reads.
	Warm
)

const (
	// maxReadAhead bounds a read of the source for a request, and backgroundReadAhead any other.
	maxReadAhead        = 64 << 10
	backgroundReadAhead = 1 << 20
)

// admitOneIn is how many misses there are for each block that is cached. Fresh memory costs several times
// what a read from the system's own cache does, so only a block that is read again and again should get any.
const admitOneIn = 16

// Iterator walks a table's entries within bounds. Each move reports whether it landed on an entry; after
// false, Err tells the end from a failure, which lasts. The zero Iterator is ready for Open.
type Iterator struct {
	ctx          context.Context
	table        *Reader
	lower, upper []byte
	use          Use
	rowHash      uint64

	// page is the table's pageAt-th, or nil. cursor is on its blockAt-th block, unless that is negative.
	page            *resident
	pageAt, blockAt int
	cursor          blockCursor
	frames          loader
	// unloaded says that the block is lone, and that the cursor has only its key.
	unloaded bool
	large    largeValue
	// streak is the bytes of the blocks that have been read one after another.
	streak int64

	landed bool
	err    error
}

// Open readies the iterator for the keys of a table from lower up to upper, which it keeps.
func (it *Iterator) Open(ctx context.Context, table *Reader, lower, upper []byte, use Use) {
	it.ctx, it.table, it.lower, it.upper, it.use = ctx, table, lower, upper, use
	if use == Row {
		it.rowHash = hashRow(lower)
	}
}

// Close lets go of the table, and keeps buffers for the next Open.
func (it *Iterator) Close() {
	it.unload()
	*it = Iterator{cursor: blockCursor{key: it.cursor.key[:0]}, frames: it.frames.emptied()}
}

// Key is valid until the next move.
func (it *Iterator) Key() []byte { return it.cursor.key }

// Value is valid until the next move. A large one is loaded only now, and is nil if that fails.
func (it *Iterator) Value() []byte {
	if it.unloaded {
		it.loadLone()
	}
	return it.cursor.value
}

func (it *Iterator) loadLone() {
	it.unloaded = false
	bound := it.page.page.bound(it.blockAt)
	if it.load(it.blockAt) && (!it.cursor.restart(0) || !bytes.Equal(it.cursor.key, bound)) {
		it.err = errMalformedBlock
	}
	if it.err != nil {
		it.landed, it.cursor.value = false, nil
	}
}

// Err returns the failure that stopped the iterator, if one did.
func (it *Iterator) Err() error { return it.err }

// SeekGE moves to the first entry at or after key.
func (it *Iterator) SeekGE(key []byte) bool {
	it.unload()
	if bytes.Compare(key, it.lower) < 0 {
		key = it.lower
	}
	it.landed = it.err == nil && bytes.Compare(key, it.upper) < 0 && it.seekFrom(it.table.root.firstFor(key), key)
	return it.landed
}

// Next moves to the next entry, if the last move landed.
func (it *Iterator) Next() bool {
	switch {
	case !it.landed:
	case it.cursor.step():
		it.landed = bytes.Compare(it.cursor.key, it.upper) < 0
	default:
		it.unload()
		var ended bool
		if it.landed, ended = it.seekInPage(it.blockAt+1, nil); !ended {
			it.landed = it.seekFrom(it.pageAt+1, nil)
		}
	}
	return it.landed
}

// seekFrom finds the first entry at or after key, in the nth page or a later one.
func (it *Iterator) seekFrom(nth int, key []byte) bool {
	for root := it.table.root; nth < root.count() && bytes.Compare(root.bound(nth), it.upper) < 0 && it.enterPage(nth); nth++ {
		if page := it.page.page; it.use != Row || page.filter.mayHold(it.rowHash) {
			if landed, ended := it.seekInPage(page.firstFor(key), key); ended {
				return landed
			}
		}
	}
	return false
}

// seekInPage does the same from the nth block of the page. Unless ended, later pages may have the entry.
func (it *Iterator) seekInPage(nth int, key []byte) (landed, ended bool) {
	for page := it.page.page; it.sound() && nth < page.count(); nth++ {
		if bytes.Compare(page.bound(nth), it.upper) >= 0 || !it.enterBlock(nth) {
			return false, true
		}
		if page.children[nth].lone || it.cursor.seekGE(key) {
			return bytes.Compare(it.cursor.key, it.upper) < 0, true
		}
	}
	return false, it.err != nil
}

// SeekLT moves to the last entry before key.
func (it *Iterator) SeekLT(key []byte) bool {
	it.unload()
	if bytes.Compare(key, it.upper) > 0 {
		key = it.upper
	}
	it.landed = it.err == nil && bytes.Compare(key, it.lower) > 0 && it.seekBefore(key)
	return it.landed
}

func (it *Iterator) seekBefore(key []byte) bool {
	for pageAt := it.table.root.before(key) - 1; pageAt >= 0 && it.enterPage(pageAt); pageAt-- {
		page := it.page.page
		for nth := page.before(key) - 1; nth >= 0; nth-- {
			last := bytes.Compare(page.bound(nth), it.lower) < 0
			if !it.enterBlock(nth) {
				return false
			}
			if page.children[nth].lone || it.cursor.seekLT(key) {
				return bytes.Compare(it.cursor.key, it.lower) >= 0
			}
			if !it.sound() || last {
				return false
			}
		}
	}
	return false
}

// sound reports whether the cursor's last move, if it failed, only reached the end of its block.
func (it *Iterator) sound() bool {
	if it.cursor.malformed {
		it.err = errMalformedBlock
	}
	return it.err == nil
}

func (it *Iterator) enterPage(nth int) bool {
	if it.page == nil || it.pageAt != nth {
		it.page, it.err = it.table.page(it.ctx, nth, &it.frames, it.use != Background)
		it.pageAt, it.blockAt, it.unloaded = nth, -1, false
	}
	return it.err == nil
}

func (it *Iterator) enterBlock(nth int) bool {
	if it.blockAt == nth {
		return true
	}
	if nth != it.blockAt+1 {
		it.streak = 0
	}
	page := it.page.page
	if it.blockAt, it.unloaded = nth, page.children[nth].lone; it.unloaded {
		it.cursor = blockCursor{key: append(it.cursor.key[:0], page.bound(nth)...)}
		return true
	}
	return it.load(nth)
}

func (it *Iterator) load(nth int) bool {
	var block []byte
	if block, it.err = it.block(nth); it.err == nil {
		it.err = it.cursor.open(block)
	}
	return it.err == nil
}

func (it *Iterator) block(nth int) (block []byte, err error) {
	page := it.page.page
	slot := &page.cached[nth]
	if cached := slot.Load(); cached != nil {
		if it.use != Background {
			cached.touch(blockLives)
		}
		if page.children[nth].lone && len(cached.block) > grant.LargeBytes {
			// The reader keeps it alive, even if the cache does not.
			return cached.block, it.pay(len(cached.block))
		}
		return cached.block, nil
	}
	start, end := page.extent(nth)
	ahead := end
	if !it.frames.holds(start, end) {
		ahead = it.readAhead(nth)
	}
	it.streak += end - start
	if page.children[nth].lone {
		block, err = it.readLone(start, end, ahead)
	} else {
		block, err = it.frames.load(it.ctx, it.table, start, end, ahead)
	}
	wanted := it.use == Warm || (it.use != Background && rand.N(admitOneIn) == 0)
	if cache := it.table.cache; err == nil && wanted && cache.fits(len(block)) {
		cache.admit(it.page, slot, &resident{block: bytes.Clone(block)})
	}
	return block, err
}

// readAhead returns how far to read for the nth block: as much again as the streak, within the page and
// the bounds.
func (it *Iterator) readAhead(nth int) int64 {
	page, extra := it.page.page, min(it.streak, maxReadAhead)
	if it.use == Background {
		extra = min(4*it.streak, backgroundReadAhead)
	}
	start, end := page.extent(nth)
	for nth++; nth < page.count() && page.children[nth+1].offset <= start+extra && bytes.Compare(page.bound(nth), it.upper) < 0; nth++ {
		end = page.children[nth+1].offset
	}
	return end
}
