// Package notify wakes goroutines that wait for some state to change.
package notify

import (
	"context"
	"sync"
	"time"
)

// Broadcast wakes any number of waiters. The zero value is ready for use.
type Broadcast struct {
	mu   sync.Mutex
	next chan struct{}
}

// Next returns a channel that the next Notify closes. Take it before looking at the state, or a
// change in between is missed.
func (b *Broadcast) Next() <-chan struct{} {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.next == nil {
		b.next = make(chan struct{})
	}
	return b.next
}

// Notify wakes everyone who is waiting.
func (b *Broadcast) Notify() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.next != nil {
		close(b.next)
		b.next = nil
	}
}

// Nudge wakes one worker. Nudges that arrive while it is busy count as one.
type Nudge chan struct{}

// NewNudge returns a Nudge with none pending.
func NewNudge() Nudge { return make(Nudge, 1) }

// Send never blocks.
func (n Nudge) Send() {
	select {
	case n <- struct{}{}:
	default:
	}
}

// Wait returns nil when wake fires or limit has passed, and ctx's error if that ends first. A nil
// wake makes it a sleep.
func Wait(ctx context.Context, wake <-chan struct{}, limit time.Duration) error {
	timer := time.NewTimer(limit)
	defer timer.Stop()
	select {
	case <-ctx.Done():
	case <-wake:
	case <-timer.C:
	}
	return ctx.Err()
}

var started = time.Now()

// Beat returns how long it is until the process's next multiple of period. Loops that wait for that wake
// together, and waking is most of what an idle process costs.
func Beat(period time.Duration) time.Duration {
	// A test's fake clock may be before the start.
	return period - (time.Since(started)%period+period)%period
}
