package objectstore

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"hash/crc32"
	"log/slog"
	"math"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/spillway-db/spillway/internal/base/health"
)

const (
	// chunkSize is what is fetched and evicted as one, and pageSize what is read and checked as one.
	chunkSize = 512 << 10
	pageSize  = 16 << 10
	// diskBlockSize is what the smallest file is taken to occupy.
	diskBlockSize = 4 << 10

	maxCachedNames = 1 << 16
	chunkSuffix    = ".chunk"
)

// cacheEntry is an object as the cache knows it. Chunks go by its id, which is never reused, so
// nothing fetched for an object that was forgotten is served for its successor.
type cacheEntry struct {
	id   uint64
	size int64
}

type chunkKey struct {
	object uint64
	index  int64
}

// chunkFile is a cached chunk. Its checksums stay in memory, so the file needs neither a format nor
// a sync, and means nothing to a later run.
type chunkFile struct {
	path      string
	size      int64
	checksums []uint32
}

func (f *chunkFile) footprint() int64 {
	return (f.size + diskBlockSize - 1) / diskBlockSize * diskBlockSize
}

// cache keeps recently used chunks of remote objects in local files. Its failures cost only time.
type cache struct {
	dir      string
	capacity int64
	logger   *slog.Logger
	health   *health.Board
	lastID   atomic.Uint64
	// lastWarning is in Unix seconds.
	lastWarning atomic.Int64
	fetchSlots  chan struct{}

	mu     sync.Mutex
	names  *simplelru.LRU[string, cacheEntry]
	chunks *simplelru.LRU[chunkKey, *chunkFile]
	// used includes the files being written.
	used    int64
	fetches map[chunkKey]*fetch
}

func newCache(options Options) (*cache, error) {
	names, namesErr := simplelru.NewLRU[string, cacheEntry](maxCachedNames, nil)
	chunks, chunksErr := simplelru.NewLRU[chunkKey, *chunkFile](math.MaxInt, nil)
	c := &cache{
		dir: options.CacheDir, capacity: options.CacheBytes, logger: options.Logger, health: options.Health,
		names: names, chunks: chunks, fetches: map[chunkKey]*fetch{}, fetchSlots: make(chan struct{}, maxFetches),
	}
	// Only chunks are removed, in case the directory holds anything else.
	leftovers, err := os.ReadDir(c.dir)
	c.warn(unlessAbsent(err))
	for _, file := range leftovers {
		if filepath.Ext(file.Name()) == chunkSuffix {
			c.warn(os.Remove(filepath.Join(c.dir, file.Name())))
		}
	}
	return c, errors.Join(namesErr, chunksErr)
}

// warn logs at most once a minute, since a full disk fails every write.
func (c *cache) warn(err error) {
	if err == nil {
		return
	}
	if now, last := time.Now().Unix(), c.lastWarning.Load(); now-last >= 60 && c.lastWarning.CompareAndSwap(last, now) {
		c.logger.Warn("the segment cache failed; reads go to the store instead", "error", err)
	}
}

func (c *cache) newID() uint64 { return c.lastID.Add(1) }

func (c *cache) lookUp(name string) (cacheEntry, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.names.Get(name)
}

// enter returns the entry of an object that has just been found in the store.
func (c *cache) enter(name string, size int64) cacheEntry {
	c.mu.Lock()
	defer c.mu.Unlock()
	entry, known := c.names.Get(name)
	if !known || entry.size != size {
		entry = cacheEntry{id: c.newID(), size: size}
		c.names.Add(name, entry)
	}
	return entry
}

// name makes what an upload wrote through readable.
func (c *cache) name(name string, entry cacheEntry) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.names.Add(name, entry)
}

func (c *cache) forget(name string) {
	c.mu.Lock()
	entry, _ := c.names.Peek(name)
	c.names.Remove(name)
	c.mu.Unlock()
	c.discard(entry)
}

