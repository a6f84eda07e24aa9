package sstable

import "context"

// Source holds a table's bytes.
type Source interface {
	// ReadAt fills p or fails.
	ReadAt(ctx context.Context, p []byte, offset int64) error
}

// Reader is an open table, which holds its root in memory. It is safe for concurrent use.
type Reader struct {
	source Source
	salt   uint32
	layout Layout
	cache  *Cache
	root   *index
}

// Open reads a table's root. The source's failures are passed on as they are, here and by iterators.
func Open(ctx context.Context, source Source, salt uint32, layout Layout, cache *Cache) (*Reader, error) {
	if layout.Blocks < 0 || layout.Root < layout.Blocks || layout.Size < layout.Root || layout.Size-layout.Root > maxFrameBytes {
		return nil, damage("the layout %+v is impossible", layout)
	}
	r := &Reader{source: source, salt: salt, layout: layout, cache: cache}
	encoded, err := new(loader).load(ctx, r, layout.Root, layout.Size, layout.Size)
	if err != nil {
		return nil, err
	}
	if r.root, err = decodeIndex(encoded, layout.Root); err != nil {
		return nil, err
	}
	return r, nil
}

// Close gives up the table's part of the cache. Its iterators must have been closed.
func (r *Reader) Close() { r.cache.drop(r.root) }

// WarmIndex brings the pages for the keys from lower up to upper into the cache, and returns what is left
// of a budget of bytes for that.
func (r *Reader) WarmIndex(ctx context.Context, lower, upper []byte, budget int64) (int64, error) {
	var frames loader
	for nth, end := r.root.firstFor(lower), r.root.before(upper); nth < end && budget > 0; nth++ {
		page, err := r.page(ctx, nth, &frames, true)
		if err != nil {
			return 0, err
		}
		budget -= page.memory()
	}
	return budget, nil
}

// page returns the nth page. If it has to be loaded, keep says whether to cache it.
func (r *Reader) page(ctx context.Context, nth int, frames *loader, keep bool) (*resident, error) {
	slot := &r.root.cached[nth]
	if cached := slot.Load(); cached != nil {
		cached.touch(pageLives)
		return cached, nil
	}
	start, end := r.root.extent(nth)
	encoded, err := frames.load(ctx, r, start, end, end)
	if err != nil {
		return nil, err
	}
	page, err := decodeIndex(encoded, r.layout.Blocks)
	if err != nil || len(page.filter) == 0 {
		return nil, errMalformedIndex
	}
	loaded := &resident{page: page}
	if keep && r.cache.fits(page.memory()) {
		loaded.touch(pageLives)
		r.cache.admit(nil, slot, loaded)
	}
	return loaded, nil
}

// loader reads one table's frames into buffers that it uses again.
type loader struct {
	// stored is the table's bytes from offset on.
	stored   []byte
	offset   int64
	inflated []byte
}

func (l *loader) holds(start, end int64) bool {
	return start >= l.offset && end <= l.offset+int64(len(l.stored))
}

// load returns the payload of the frame from start to end, valid until the next load.
func (l *loader) load(ctx context.Context, r *Reader, start, end, ahead int64) ([]byte, error) {
	stored, err := l.read(ctx, r, start, end, ahead)
	if err != nil {
		return nil, err
	}
	return unframe(stored, r.salt, start, &l.inflated)
}

// read returns the frame itself. If it has to read, it reads on up to ahead.
func (l *loader) read(ctx context.Context, r *Reader, start, end, ahead int64) ([]byte, error) {
	if !l.holds(start, end) {
		stored := resized(l.stored, int(ahead-start))
		l.stored, l.offset = stored[:0], start
		if err := r.source.ReadAt(ctx, stored, start); err != nil {
			return nil, err
		}
		l.stored = stored
	}
	return l.stored[start-l.offset : end-l.offset], nil
}

// emptied returns a loader for another table, with those buffers that are worth keeping.
func (l *loader) emptied() (next loader) {
	if cap(l.stored) <= 2*maxReadAhead {
		next.stored = l.stored[:0]
	}
	if cap(l.inflated) <= 2*maxReadAhead {
		next.inflated = l.inflated
	}
	return next
}
