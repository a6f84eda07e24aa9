package sstable

import (
	"bytes"
	"context"
	"errors"
	"math/bits"
)

// anyRow is the filter of a page whose rows are not known.
var anyRow = filter(bytes.Repeat([]byte{0xff}, filterLineBytes))

// Reindex opens a table whose root cannot be read, or that has been cut short to size bytes. A checksum
// ends each frame, so the blocks can be found from the first on without an index. Those after one that is
// damaged cannot, and make one gap.
func Reindex(ctx context.Context, source Source, salt uint32, size int64, cache *Cache) (*Reader, error) {
	x := newReindexer(source, salt, size)
	if err := x.findBlocks(ctx, 0, size, nil, false); err != nil {
		return nil, err
	}
	return x.open(ctx, cache)
}

// Reindex returns another reader of the table, in which each damaged page has been made again from its blocks.
func (r *Reader) Reindex(ctx context.Context) (*Reader, error) {
	x := newReindexer(r.source, r.salt, r.layout.Blocks)
	// reached is where the last sound page's blocks end, and unlisted the bound of the first page after it.
	var (
		reached  int64
		unlisted []byte
		frames   loader
	)
	for nth := range r.root.count() {
		loaded, err := r.page(ctx, nth, &frames, false)
		if errors.Is(err, ErrDamaged) {
			if unlisted == nil {
				unlisted = r.root.bound(nth)
			}
			continue
		}
		if err == nil && unlisted != nil {
			err = x.findBlocks(ctx, reached, loaded.page.children[0].offset, unlisted, true)
		}
		if err != nil {
			return nil, err
		}
		page := loaded.page
		for i := range page.count() {
			start, end := page.extent(i)
			x.page.add(page.bound(i), int(end-start), page.children[i].lone)
		}
		x.endPage(page.children[0].offset, page.filter)
		reached, unlisted = page.children[page.count()].offset, nil
	}
	if unlisted != nil {
		if err := x.findBlocks(ctx, reached, r.layout.Blocks, unlisted, true); err != nil {
			return nil, err
		}
	}
	return x.open(ctx, r.cache)
}

// reindexer is a table's stored blocks, followed by new pages and a new root that lie in memory.
type reindexer struct {
	stored Source
	blocks int64
	framer framer
	index  []byte

	page, root indexBuilder
}

func newReindexer(source Source, salt uint32, blocks int64) *reindexer {
	return &reindexer{stored: source, blocks: blocks, framer: framer{salt: salt}}
}

func (x *reindexer) ReadAt(ctx context.Context, p []byte, offset int64) error {
	if offset < x.blocks {
		return x.stored.ReadAt(ctx, p, offset)
	}
	copy(p, x.index[offset-x.blocks:])
	return nil
}

func (x *reindexer) size() int64 { return x.blocks + int64(len(x.index)) }

func (x *reindexer) endPage(start int64, rows filter) {
	if x.page.count > 0 {
		frame := x.framer.frame(x.page.finish(start, rows), x.size())
		x.index = append(x.index, frame...)
		x.root.add(x.page.first, len(frame), false)
	}
}

func (x *reindexer) open(ctx context.Context, cache *Cache) (*Reader, error) {
	layout := Layout{Blocks: x.blocks, Root: x.size()}
	x.index = append(x.index, x.framer.frame(x.root.finish(x.blocks, nil), layout.Root)...)
	layout.Size = x.size()
	return Open(ctx, x, x.framer.salt, layout, cache)
}

// findBlocks makes pages of the blocks from start on, none of whose keys is before bound. If known, they
// stop at end. Otherwise they stop at the table's first page, and a file that ends before it has lost some.
func (x *reindexer) findBlocks(ctx context.Context, start, end int64, bound []byte, known bool) error {
	var last []byte
	finder := frameFinder{source: x.stored, salt: x.framer.salt, limit: end}
	pageStart, whole := start, false
	for at := start; at < end; {
		payload, next, err := finder.find(ctx, at)
		if err != nil {
			return err
		}
		if page, err := decodeIndex(payload, at); err == nil && len(page.filter) > 0 {
			whole = true
			break
		}
		first, final, lone := blockKeys(payload)
		if bytes.Compare(first, last) <= 0 {
			break
		}
		if lone {
			bound = first
		} else if last != nil {
			bound = first[:sharedHead(last, first)+1]
		}
		x.page.add(bound, int(next-at), lone)
		if at, last, whole = next, final, known && next == end; x.page.count == pageBlocks {
			x.endPage(pageStart, anyRow)
			pageStart = at
		}
	}
	if !whole {
		if last != nil {
			bound = successor(last)
		}
		// A frame of no bytes fails its checksum.
		x.page.add(bound, 0, false)
	}
	x.endPage(pageStart, anyRow)
	return nil
}

// blockKeys returns a block's first and last keys, or nil if it is not a block.
func blockKeys(block []byte) (first, last []byte, lone bool) {
	var cursor blockCursor
	if cursor.open(block) != nil || !cursor.restart(0) {
		return nil, nil, false
	}
	first, lone = bytes.Clone(cursor.key), len(cursor.value) >= BlockBytes
	for cursor.step() {
		lone = false
	}
	if cursor.malformed {
		return nil, nil, false
	}
	return first, cursor.key, lone
}

// frameFinder finds where frames end, by their checksums.
type frameFinder struct {
	source Source
	salt   uint32
	limit  int64

	// window is the source's bytes from offset on.
	window          []byte
	offset          int64
	frame, inflated []byte
}

// find returns the payload of the frame at start, and where that ends. The payload is nil if there is no
// sound frame there.
func (f *frameFinder) find(ctx context.Context, start int64) (payload []byte, end int64, err error) {
	// The checksum lags five bytes behind, which are the tail of a frame that ends here.
	sum, tail := ^frameChecksum(f.salt, start, nil), uint64(0)
	for end = start; end < min(f.limit, start+maxFrameBytes); {
		if end < f.offset || end >= f.offset+int64(len(f.window)) {
			f.window, f.offset = resized(f.window, int(min(f.limit-end, backgroundReadAhead))), end
			if err := f.source.ReadAt(ctx, f.window, end); err != nil {
				return nil, 0, err
			}
		}
		tail, end = tail<<8|uint64(f.window[end-f.offset]), end+1
		if end-start < frameTailBytes {
			continue
		}
		sum = castagnoli[byte(sum)^byte(tail>>32)] ^ sum>>8
		if ^sum != bits.ReverseBytes32(uint32(tail)) {
			continue
		}
		f.frame = resized(f.frame, int(end-start))
		if start >= f.offset {
			copy(f.frame, f.window[start-f.offset:])
		} else if err := f.source.ReadAt(ctx, f.frame, start); err != nil {
			return nil, 0, err
		}
		// Only a long search is likely to match by chance, and such a match does not decode.
		if payload, err := unframe(f.frame, f.salt, start, &f.inflated); err == nil || (errors.Is(err, ErrNewerFormat) && len(f.frame) <= backgroundReadAhead) {
			return payload, end, err
		}
	}
	return nil, 0, nil
}
