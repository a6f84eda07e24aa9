package overflow

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/internal/base/clock"
	"github.com/spillway-db/spillway/internal/base/health"
	"github.com/spillway-db/spillway/internal/base/notify"
	"github.com/spillway-db/spillway/internal/storage/segment"
	"github.com/spillway-db/spillway/journal"
	"github.com/spillway-db/spillway/loadbalancer"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

const (
	// planEvery keeps an idle or read-only table in shape, which no overflow would.
	planEvery = 500 * time.Millisecond
	// taskLimit ends a task that hangs, so that its partition is not claimed for ever.
	taskLimit = 10 * time.Minute
	// maxRunning bounds the pool, whatever the planner or operators ask for. A build is always let in.
	maxRunning = maxMoves + maxReshapes + 12
	// adviceLimit is how long the balancer's word counts.
	adviceLimit = 5 * time.Second
)

// Index is the metadata index as a data service sees it.
type Index interface {
	State() *metadata.State
	Changed() <-chan struct{}
	Propose(context.Context, metadata.Command) (metadata.Result, error)
}

// Environment is what a Manager works with.
type Environment struct {
	Service  metadata.ServiceID
	Journal  *journal.Leader
	Index    Index
	Segments *segment.Library
	// Warm has a move's target load view into its caches. It fails if the target cannot take a partition.
	Warm func(ctx context.Context, target metadata.ServiceID, view partition.View) error
	// MergeLimit, if set, returns the most that the segment store has room for a merge to write.
	MergeLimit func() int64
	// Clock, if set, keeps a wrong clock from expiring cells early.
	Clock  *clock.Guard
	Health *health.Board
	Logger *slog.Logger
}

// Manager plans and runs one data service's tasks, for one term of its leader.
type Manager struct {
	env    Environment
	config Config
	meter  *meter
	pacing pacing
	// lane admits one task at a time to move floors or to change a partition's shape, so that a build,
	// which commits many partitions at once, never loses to its own service. Merges run beside it.
	lane chan struct{}
	wake notify.Nudge
	// reconciling keeps the ownership that is logged in the order in which the index showed it.
	reconciling sync.Mutex
	// sealed caches measurements between plans. Only the planning goroutine uses it.
	sealed map[metadata.PartitionID]sealedSize

	mu       sync.Mutex
	running  []*run
	requests []*request
	history  map[metadata.PartitionID]history
	// remnants is shared with snapshots, so it is replaced and never changed.
	remnants remnants
	// swept is as in Snapshot. It is replaced, never changed.
	swept map[partition.SegmentID]int64
	// flushThrough is the log index up to which nothing may stay in the journal.
	flushThrough uint64
	// buildAfter holds builds back after one has failed.
	buildAfter    time.Time
	buildFailures int
	advice        loadbalancer.Advice
	advised       time.Time
	latest        Snapshot
}

// history is what earlier tasks found out about a partition.
type history struct {
	unsplittable int64
	failed       time.Time
}

// NewManager returns a manager that does nothing until Run.
func NewManager(env Environment, config Config) *Manager {
	return &Manager{
		env: env, config: config, meter: newMeter(time.Now()), lane: make(chan struct{}, 1), wake: notify.NewNudge(),
		history: make(map[metadata.PartitionID]history),
		latest:  Snapshot{Now: time.Now(), Index: env.Index.State(), Service: env.Service},
	}
}

// Run plans until ctx ends, and returns when its tasks have stopped.
func (m *Manager) Run(ctx context.Context) {
	defer m.forgetTerm()
	var workers sync.WaitGroup
	defer workers.Wait()
	workers.Go(func() { m.followIndex(ctx) })
	workers.Go(func() { m.tidy(ctx) })
	for {
		reshaped := m.env.Journal.Reshaped()
		started, err := m.plan(time.Now())
		m.noteChore(ctx, planning, err)
		for _, r := range started {
			workers.Go(func() { m.finish(ctx, r, r.execute(ctx)) })
		}
		select {
		case <-ctx.Done():
			return
		case <-reshaped:
		case <-m.wake:
		case <-time.After(notify.Beat(planEvery)):
		}
	}
}

// Wrote counts an applied batch towards its partitions' load.
func (m *Manager) Wrote(table cell.TableID, batch cell.Batch) {
	m.meter.wrote(m.env.Index.State(), table, batch)
}

// Read counts a read that began at row towards p's load.
func (m *Manager) Read(p *metadata.Partition, row string, work partition.Work) {
	m.meter.read(p, row, work)
}

// Advise hands over the balancer's latest word.
func (m *Manager) Advise(advice loadbalancer.Advice) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.advice, m.advised = advice, time.Now()
	m.wake.Send()
}

// Snapshot returns what the planner last saw.
func (m *Manager) Snapshot() Snapshot {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.latest
}