func (c *cache) discard(entry cacheEntry) {
	for index := int64(0); index*chunkSize < entry.size; index++ {
		c.warn(c.remove(chunkKey{entry.id, index}))
	}
}

func (c *cache) drop() error {
	c.mu.Lock()
	keys := c.chunks.Keys()
	c.mu.Unlock()
	var failure error
	for _, key := range keys {
		failure = cmp.Or(failure, c.remove(key))
	}
	return failure
}

func (c *cache) remove(key chunkKey) error {
	c.mu.Lock()
	file, cached := c.chunks.Peek(key)
	if cached {
		c.chunks.Remove(key)
		c.used -= file.footprint()
	}
	c.mu.Unlock()
	if !cached {
		return nil
	}
	return unlessAbsent(os.Remove(file.path))
}

// reserve evicts until size bytes fit, and reports whether they do.
func (c *cache) reserve(size int64) bool {
	for size <= c.capacity {
		c.mu.Lock()
		if c.used+size <= c.capacity {
			c.used += size
			c.mu.Unlock()
			return true
		}
		oldest, _, found := c.chunks.GetOldest()
		c.mu.Unlock()
		if !found {
			break
		}
		c.warn(c.remove(oldest))
	}
	return false
}

func (c *cache) put(key chunkKey, data []byte) {
	file := &chunkFile{path: filepath.Join(c.dir, rand.Text()+chunkSuffix), size: int64(len(data))}
	if !c.reserve(file.footprint()) {
		return
	}
	for page := range slices.Chunk(data, pageSize) {
		file.checksums = append(file.checksums, crc32.Checksum(page, castagnoli))
	}
	err := os.MkdirAll(c.dir, 0o700)
	if err == nil {
		err = os.WriteFile(file.path, data, 0o600)
	}
	topic := health.Topic{Kind: health.Cache, Subject: "the segment cache cannot be written, so reads go to the store"}
	c.health.Report(topic, err, "Make sure that the cache directory in the node's --data has room and can be written.")
	c.mu.Lock()
	kept := err == nil && !c.chunks.Contains(key)
	if kept {
		c.chunks.Add(key, file)
	} else {
		c.used -= file.footprint()
	}
	c.mu.Unlock()
	if !kept {
		c.warn(errors.Join(err, unlessAbsent(os.Remove(file.path))))
	}
}

// get fills p from offset in a chunk, and reports whether it could.
func (c *cache) get(key chunkKey, p []byte, offset int64) bool {
	c.mu.Lock()
	file, cached := c.chunks.Get(key)
	c.mu.Unlock()
	if !cached {
		return false
	}
	err := file.read(p, offset)
	if err != nil {
		// An absent file was most likely evicted a moment ago.
		c.warn(errors.Join(unlessAbsent(err), c.remove(key)))
	}
	return err == nil
}

var pageBuffers = sync.Pool{New: func() any { return new([chunkSize]byte) }}

func (f *chunkFile) read(p []byte, offset int64) error {
	firstPage := offset / pageSize
	start, end := firstPage*pageSize, min((offset+int64(len(p))+pageSize-1)/pageSize*pageSize, f.size)
	buffer := pageBuffers.Get().(*[chunkSize]byte)
	defer pageBuffers.Put(buffer)
	pages := buffer[:end-start]

	file, err := os.Open(f.path)
	if err != nil {
		return err
	}
	_, err = file.ReadAt(pages, start)
	if err = errors.Join(err, file.Close()); err != nil {
		return fmt.Errorf("read %s: %w", f.path, err)
	}
	checksums := f.checksums[firstPage:]
	for page := range slices.Chunk(pages, pageSize) {
		if crc32.Checksum(page, castagnoli) != checksums[0] {
			return fmt.Errorf("%s is damaged", f.path)
		}
		checksums = checksums[1:]
	}
	copy(p, pages[offset-start:])
	return nil
}
