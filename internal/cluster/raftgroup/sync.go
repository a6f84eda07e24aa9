package raftgroup

import (
	"context"
	"reflect"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"
)

// fault holds the first error that is fatal for a replica.
type fault struct {
	once   sync.Once
	raised chan struct{}
	err    error
}

func newFault() *fault { return &fault{raised: make(chan struct{})} }

// raise returns err.
func (f *fault) raise(err error) error {
	f.once.Do(func() {
		f.err = err
		close(f.raised)
	})
	return err
}

func (f *fault) Err() error {
	select {
	case <-f.raised:
		return f.err
	default:
		return nil
	}
}

// semaphore is a mutex whose wait can be cancelled.
type semaphore chan struct{}

func newSemaphore() semaphore { return make(semaphore, 1) }

func (s semaphore) acquire(ctx context.Context) error {
	select {
	case s <- struct{}{}:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (s semaphore) release() { <-s }

// moment is when something last happened.
type moment struct{ at atomic.Pointer[time.Time] }

func (m *moment) mark() { m.at.Store(new(time.Now())) }

func (m *moment) within(d time.Duration) bool {
	at := m.at.Load()
	return at != nil && time.Since(*at) < d
}

func pause(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// abandonOn makes a future's Error return once stopped is closed. raft never answers the futures that
// are in its queues when it shuts down. They have a field for this purpose, exported but on a type
// that is not; the alternative is to leak a goroutine for each.
func abandonOn[F raft.Future](stopped chan struct{}, future F) F {
	if value := reflect.ValueOf(future); value.Kind() == reflect.Pointer {
		value.Elem().FieldByName("ShutdownCh").Set(reflect.ValueOf(stopped))
	}
	return future
}
