package partitionscan

import (
	"sync"
)

// Budget bounds the memory of the rows that a node holds whole for its clients.
//
// A row's size is not known until it ends, so rows that had each taken a part of a fixed sum could
// all wait for each other. Instead the largest may always grow to maxRow, and the rest share the
// remainder.
type Budget struct {
	maxRow, shared int

	mu    sync.Mutex
	held  map[*Responder]int
	total int
	// freed is closed and replaced whenever memory is given back.
	freed chan struct{}
}

// The sizes of a node's budget. The largest row is the largest message that Google's clients take.
const (
	MaxRowBytes    = 256 << 20
	SharedRowBytes = 64 << 20
)

// NewBudget returns a budget for one row of up to maxRow bytes, and shared bytes of others.
func NewBudget(maxRow, shared int) *Budget {
	return &Budget{maxRow: maxRow, shared: shared, held: make(map[*Responder]int), freed: make(chan struct{})}
}

// grow adds size bytes to what holder has and returns nil, or else a channel that says when to try
// again.
func (b *Budget) grow(holder *Responder, size int) <-chan struct{} {
	b.mu.Lock()
	defer b.mu.Unlock()
	largest := b.held[holder] + size
	for _, held := range b.held {
		largest = max(largest, held)
	}
	if b.total+size-largest > b.shared {
		return b.freed
	}
	b.held[holder] += size
	b.total += size
	return nil
}

func (b *Budget) release(holder *Responder) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.total -= b.held[holder]
	delete(b.held, holder)
	close(b.freed)
	b.freed = make(chan struct{})
}