// plan overflows the journal if it is due, and returns the tasks to start.
func (m *Manager) plan(now time.Time) ([]*run, error) {
	// The running tasks are read first. One that ends in between then counts as both running and
	// done, which delays the next; the other order would plan it twice.
	m.mu.Lock()
	snapshot := Snapshot{Now: now, Service: m.env.Service, earliest: m.env.Clock.Read().Earliest(), swept: m.swept}
	for _, r := range m.running {
		snapshot.Running = append(snapshot.Running, r.task)
	}
	flushThrough := m.flushThrough
	m.mu.Unlock()

	if state := m.env.Journal.State(); state.SealedThrough() == 0 && state.Bytes() > 0 &&
		(state.Holds(flushThrough) || Overdue(state.Oldest(), now, m.config)) {
		if err := m.env.Journal.Seal(); err != nil {
			return nil, err
		}
	}
	state := m.env.Journal.State()
	snapshot.Index, snapshot.Sealed, snapshot.flush = m.env.Index.State(), state.SealedThrough() != 0, state.Holds(flushThrough)
	if m.env.MergeLimit != nil {
		snapshot.mergeLimit = m.env.MergeLimit()
	}
	snapshot.Activity = m.meter.activity(snapshot.Index, m.env.Service, now)
	var load loadbalancer.Load
	for _, activity := range snapshot.Activity {
		load = load.Add(activity.Load)
	}
	m.pacing.serving.Store(load.Cost() >= servingRate)
	m.measureSealed(state, &snapshot)

	m.mu.Lock()
	defer m.mu.Unlock()
	m.recall(&snapshot)
	started := m.startRequests(&snapshot)
	m.latest = snapshot
	for _, task := range Plan(snapshot, m.config) {
		if task.Action == metadata.Build && now.Before(m.buildAfter) {
			continue
		}
		if r := m.start(task); r != nil {
			r.sealedThrough = state.SealedThrough()
			started = append(started, r)
		}
	}
	return started, nil
}

type sealedSize struct {
	through, floor uint64
	grant          metadata.Revision
	bytes          int64
	oldest         time.Time
}

func (m *Manager) measureSealed(state *journal.State, snapshot *Snapshot) {
	known, through := m.sealed, state.SealedThrough()
	m.sealed = make(map[metadata.PartitionID]sealedSize, len(known))
	if through == 0 {
		return
	}
	for p := range snapshot.Index.Owned(m.env.Service) {
		share, adopted := state.Share(p)
		if !adopted {
			continue
		}
		size := known[p.ID]
		if size.through != through || size.floor != p.Floor || size.grant != p.Grant {
			size = sealedSize{through: through, floor: p.Floor, grant: p.Grant}
			size.bytes, size.oldest = share.Measure(through)
		}
		m.sealed[p.ID] = size
		if size.bytes > 0 {
			activity := snapshot.Activity[p.ID]
			activity.Sealed, activity.Oldest = size.bytes, size.oldest
			snapshot.Activity[p.ID] = activity
		}
	}
}

// recall adds what the manager has been told and has learnt. The caller holds mu.
func (m *Manager) recall(snapshot *Snapshot) {
	if snapshot.Now.Sub(m.advised) < adviceLimit {
		snapshot.Advice = m.advice
	}
	m.recallRemnants(snapshot)
	for id, past := range m.history {
		if p := snapshot.Index.Partition(id); p == nil || p.Owner != m.env.Service {
			m.forgetPartition(id)
			continue
		}
		activity := snapshot.Activity[id]
		activity.Unsplittable, activity.failed = past.unsplittable, past.failed
		snapshot.Activity[id] = activity
	}
}

// start admits a task to the pool, unless it is full or another task has one of its partitions. The
// caller holds mu.
func (m *Manager) start(task Task) *run {
	building := task.Action == metadata.Build
	if (!building && len(m.running) >= maxRunning) || slices.ContainsFunc(m.running, func(r *run) bool { return excludes(r.task, task) }) {
		return nil
	}
	r := &run{Manager: m, task: task}
	m.running = append(m.running, r)
	return r
}

func excludes(a, b Task) bool {
	if a.Action == metadata.Build || b.Action == metadata.Build {
		return a.Action == b.Action
	}
	return slices.ContainsFunc(a.Partitions, func(p *metadata.Partition) bool {
		return slices.ContainsFunc(b.Partitions, func(q *metadata.Partition) bool { return p.Range.Overlaps(q.Range) })
	})
}

func (m *Manager) finish(ctx context.Context, r *run, err error) {
	m.noteTask(ctx, r.task, err)
	m.mu.Lock()
	defer m.mu.Unlock()
	m.running = slices.DeleteFunc(m.running, func(other *run) bool { return other == r })
	switch now := time.Now(); {
	case r.task.Action == metadata.Build && err == nil:
		m.buildFailures = 0
	case r.task.Action == metadata.Build:
		m.buildAfter = now.Add(50 * time.Millisecond << min(m.buildFailures, 6))
		m.buildFailures++
	case err != nil || r.unsplittable > 0:
		for _, p := range r.task.Partitions {
			past := m.history[p.ID]
			if past.unsplittable = max(past.unsplittable, r.unsplittable); err != nil {
				past.failed = now
			}
			m.history[p.ID] = past
		}
	}
	if r.answer != nil {
		r.answer <- err
	}
	m.wake.Send()
}
