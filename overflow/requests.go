package overflow

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/internal/base/notify"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

// maxRequests bounds the tasks that may wait for their partitions at an operator's or client's request.
const maxRequests = 256

// requestPause follows a task that failed. A router retries at once when the index changes, which the
// failed attempt itself makes it do.
const requestPause = 200 * time.Millisecond

var (
	// errElsewhere means that the partition is not, or no longer, this service's.
	errElsewhere = errors.New("the partition is at another data service")
	// ErrForgotten means that the index no longer shows whether an earlier try of a drop took effect.
	ErrForgotten = errors.New("the rows may or may not have been dropped")
	// ErrBusy means that too many requested tasks are waiting.
	ErrBusy = errors.New("too many tasks are waiting on this data service")
)

// request is a task to be made for whichever partition holds a row, once that is free.
type request struct {
	table cell.TableID
	row   string
	// task returns nil if there is nothing to do.
	task func(*metadata.State, *metadata.Partition) *Task

	// chosen is set before answer is sent.
	chosen partition.Range
	answer chan error
}

// Flush returns once every write acknowledged before the call is in segments. ctx must end with the term.
func (m *Manager) Flush(ctx context.Context) error {
	if err := m.env.Journal.Confirm(ctx); err != nil {
		return err
	}
	through := m.FlushSoon()
	for {
		reshaped := m.env.Journal.Reshaped()
		if !m.env.Journal.State().Holds(through) {
			return m.markFlushed(ctx, 0)
		}
		if err := notify.Wait(ctx, reshaped, planEvery); err != nil {
			return err
		}
	}
}

// FlushSoon starts a flush without waiting for it, and returns the log index that it will reach.
func (m *Manager) FlushSoon() uint64 {
	through := m.env.Journal.State().Index()
	m.mu.Lock()
	defer m.mu.Unlock()
	m.flushThrough = max(m.flushThrough, through)
	m.wake.Send()
	return through
}

// Compact merges all the layers of the partition that holds row. Like the calls below, it returns the
// partition's range.
func (m *Manager) Compact(ctx context.Context, table cell.TableID, row string) (partition.Range, error) {
	return m.perform(ctx, table, row, func(_ *metadata.State, p *metadata.Partition) *Task {
		if len(p.View) == 0 {
			return nil
		}
		return &Task{Action: metadata.Merge, Reason: "a full compaction was requested", Layers: p.View}
	})
}

// Split makes row the start of a partition.
func (m *Manager) Split(ctx context.Context, table cell.TableID, row string) (partition.Range, error) {
	return m.perform(ctx, table, row, func(_ *metadata.State, p *metadata.Partition) *Task {
		if p.Range.Start == row {
			return nil
		}
		return &Task{Action: metadata.Split, Reason: "a split was requested", Cause: metadata.ByRequest, Rows: []string{row}}
	})
}

// Move sends the partition that holds row to target.
func (m *Manager) Move(ctx context.Context, table cell.TableID, row string, target metadata.ServiceID) (partition.Range, error) {
	return m.perform(ctx, table, row, func(_ *metadata.State, p *metadata.Partition) *Task {
		if p.Owner == target {
			return nil
		}
		return &Task{Action: metadata.Move, Reason: "a move was requested", Target: target}
	})
}

// Join takes one step towards joining the partition that holds row with its right sibling: the join
// itself, or a move if the sibling is remote.
func (m *Manager) Join(ctx context.Context, table cell.TableID, row string) (partition.Range, error) {
	return m.perform(ctx, table, row, func(index *metadata.State, p *metadata.Partition) *Task {
		switch right := index.RightSibling(p); {
		case right == nil:
			return nil
		case right.Owner != p.Owner:
			return &Task{Action: metadata.Move, Reason: "a join with its remote sibling was requested", Target: right.Owner}
		default:
			return &Task{Action: metadata.Join, Reason: "a join was requested", Partitions: []*metadata.Partition{p, right}}
		}
	})
}

// Drop asks for rows to be deleted.
type Drop struct {
	Rows partition.Range
	// Request is the same on every try, and After is an event that ended before the first. A second
	// drop would delete what has been written since the first.
	Request string
	After   metadata.EventNumber
}

// Drop deletes rows once, as far as they lie in the partition that holds their start.
func (m *Manager) Drop(ctx context.Context, drop Drop) (partition.Range, error) {
	var (
		earlier   *metadata.Event
		forgotten bool
	)
	done, err := m.perform(ctx, drop.Rows.Table, drop.Rows.Start, func(index *metadata.State, _ *metadata.Partition) *Task {
		if earlier, forgotten = drop.committed(index); earlier != nil || forgotten {
			return nil
		}
		return &Task{Action: metadata.DropRange, Reason: "a client dropped the rows " + drop.Rows.String(), drop: &drop}
	})
	switch {
	case err != nil:
		return partition.Range{}, err
	case earlier != nil:
		return earlier.Attempt.Range, nil
	case forgotten:
		return partition.Range{}, ErrForgotten
	default:
		return done, nil
	}
}

// committed returns the try that took effect, if one did, or else whether it is too late to tell.
func (d *Drop) committed(index *metadata.State) (earlier *metadata.Event, forgotten bool) {
	remembered := metadata.EventNumber(0)
	for event := range index.EventsAfter(d.After) {
		if event.Attempt.Request == d.Request && event.Failure == "" {
			return event, false
		}
		remembered++
	}
	return nil, d.After+remembered < index.LastEvent
}

// perform queues a request and waits for its task. ctx must end with the term. A task that has begun
// runs on if the caller leaves.
func (m *Manager) perform(ctx context.Context, table cell.TableID, row string, task func(*metadata.State, *metadata.Partition) *Task) (partition.Range, error) {
	asked := &request{table: table, row: row, task: task, answer: make(chan error, 1)}
	m.mu.Lock()
	full := len(m.requests) >= maxRequests
	if !full {
		m.requests = append(m.requests, asked)
	}
	m.mu.Unlock()
	if full {
		return partition.Range{}, ErrBusy
	}
	m.wake.Send()
	select {
	case err := <-asked.answer:
		return asked.chosen, err
	case <-ctx.Done():
		m.mu.Lock()
		defer m.mu.Unlock()
		m.requests = slices.DeleteFunc(m.requests, func(other *request) bool { return other == asked })
		return partition.Range{}, ctx.Err()
	}
}

// startRequests starts the requested tasks whose partitions are free, ahead of the planner's. The
// caller holds mu.
func (m *Manager) startRequests(snapshot *Snapshot) []*run {
	// Tasks leave the pool under mu, so this index shows all that the absent ones did.
	index := m.env.Index.State()
	var started []*run
	m.requests = slices.DeleteFunc(m.requests, func(asked *request) bool {
		p := index.Locate(asked.table, asked.row)
		if p == nil || p.Owner != m.env.Service {
			asked.answer <- errElsewhere
			return true
		}
		asked.chosen = p.Range
		task := asked.task(index, p)
		if task == nil {
			asked.answer <- nil
			return true
		}
		if snapshot.Now.Sub(m.history[p.ID].failed) < requestPause {
			return false
		}
		if task.Partitions == nil {
			task.Partitions = []*metadata.Partition{p}
		}
		r := m.start(*task)
		if r != nil {
			r.answer = asked.answer
			started, snapshot.Running = append(started, r), append(snapshot.Running, *task)
		}
		return r != nil
	})
	return started
}
