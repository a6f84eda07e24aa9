package segment

import (
	"runtime"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/sstable"

	"github.com/spillway-db/spillway/partition"
)

// blockCache holds decompressed blocks by segment id, so they outlive a reader that is closed and
// opened again. Without cgo the blocks live on the Go heap. Pebble's cache types are internal, and
// can be held only inside its options.
type blockCache struct {
	cells, marks sstable.ReaderOptions
	size         int64
	// filterLimit is the largest filter worth using. One that cannot stay cached would be read again
	// for each row, at far more cost than the block that it saves.
	filterLimit sstable.FilterBlockSizeLimit
}

func newBlockCache(size int64) *blockCache {
	cache := pebble.NewCache(size)
	defer cache.Unref()
	c := &blockCache{size: size, filterLimit: sstable.FilterBlockSizeLimit(min(shardSize(size)/2, 1<<30))}
	c.cells.CacheOpts.CacheHandle = cache.NewHandle()
	c.marks.CacheOpts.CacheHandle = cache.NewHandle()
	return c
}

// shardSize follows how Pebble divides a cache. A block must fit in one shard.
func shardSize(size int64) int64 {
	if shard := size / int64(4*runtime.GOMAXPROCS(0)); shard >= 4<<20 {
		return shard
	}
	return size / 4
}

func (c *blockCache) options(id partition.SegmentID) (cells, marks sstable.ReaderOptions) {
	cells, marks = c.cells, c.marks
	setFileNumber(&cells.CacheOpts.FileNum, id)
	setFileNumber(&marks.CacheOpts.FileNum, id)
	return cells, marks
}

func setFileNumber[T ~uint64](number *T, id partition.SegmentID) { *number = T(id) }

func (c *blockCache) evict(id partition.SegmentID) {
	cells, marks := c.options(id)
	cells.CacheOpts.CacheHandle.EvictFile(cells.CacheOpts.FileNum)
	marks.CacheOpts.CacheHandle.EvictFile(marks.CacheOpts.FileNum)
}

func (c *blockCache) close() {
	c.cells.CacheOpts.CacheHandle.Close()
	c.marks.CacheOpts.CacheHandle.Close()
}
