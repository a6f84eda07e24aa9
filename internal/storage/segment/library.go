package segment

import (
	"cmp"
	"context"
	"errors"
	"hash/crc32"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"syscall"

	"github.com/spillway-db/spillway/internal/storage/objectstore"
	"github.com/spillway-db/spillway/internal/storage/sstable"
	"github.com/spillway-db/spillway/partition"
)

const (
	defaultBlockCacheBytes = 128 << 20
	verifyReadSize         = 4 << 20
)

// Options configures a Library. Zero fields take defaults.
type Options struct {
	BlockCacheBytes int64
	// MaxOpen bounds the segments kept open. Those in use stay open beyond it, since a read that
	// waited for room while holding others could wait for ever. A closed one has nothing in the cache.
	MaxOpen int
	// Suspects collects the segments in which reads meet damage. Libraries of one store may share it.
	Suspects *Suspects
	Logger   *slog.Logger
}

// Library reads and writes the segments of one store. It is safe for concurrent use.
type Library struct {
	store    objectstore.Store
	cache    *sstable.Cache
	maxOpen  int
	suspects *Suspects
	logger   *slog.Logger

	mu      sync.Mutex
	readers map[partition.SegmentID]*reader
	clock   uint64
	closed  bool
}

// NewLibrary returns a library over store, which stays the caller's to close.
func NewLibrary(store objectstore.Store, options Options) *Library {
	return &Library{
		store:    store,
		cache:    sstable.NewCache(cmp.Or(max(options.BlockCacheBytes, 0), defaultBlockCacheBytes)),
		maxOpen:  cmp.Or(max(options.MaxOpen, 0), defaultMaxOpen()),
		logger:   cmp.Or(options.Logger, slog.Default()),
		suspects: cmp.Or(options.Suspects, NewSuspects()),
		readers:  map[partition.SegmentID]*reader{},
	}
}

// defaultMaxOpen leaves most of the process's descriptors to logs and connections.
func defaultMaxOpen() int {
	const least, most = 512, 2048
	var limit syscall.Rlimit
	if syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit) != nil {
		return least
	}
	return int(min(max(limit.Cur/8, least), most))
}

// Close refuses new reads. Open iterators go on working.
func (l *Library) Close() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		return nil
	}
	var err error
	for _, r := range l.readers {
		if r.users == 0 {
			err = errors.Join(err, r.close())
		}
	}
	l.closed, l.readers = true, nil
	return err
}

// Evict forgets what this process holds of a segment. Open iterators go on working.
func (l *Library) Evict(id partition.SegmentID) {
	// Enlisting makes release close the reader if nobody else has it.
	l.mu.Lock()
	if l.closed {
		l.mu.Unlock()
		return
	}
	r := cmp.Or(l.readers[id], &reader{id: id})
	delete(l.readers, id)
	r.users++
	l.mu.Unlock()

	l.store.Forget(Name(id))
	if err := l.release(r); err != nil {
		l.logger.Warn("cannot close an evicted segment", "segment", id, "error", err)
	}
}

// EvictIf evicts each open segment that unused accepts.
func (l *Library) EvictIf(unused func(partition.SegmentID) bool) {
	l.mu.Lock()
	open := slices.Collect(maps.Keys(l.readers))
	l.mu.Unlock()
	for _, id := range open {
		if unused(id) {
			l.Evict(id)
		}
	}
}

// Delete removes a segment from the store. Removing an absent one succeeds.
func (l *Library) Delete(ctx context.Context, id partition.SegmentID) error {
	defer l.Evict(id)
	if err := l.store.Delete(ctx, Name(id)); err != nil {
		return &Error{Segment: id, Err: err}
	}
	return nil
}

// List returns the ids of all the segments in the store, in order.
func (l *Library) List(ctx context.Context) ([]partition.SegmentID, error) {
	names, err := l.store.List(ctx, objectstore.SegmentPrefix)
	if err != nil {
		return nil, err
	}
	ids := make([]partition.SegmentID, 0, len(names))
	for _, name := range names {
		if id, ok := parseName(name); ok {
			ids = append(ids, id)
		}
	}
	slices.Sort(ids)
	return ids, nil
}

// Verify reads every byte of a segment from the store, past all caches, and checks that they are
// the size bytes that were written.
func (l *Library) Verify(ctx context.Context, id partition.SegmentID, size int64) error {
	return l.VerifyFrom(ctx, id, size, Verified{}, func(Verified) error { return nil })
}

// Verified is how far a segment has been read, and the checksum up to there.
type Verified struct {
	Bytes int64  `cbor:"1,keyasint,omitempty"`
	Sum   uint32 `cbor:"2,keyasint,omitempty"`
}

// VerifyFrom is Verify from where an earlier call got to. It calls reached after each piece, and stops
// if that fails.
func (l *Library) VerifyFrom(ctx context.Context, id partition.SegmentID, size int64, from Verified, reached func(Verified) error) error {
	object, err := l.store.OpenUncached(ctx, Name(id))
	if err != nil {
		return l.suspects.Note(id, readError(id, fromStore(err)))
	}
	f, err := openFile(ctx, objectstore.FromDisk(object), id, l.cache)
	if err == nil {
		err = errors.Join(f.verify(ctx, size, from, reached), f.close())
	}
	return l.suspects.Note(id, readError(id, err))
}

func (f *file) verify(ctx context.Context, size int64, done Verified, reached func(Verified) error) error {
	if f.fileSize() != size {
		return damage("it has %d bytes, and should have %d", f.fileSize(), size)
	}
	end := f.Cells.Size + f.Marks.Size
	buffer := make([]byte, min(end, verifyReadSize))
	for done.Bytes < end {
		piece := buffer[:min(end-done.Bytes, verifyReadSize)]
		if err := f.object.ReadAt(ctx, piece, done.Bytes); err != nil {
			return fromStore(err)
		}
		done = Verified{done.Bytes + int64(len(piece)), crc32.Update(done.Sum, castagnoli, piece)}
		if err := reached(done); err != nil {
			return storeError{err}
		}
	}
	if done.Sum != f.Body {
		return damage("its contents fail their checksum")
	}
	return nil
}
