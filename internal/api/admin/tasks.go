package admin

import (
	"context"
	"time"

	"github.com/spillway-db/spillway/metadata"
)

// TaskState is how far a task has got.
type TaskState string

// The states.
const (
	Running   TaskState = "running"
	Committed TaskState = "committed"
	Aborted   TaskState = "aborted"
)

// Task is one attempt at a build, merge, split, join or move.
type Task struct {
	ID     metadata.AttemptID `json:"id"`
	Action metadata.Action    `json:"action"`
	State  TaskState          `json:"state"`
	// Node is the home of the data service that ran the task, and Target that of the one a move goes to.
	Node   string `json:"node"`
	Target string `json:"target,omitempty"`
	// Table is empty for a build, which serves all of its node's partitions, and for a deleted table.
	Table string `json:"table,omitempty"`
	Span
	Reason string `json:"reason"`
	// Failure is why the task was aborted.
	Failure string    `json:"failure,omitempty"`
	Started time.Time `json:"started"`
	Seconds float64   `json:"seconds"`
	// Bytes is how much it wrote to segments.
	Bytes int64 `json:"bytes"`
	// FenceSeconds is how long a move had held requests back when it asked to commit.
	FenceSeconds float64 `json:"fence_seconds"`
}

// Tasks returns up to recent tasks that have ended, oldest first, and then those that are running.
func Tasks(state *metadata.State, recent int, now time.Time) []Task {
	tasks := endedAfter(state, state.LastEvent-min(state.LastEvent, metadata.EventNumber(recent)))
	for attempt := range state.Attempts {
		tasks = append(tasks, describeTask(state, attempt, now))
	}
	return tasks
}

func endedAfter(state *metadata.State, last metadata.EventNumber) []Task {
	tasks := []Task{}
	for event := range state.EventsAfter(last) {
		task := describeTask(state, &event.Attempt, event.Ended)
		task.State, task.Failure, task.Bytes, task.FenceSeconds = Committed, event.Failure, event.Bytes, event.Fenced.Seconds()
		if event.Failure != "" {
			task.State = Aborted
		}
		tasks = append(tasks, task)
	}
	return tasks
}

func describeTask(state *metadata.State, attempt *metadata.Attempt, until time.Time) Task {
	task := Task{
		ID: attempt.ID, Action: attempt.Action, State: Running, Node: homeName(state, attempt.Service), Span: spanOf(attempt.Range),
		Reason: attempt.Reason, Started: attempt.Started.UTC(), Seconds: max(0, until.Sub(attempt.Started).Seconds()),
	}
	if attempt.Target != 0 {
		task.Target = homeName(state, attempt.Target)
	}
	if table := state.Table(attempt.Range.Table); table != nil {
		task.Table = table.Name
	}
	return task
}

// followTasks sends the tasks that end after the event last, until ctx ends.
func (a *Admin) followTasks(ctx context.Context, last metadata.EventNumber, send func([]Task) error) error {
	for {
		changed := a.Index.Changed()
		if state := a.Index.State(); state.LastEvent > last {
			if err := send(endedAfter(state, last)); err != nil {
				return err
			}
			last = state.LastEvent
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
