package objectstore

import (
	"context"

	"golang.org/x/sync/errgroup"
)

const (
	// maxFetches bounds the chunks on their way from the store, and so the memory that they take.
	maxFetches = 64
	// fetchesPerRead is how many of those one long read may use.
	fetchesPerRead = 4
)

// cachedObject reads a remote object by whole chunks, through the cache.
type cachedObject struct {
	Object
	cache *cache
	id    uint64
}

// fetch is a chunk on its way from the store. Its other fields may be read once done is closed.
type fetch struct {
	done chan struct{}
	data []byte
	err  error
	// abandoned says that the reader who began it gave up, which is no answer for the others.
	abandoned bool
}

func (o *cachedObject) ReadAt(ctx context.Context, p []byte, offset int64) error {
	if err := checkRead(ctx, p, offset, o.Size()); err != nil || len(p) == 0 {
		return err
	}
	if offset%chunkSize+int64(len(p)) <= chunkSize {
		return o.readChunk(ctx, p, offset)
	}
	group, groupCtx := errgroup.WithContext(ctx)
	group.SetLimit(fetchesPerRead)
	for len(p) > 0 {
		piece, at := p[:min(int64(len(p)), chunkSize-offset%chunkSize)], offset
		group.Go(func() error { return o.readChunk(groupCtx, piece, at) })
		p, offset = p[len(piece):], offset+int64(len(piece))
	}
	return group.Wait()
}

// readChunk fills p, which lies within one chunk.
func (o *cachedObject) readChunk(ctx context.Context, p []byte, offset int64) error {
	key, within := chunkKey{o.id, offset / chunkSize}, offset%chunkSize
	for !o.cache.get(key, p, within) {
		f, first := o.cache.join(key)
		if f == nil {
			continue
		}
		if first {
			o.fetch(ctx, key, f)
		}
		select {
		case <-f.done:
		case <-ctx.Done():
			return ctx.Err()
		}
		if f.err == nil {
			copy(p, f.data[within:])
			return nil
		}
		if first || !f.abandoned {
			return f.err
		}
	}
	return nil
}

// join returns the fetch of a chunk, which the first to ask must carry out. It returns nil if the
// chunk has arrived since the caller missed it.
func (c *cache) join(key chunkKey) (f *fetch, first bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if f = c.fetches[key]; f != nil || c.chunks.Contains(key) {
		return f, false
	}
	f = &fetch{done: make(chan struct{})}
	c.fetches[key] = f
	return f, true
}

func (o *cachedObject) fetch(ctx context.Context, key chunkKey, f *fetch) {
	c := o.cache
	select {
	case c.fetchSlots <- struct{}{}:
		start := key.index * chunkSize
		f.data = make([]byte, min(chunkSize, o.Size()-start))
		if f.err = o.Object.ReadAt(ctx, f.data, start); f.err == nil {
			c.put(key, f.data)
		}
		<-c.fetchSlots
	case <-ctx.Done():
		f.err = ctx.Err()
	}
	f.abandoned = ctx.Err() != nil
	c.mu.Lock()
	delete(c.fetches, key)
	c.mu.Unlock()
	close(f.done)
}
