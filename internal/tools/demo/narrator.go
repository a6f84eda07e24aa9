package demo

import (
	"context"
	"fmt"
	"math"
	"sync"

	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/base/notify"
	"github.com/spillway-db/spillway/metadata"
)

// narrator prints each task as it commits.
type narrator struct {
	cancel context.CancelFunc
	// ended is closed when it has stopped, for the reason err.
	ended chan struct{}
	err   error

	mu      sync.Mutex
	told    map[metadata.Action]int64
	changed notify.Broadcast
}

func narrate(ctx context.Context, client *admin.Client, screen *screen) *narrator {
	n := &narrator{ended: make(chan struct{}), told: make(map[metadata.Action]int64)}
	ctx, n.cancel = context.WithCancel(ctx)
	go func() {
		defer close(n.ended)
		n.err = client.Tasks(ctx, math.MaxUint32, true, func(tasks []admin.Task, _ bool) error {
			n.mu.Lock()
			defer n.mu.Unlock()
			for _, task := range tasks {
				if task.State == admin.Committed {
					screen.task(task)
					n.told[task.Action]++
				}
			}
			n.changed.Notify()
			return nil
		})
	}()
	return n
}

// catchUp returns once as many tasks have been printed as commits counts.
func (n *narrator) catchUp(ctx context.Context, commits map[metadata.Action]int64) error {
	for {
		changed := n.changed.Next()
		if n.hasTold(commits) {
			return nil
		}
		select {
		case <-changed:
		case <-n.ended:
			return fmt.Errorf("follow the tasks: %w", n.err)
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (n *narrator) hasTold(commits map[metadata.Action]int64) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	for action, count := range commits {
		if n.told[action] < count {
			return false
		}
	}
	return true
}

// stop may be called on a nil narrator.
func (n *narrator) stop() {
	if n != nil {
		n.cancel()
		<-n.ended
	}
}
