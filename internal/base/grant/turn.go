package grant

import (
	"context"
	"sync"
	"time"
)

// lease is how long a holder may keep others waiting, so that an export to a store that hangs cannot stop merges.
const lease = 10 * time.Second

// Turn lets one piece of background work at a time hold a huge value. Such work has no account, because it
// cannot start again from its last row.
type Turn struct {
	// taken holds a token while anyone has the turn. Go serves a channel's waiters in order.
	taken chan struct{}

	mu     sync.Mutex
	holder any
	since  time.Time
}

// NewTurn returns a turn that nobody has.
func NewTurn() *Turn { return &Turn{taken: make(chan struct{}, 1)} }

// Take waits for the turn. holder must be comparable.
func (t *Turn) Take(ctx context.Context, holder any) error {
	for {
		select {
		case t.taken <- struct{}{}:
			t.mu.Lock()
			t.holder, t.since = holder, time.Now()
			t.mu.Unlock()
			return nil
		case <-time.After(lease):
			t.endIf(func() bool { return time.Since(t.since) >= lease })
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// Give passes the turn on, if holder has it.
func (t *Turn) Give(holder any) { t.endIf(func() bool { return t.holder == holder }) }

func (t *Turn) endIf(over func() bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.holder != nil && over() {
		t.holder = nil
		<-t.taken
	}
}
