package dataservice

import (
	"sync"
	"time"
)

// meanDelay averages how long writes take from their arrival at the journal to their commit.
type meanDelay struct {
	mu    sync.Mutex
	total time.Duration
	count int64
}

func (d *meanDelay) add(delay time.Duration) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.total += delay
	d.count++
}

// take returns the mean since the last call.
func (d *meanDelay) take() time.Duration {
	d.mu.Lock()
	defer d.mu.Unlock()
	mean := d.total / time.Duration(max(d.count, 1))
	d.total, d.count = 0, 0
	return mean
}
