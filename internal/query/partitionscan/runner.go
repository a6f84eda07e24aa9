package partitionscan

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/partition"
)

// Config holds a node's limits on scans. A zero field takes its default.
type Config struct {
	// Heartbeat is the longest silence.
	Heartbeat time.Duration
	// CheckCells is how many cells are read between looks at the clock.
	CheckCells int
	// ChunkBytes is the most that a batch holds.
	ChunkBytes int
	// Idle is how long a scan keeps its snapshot while its reader takes nothing.
	Idle time.Duration
	// PinnedBytes bounds the journal generations that only scans keep in memory.
	PinnedBytes int64
	// Yield, if set, lets requests run between a scan's time slices.
	Yield func() error
}

// MaxChunkBytes is the default of Config.ChunkBytes, and the most that it can be.
const MaxChunkBytes = 2 << 20

// The other defaults of Config.
const (
	DefaultHeartbeat   = time.Second
	DefaultCheckCells  = 1000
	DefaultIdle        = time.Minute
	defaultPinnedBytes = 128 << 20
)

const (
	// batchMemory is shared out among the running scans, down to firstBatchBytes each.
	batchMemory = 32 << 20
	maxRunning  = 10_000
	// maxCancelled is how many cancelled scans are remembered, in case they come back for the next
	// partition.
	maxCancelled = 1024
)

var (
	// ErrBusy refuses a scan before it has read anything.
	ErrBusy = status.Error(codes.ResourceExhausted, "the server is too busy to start the scan")
	// ErrIdle ends a scan that has given up its snapshot. It can be resumed.
	ErrIdle = status.Error(codes.Aborted, "the scan gave up its snapshot because its reader was slow or disk space is short")
	// ErrCancelled has a code that no official client retries.
	ErrCancelled = status.Error(codes.FailedPrecondition, "the scan was cancelled by an operator")
)

// Snapshot is one partition at one instant. It pins what it reads until it is closed.
type Snapshot interface {
	Range() partition.Range
	// Cursor reads rows, which lie in Range. It closes the cursor before.
	Cursor(ctx context.Context, rows partition.Range, reversed bool) *partition.Cursor
	// Fresh is what Batch.Fresh reports.
	Fresh() time.Time
	// Close also closes the last cursor, and reports any cursor that failed to close.
	Close() error
}

// Runner runs a node's scans, and can list and cancel them.
type Runner struct {
	config Config
	count  atomic.Int64
	pins   pinWatch

	mu        sync.Mutex
	running   map[*run]struct{}
	cancelled *simplelru.LRU[ID, struct{}]
}

// NewRunner returns a runner with no scans.
func NewRunner(config Config) *Runner {
	cancelled, err := simplelru.NewLRU[ID, struct{}](maxCancelled, nil)
	if err != nil {
		panic(err)
	}
	return &Runner{
		config: Config{
			Heartbeat:   cmp.Or(config.Heartbeat, DefaultHeartbeat),
			CheckCells:  cmp.Or(config.CheckCells, DefaultCheckCells),
			ChunkBytes:  lowered(MaxChunkBytes, config.ChunkBytes),
			Idle:        cmp.Or(config.Idle, DefaultIdle),
			PinnedBytes: cmp.Or(config.PinnedBytes, defaultPinnedBytes),
			Yield:       config.Yield,
		},
		running:   make(map[*run]struct{}),
		cancelled: cancelled,
	}
}

// Heartbeat returns the longest silence of a scan that runs under ctx and asks for wanted, or zero.
func (r *Runner) Heartbeat(ctx context.Context, wanted time.Duration) time.Duration {
	return fitHeartbeat(ctx, lowered(r.config.Heartbeat, wanted))
}

func lowered[T int | time.Duration](setting, wanted T) T {
	if wanted > 0 {
		return min(setting, wanted)
	}
	return setting
}

// Run sends sink the request's rows that lie in snapshot, on the caller's goroutine, and closes
// snapshot. If it returns nil, the final batch was marked Last.
func (r *Runner) Run(ctx context.Context, snapshot Snapshot, request *Request, sink Sink) error {
	scan := newRun(ctx, r, snapshot, request, sink)
	if err := r.add(scan); err != nil {
		return cmp.Or(err, snapshot.Close())
	}
	defer r.remove(scan)
	return scan.run()
}

func (r *Runner) add(scan *run) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case r.cancelled.Contains(scan.status.ID):
		return ErrCancelled
	case len(r.running) >= maxRunning:
		return ErrBusy
	}
	r.running[scan] = struct{}{}
	r.count.Add(1)
	return nil
}

func (r *Runner) remove(scan *run) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.running, scan)
	r.count.Add(-1)
}

// chunkBytes returns the size limit under the present load.
func (r *Runner) chunkBytes(wanted int) int {
	share := max(batchMemory/int(max(r.count.Load(), 1)), firstBatchBytes)
	return min(lowered(r.config.ChunkBytes, wanted), share)
}

// State is what a running scan is doing.
type State string

// The states.
const (
	Reading State = "reading"
	// Waiting means that the reader has not yet taken the last batch.
	Waiting State = "waiting"
	// Released means that the scan waits with nothing pinned.
	Released State = "released"
)

// Status describes a scan of one partition.
type Status struct {
	ID       ID
	Table    cell.TableID
	Range    partition.Range
	Eventual bool
	Started  time.Time
	State    State
	// Stats and Bytes are as of the last batch.
	Stats Stats
	Bytes int64
}

// List describes the running scans, oldest first.
func (r *Runner) List() []Status {
	var list []Status
	for _, scan := range r.all() {
		if described, listed := scan.describe(); listed {
			list = append(list, described)
		}
	}
	slices.SortFunc(list, func(a, b Status) int { return a.Started.Compare(b.Started) })
	return list
}

// Cancel stops a scan, and refuses it if it comes later. It reports whether it was running here.
func (r *Runner) Cancel(id ID) bool {
	r.mu.Lock()
	r.cancelled.Add(id, struct{}{})
	r.mu.Unlock()
	found := false
	for _, scan := range r.all() {
		if scan.status.ID == id {
			scan.cancel()
			found = true
		}
	}
	return found
}

// Expire makes the scans that are older than age give up their snapshots, as idle ones do. They can
// be resumed.
func (r *Runner) Expire(age time.Duration) {
	for _, scan := range r.all() {
		if time.Since(scan.status.Started) >= age {
			scan.expire()
		}
	}
}

func (r *Runner) all() []*run {
	r.mu.Lock()
	defer r.mu.Unlock()
	all := make([]*run, 0, len(r.running))
	for scan := range r.running {
		all = append(all, scan)
	}
	return all
}
