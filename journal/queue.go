package journal

import (
	"runtime"
	"slices"
	"sync"

	"github.com/spillway-db/spillway/internal/base/notify"
	"github.com/spillway-db/spillway/internal/cluster/raftgroup"
)

const (
	// maxGroupBytes is where a log entry stops taking more writes. One larger write has an entry to itself.
	maxGroupBytes = 2 << 20
	// A group of ampleBytes gains little by sharing its sync more widely.
	ampleBytes = 64 << 10
	// maxYields bounds how often a group lets other goroutines go first.
	maxYields = 8
)

// group is the writes that share a log entry, and so a sync.
type group struct {
	// writes stay as they are until done, since their callers wait for that.
	writes         []*Write
	bytes, changes int
	// footprint is what the writes will add to the live generation.
	footprint int64

	done   chan struct{}
	result applied
	err    error
}

// entry returns the group's log entry, with room for its header.
func (g *group) entry() []byte {
	entry := make([]byte, headerSize, headerSize+g.bytes)
	for _, write := range g.writes {
		entry = write.appendTo(entry)
	}
	return entry
}

// outcome waits for the group's entry and returns what became of one of its writes.
func (g *group) outcome(place int) (Outcome, error) {
	<-g.done
	if g.err != nil {
		return Outcome{}, g.err
	}
	return g.result.outcomes[place], nil
}

// queue gathers writes into groups while earlier groups commit. The journal's size bounds it, since
// admission counts what is queued.
type queue struct {
	groupBytes int
	ready      notify.Nudge

	mu      sync.Mutex
	waiting []*group
	// footprint covers the groups that are waiting or being committed.
	footprint int64
	closed    bool
	// committing is the latest group to be taken, until it is finished.
	committing *group
}

func newQueue(fullBytes int64) *queue {
	return &queue{groupBytes: int(min(fullBytes/4, maxGroupBytes)), ready: notify.NewNudge()}
}

// add queues a write, unless the queue's footprint has reached room. It returns the write's group and
// its place there, or no group.
func (q *queue) add(write *Write, changes int, footprint, room int64) (*group, int, error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.closed {
		return nil, 0, raftgroup.ErrNotLeader
	}
	if q.footprint >= room {
		return nil, 0, nil
	}
	size := maxWriteFraming + len(write.Batch) + len(write.Result)
	var open *group
	if len(q.waiting) > 0 {
		open = q.waiting[len(q.waiting)-1]
	}
	if open == nil || open.bytes+size > q.groupBytes || open.changes+changes > maxEntryChanges {
		open = &group{done: make(chan struct{})}
		q.waiting = append(q.waiting, open)
	}
	open.writes = append(open.writes, write)
	open.bytes += size
	open.changes += changes
	open.footprint += footprint
	q.footprint += footprint
	q.ready.Send()
	return open, len(open.writes) - 1, nil
}

// gather lets the writers that are already running join the oldest group. A sync costs as much CPU as
// several writes, and this fills groups under load without delaying any on an idle node.
func (q *queue) gather() {
	for yields, before := 0, 0; yields < maxYields; yields++ {
		now := q.gathering()
		if now <= before {
			return
		}
		before = now
		runtime.Gosched()
	}
}

// gathering returns the writes in the oldest group, or zero if that should not wait for more.
func (q *queue) gathering() int {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.waiting) != 1 || q.waiting[0].bytes >= ampleBytes {
		return 0
	}
	return len(q.waiting[0].writes)
}

// take removes the oldest group, or returns nil. One that is small beside the group being committed
// waits for that to finish, and grows meanwhile.
func (q *queue) take() *group {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.waiting) == 0 {
		return nil
	}
	first := q.waiting[0]
	if q.committing != nil && len(q.waiting) == 1 && len(first.writes) < len(q.committing.writes) && first.bytes < ampleBytes {
		return nil
	}
	if q.waiting = slices.Delete(q.waiting, 0, 1); len(q.waiting) > 0 {
		q.ready.Send()
	}
	q.committing = first
	return first
}

func (q *queue) finish(g *group, result applied, err error) {
	q.mu.Lock()
	q.footprint -= g.footprint
	if q.committing == g {
		q.committing = nil
	}
	if len(q.waiting) > 0 {
		q.ready.Send()
	}
	q.mu.Unlock()
	g.result, g.err = result, err
	close(g.done)
}

// close fails the writes that were never proposed, and all later ones.
func (q *queue) close() {
	q.mu.Lock()
	q.closed = true
	q.mu.Unlock()
	for g := q.take(); g != nil; g = q.take() {
		q.finish(g, applied{}, raftgroup.ErrNotLeader)
	}
}
