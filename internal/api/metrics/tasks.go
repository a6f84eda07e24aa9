package metrics

import (
	"context"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/cluster/metaindex"
	"github.com/spillway-db/spillway/metadata"
)

// Tasks counts the tasks of the data services that this node leads, so a sum over nodes counts each once.
type Tasks struct {
	count, bytes *prometheus.CounterVec
	seconds      *prometheus.HistogramVec
	fenced       prometheus.Histogram
}

// NewTasks returns counts of zero.
func NewTasks() *Tasks {
	t := &Tasks{
		count: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "spillway_tasks_total", Help: "This node's tasks that have ended.",
		}, []string{"action", "outcome"}),
		bytes: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "spillway_task_written_bytes_total", Help: "What this node's tasks wrote to segments.",
		}, []string{"action"}),
		seconds: prometheus.NewHistogramVec(prometheus.HistogramOpts{
			Name: "spillway_task_seconds", Help: "How long this node's committed tasks took.", Buckets: []float64{.01, .1, 1, 10, 60, 300},
		}, []string{"action"}),
		fenced: prometheus.NewHistogram(prometheus.HistogramOpts{
			Name: "spillway_move_fence_seconds", Help: "How long moves from this node held requests back.",
			Buckets: []float64{.001, .005, .01, .05, .1, .5, 1, 5},
		}),
	}
	// A series that starts at one hides its first task from increase().
	for _, action := range admin.Actions() {
		t.count.WithLabelValues(string(action), string(admin.Committed))
		t.count.WithLabelValues(string(action), string(admin.Aborted))
		t.bytes.WithLabelValues(string(action))
	}
	return t
}

// Follow counts tasks as the index shows them ending, until ctx ends.
func (t *Tasks) Follow(ctx context.Context, index *metaindex.Client, self metadata.NodeID) {
	began := time.Now()
	for last := metadata.EventNumber(0); ; {
		changed := index.Changed()
		state := index.State()
		for event := range state.EventsAfter(last) {
			// The index also remembers tasks from before this process.
			if group, _ := state.Group(event.Attempt.Service); group.Leader == self && event.Ended.After(began) {
				t.record(event)
			}
		}
		last = max(last, state.LastEvent)
		select {
		case <-changed:
		case <-ctx.Done():
			return
		}
	}
}

func (t *Tasks) record(event *metadata.Event) {
	action := string(event.Attempt.Action)
	if event.Failure != "" {
		t.count.WithLabelValues(action, string(admin.Aborted)).Inc()
		return
	}
	t.count.WithLabelValues(action, string(admin.Committed)).Inc()
	t.bytes.WithLabelValues(action).Add(float64(event.Bytes))
	t.seconds.WithLabelValues(action).Observe(max(0, event.Ended.Sub(event.Attempt.Started).Seconds()))
	if event.Attempt.Action == metadata.Move {
		t.fenced.Observe(event.Fenced.Seconds())
	}
}
