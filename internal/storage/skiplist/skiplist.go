// Package skiplist keeps versioned keys in order, for one writer and any number of readers.
//
// Entries are only ever added. They live in chunks of bytes that the garbage collector need not scan,
// and that are allocated as the list grows. The writer starts each search where the last one ended, so
// the cells of a row cost about one search between them.
package skiplist

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"math/bits"
	"math/rand/v2"
	"sync/atomic"
	"unsafe"
)

// A node is its links, from the highest level down, and then a header, the key and the value:
//
//	header = version(8) stamp(8) keyLength(4) valueLength(4)
const (
	linkBytes   = 8
	headerBytes = 24
	// One node in four reaches the next level.
	maxHeight = 16

	firstChunkBytes = 16 << 10
	maxChunkBytes   = 512 << 10
	// A node over ownChunkBytes has a chunk to itself, which bounds what is wasted at a chunk's end.
	ownChunkBytes = maxChunkBytes / 16
)

// ref locates a node's header: a chunk in the high half and an offset in the low. Zero is no node.
type ref uint64

// head is the node before all others. It has links and nothing else.
const head ref = maxHeight * linkBytes

// Entry is one version of one key. Entries sort by key, and then from the highest version down.
type Entry struct {
	Key, Value []byte
	Version    uint64
	// Stamp is kept for the caller.
	Stamp int64
}

// List is a skiplist. Only one goroutine may call Put, and none need lock against it.
type List struct {
	chunks atomic.Pointer[[][]byte]

	// The rest is the writer's. The open chunk has room from free up to end.
	free, end  ref
	chunkBytes int
	// finger has, for each level, the last node that is not after the latest entry.
	finger [maxHeight]ref
	// warmed keeps the compiler from dropping the loads of Warm.
	warmed byte
}

// New returns an empty list.
func New() *List {
	l := &List{free: head, end: firstChunkBytes, chunkBytes: firstChunkBytes}
	l.chunks.Store(&[][]byte{make([]byte, firstChunkBytes)})
	for level := range l.finger {
		l.finger[level] = head
	}
	return l
}

// Put adds a copy of an entry, unless the list has that version of its key.
func (l *List) Put(entry Entry) {
	if l.approach(entry.Key, entry.Version) {
		return
	}
	height := min(1+bits.TrailingZeros32(rand.Uint32())/2, maxHeight)
	at := l.allocate(height*linkBytes+headerBytes+len(entry.Key)+len(entry.Value)) + ref(height*linkBytes)
	n := l.node(at)
	binary.LittleEndian.PutUint64(n, entry.Version)
	binary.LittleEndian.PutUint64(n[8:], uint64(entry.Stamp))
	binary.LittleEndian.PutUint32(n[16:], uint32(len(entry.Key)))
	binary.LittleEndian.PutUint32(n[20:], uint32(len(entry.Value)))
	copy(n[headerBytes+copy(n[headerBytes:], entry.Key):], entry.Value)
	// From the bottom up, so that a reader who finds the node on one level finds it on all below.
	for level := range height {
		before := l.link(l.finger[level], level)
		l.link(at, level).Store(before.Load())
		before.Store(uint64(at))
		l.finger[level] = at
	}
}

// approach moves the finger to the nodes just before a position, and reports whether one is there.
func (l *List) approach(key []byte, version uint64) (taken bool) {
	from, level := head, maxHeight
	if latest := l.finger[0]; latest == head || l.node(latest).compare(key, version) < 0 {
		// Once a level's next node is not before the position, no higher level's is.
		for level = 0; level < maxHeight && l.precedes(l.next(l.finger[level], level), key, version); level++ {
			from = l.finger[level]
		}
	}
	l.descend(from, level, 0, key, version, &l.finger)
	next := l.next(l.finger[0], 0)
	return next != 0 && l.node(next).compare(key, version) == 0
}

// descend searches the levels under top, down to bottom, from a node that is before the position. It notes
// in path the last such node of each level, and returns the one that it found after them.
func (l *List) descend(from ref, top, bottom int, key []byte, version uint64, path *[maxHeight]ref) (after ref) {
	for level := top - 1; level >= bottom; level-- {
		next := l.next(from, level)
		// The node that stopped the level above needs no second look.
		for next != after && l.precedes(next, key, version) {
			from, next = next, l.next(next, level)
		}
		path[level], after = from, next
	}
	return after
}

func (l *List) precedes(at ref, key []byte, version uint64) bool {
	return at != 0 && l.node(at).compare(key, version) < 0
}

func (l *List) allocate(size int) ref {
	size = (size + linkBytes - 1) / linkBytes * linkBytes
	if size > ownChunkBytes {
		return l.addChunk(size)
	}
	if l.free+ref(size) > l.end {
		l.chunkBytes = min(2*l.chunkBytes, maxChunkBytes)
		l.free = l.addChunk(l.chunkBytes)
		l.end = l.free + ref(l.chunkBytes)
	}
	l.free += ref(size)
	return l.free - ref(size)
}

func (l *List) addChunk(size int) ref {
	chunks := append(*l.chunks.Load(), make([]byte, size))
	l.chunks.Store(&chunks)
	return ref(len(chunks)-1) << 32
}

// node is the bytes of a chunk from a header on.
type node []byte

func (l *List) node(at ref) node { return (*l.chunks.Load())[at>>32][uint32(at):] }

// link relies on chunks and nodes being aligned to a link's size.
func (l *List) link(at ref, level int) *atomic.Uint64 {
	return (*atomic.Uint64)(unsafe.Pointer(&l.node(at - ref(level+1)*linkBytes)[0]))
}

func (l *List) next(at ref, level int) ref { return ref(l.link(at, level).Load()) }

func (n node) version() uint64 { return binary.LittleEndian.Uint64(n) }

func (n node) key() []byte {
	end := headerBytes + binary.LittleEndian.Uint32(n[16:])
	return n[headerBytes:end:end]
}

func (n node) value() []byte {
	start := headerBytes + binary.LittleEndian.Uint32(n[16:])
	end := start + binary.LittleEndian.Uint32(n[20:])
	return n[start:end:end]
}

func (n node) compare(key []byte, version uint64) int {
	if order := bytes.Compare(n.key(), key); order != 0 {
		return order
	}
	return cmp.Compare(version, n.version())
}
