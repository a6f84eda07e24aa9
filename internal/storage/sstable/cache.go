package sstable

import (
	"sync"
	"sync/atomic"
	"unsafe"

	"github.com/spillway-db/spillway/internal/base/grant"
)

const (
	// Lives are how many times the hand passes an unused resident. A page serves all its blocks.
	blockLives = 1
	pageLives  = 3
	// largestShare keeps one block from displacing more than this part of a cache.
	largestShare = 8
)

// Cache keeps the pages and blocks of open tables, within a size, by the CLOCK algorithm.
//
// A resident hangs from the index that lists it, so finding one takes no lock and no hashing. It never
// changes, and readers go on using one that has been evicted.
type Cache struct {
	size int64
	// turn is for the values that are too large to cache.
	turn *grant.Turn

	mu   sync.Mutex
	used int64
	// hand is the next to be considered for eviction, in a ring of all the residents.
	hand *resident
}

// resident is a block or a page.
type resident struct {
	block []byte
	page  *index
	lives atomic.Int32

	// The cache's mu guards these. They are nil unless it is in the cache.
	slot           *atomic.Pointer[resident]
	previous, next *resident
}

// NewCache returns an empty cache.
func NewCache(size int64) *Cache { return &Cache{size: size, turn: grant.NewTurn()} }

// Size returns the most bytes that the cache holds.
func (c *Cache) Size() int64 { return c.size }

func (c *Cache) fits(memory int) bool { return int64(memory) <= c.size/largestShare }

func (r *resident) memory() int64 {
	bytes := int(unsafe.Sizeof(*r)) + cap(r.block)
	if r.page != nil {
		bytes += r.page.memory()
	}
	return int64(bytes)
}

// touch writes only if it must, so that cores can share a hot resident.
func (r *resident) touch(lives int32) {
	if r.lives.Load() != lives {
		r.lives.Store(lives)
	}
}

// admit hangs r from a slot of parent, or of a root if that is nil. It does nothing if the slot has been
// filled meanwhile, or parent is not in the cache.
func (c *Cache) admit(parent *resident, slot *atomic.Pointer[resident], r *resident) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if slot.Load() != nil || (parent != nil && parent.slot == nil) {
		return
	}
	if r.previous, r.next = r, r; c.hand == nil {
		c.hand = r
	} else {
		r.previous, r.next = c.hand.previous, c.hand
		r.previous.next, r.next.previous = r, r
	}
	r.slot, c.used = slot, c.used+r.memory()
	slot.Store(r)
	// Readers renew lives meanwhile, so the hand spares only so many.
	for spare := 1 << 12; c.used > c.size; spare-- {
		if oldest := c.hand; spare > 0 && oldest.lives.Add(-1) >= 0 {
			c.hand = oldest.next
		} else {
			c.evict(oldest)
		}
	}
}

func (c *Cache) evict(r *resident) {
	if r.page != nil {
		c.evictChildren(r.page)
	}
	r.previous.next, r.next.previous = r.next, r.previous
	if r.next == r {
		c.hand = nil
	} else if c.hand == r {
		c.hand = r.next
	}
	r.slot.Store(nil)
	r.slot, r.previous, r.next, c.used = nil, nil, nil, c.used-r.memory()
}

func (c *Cache) evictChildren(x *index) {
	for i := range x.cached {
		if r := x.cached[i].Load(); r != nil {
			c.evict(r)
		}
	}
}

// drop evicts all that hangs from a root. It takes the lock page by page, so that others' reads go on.
func (c *Cache) drop(root *index) {
	for i := range root.cached {
		c.mu.Lock()
		if page := root.cached[i].Load(); page != nil {
			c.evict(page)
		}
		c.mu.Unlock()
	}
}
