package partitionscan

import (
	"cmp"
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/spillway-db/spillway/internal/base/grant"
	"github.com/spillway-db/spillway/internal/query/filter"
	"github.com/spillway-db/spillway/partition"
)

const (
	// rangeCost is what opening a range costs a filter.Meter: it seeks in every layer.
	rangeCost = 128
	// timeSlice is how long a scan reads before it yields. A request may have to wait that long for a core.
	timeSlice = 300 * time.Microsecond
)

// buffers are what a run would otherwise grow from nothing each time.
type buffers struct{ chunks, head, scanned []byte }

var bufferPool = sync.Pool{New: func() any { return new(buffers) }}

// run is one scan of one snapshot.
//
// gRPC cannot interrupt a send that waits for a reader. So while the run is Waiting, another
// goroutine may close its snapshot, and the run finds that out when the send returns.
type run struct {
	ctx     context.Context
	runner  *Runner
	request *Request
	sink    Sink
	pulse   time.Duration
	fresh   time.Time

	meter     filter.Meter
	reader    filter.Reader
	encoder   encoder
	returned  int64
	cancelled atomic.Bool
	idle      *time.Timer
	yielded   time.Time

	mu       sync.Mutex
	snapshot Snapshot
	closeErr error
	status   Status
	// The snapshot must go at the next batch if it is expired, and at the next between rows if it is stale.
	expired, stale bool
	// inRow says that starting again from the last batch would repeat a row, or get no further than this run has.
	inRow, advanced bool
	// changed is when the run last began or ceased to wait.
	changed time.Time
}

func newRun(ctx context.Context, runner *Runner, snapshot Snapshot, request *Request, sink Sink) *run {
	now, fresh := time.Now(), snapshot.Fresh()
	r := &run{
		ctx: ctx, runner: runner, request: request, sink: sink, snapshot: snapshot, fresh: fresh, changed: now, yielded: now,
		pulse: pulseFor(runner.Heartbeat(ctx, request.Heartbeat)),
		status: Status{
			ID: request.ID, Table: request.Table, Range: snapshot.Range(), Eventual: !fresh.IsZero(), Started: now, State: Reading,
		},
	}
	r.meter = filter.Meter{Every: runner.config.CheckCells, Check: r.check}
	r.reader = request.Filter.Reader(&r.meter)
	return r
}

func (r *run) run() error {
	kept, limit := bufferPool.Get().(*buffers), r.runner.chunkBytes(r.request.ChunkBytes)
	r.encoder = encoder{
		ctx: r.ctx, sink: r, limit: limit, target: min(firstBatchBytes, limit),
		chunks: kept.chunks[:0], head: kept.head, next: Batch{Scanned: kept.scanned[:0]},
	}
	err := r.read()
	// The last batch may wait long for its reader, and needs nothing pinned.
	r.mu.Lock()
	r.release()
	r.mu.Unlock()
	if err = cmp.Or(err, r.closeErr); err == nil {
		r.encoder.next.Last, r.encoder.next.Served = true, r.status.Range
		err = r.encoder.send(r.encoder.whole)
	}
	if r.idle != nil {
		r.idle.Stop()
	}
	*kept = buffers{chunks: r.encoder.chunks, head: r.encoder.head, scanned: r.encoder.next.Scanned}
	bufferPool.Put(kept)
	return err
}

func (r *run) read() error {
	within := r.status.Range
	rows := r.request.Rows.Overlapping(within)
	for i := 0; i < len(rows) && !r.full(); i++ {
		next, _ := rows.at(i, r.request.Reversed).Intersect(within)
		if err := r.readRange(next); err != nil {
			return err
		}
	}
	return nil
}

func (r *run) full() bool { return r.request.Limit > 0 && r.returned >= r.request.Limit }

func (r *run) readRange(rows partition.Range) error {
	if !r.meter.Spend(rangeCost) {
		return r.meter.Err()
	}
	r.reader.Start(r.snapshot.Cursor(r.ctx, rows, r.request.Reversed))
	found := false
	for !r.full() && r.reader.NextRow() {
		found = true
		if err := r.encoder.startRow(r.reader.Row()); err != nil {
			return err
		}
		if err := r.reader.ReadRow(&r.encoder); err != nil {
			return err
		}
		if r.encoder.endRow() {
			r.returned++
		}
	}
	if err := r.reader.Err(); err != nil {
		return err
	}
	if !found && rows.IsRow() && rows.Start != "" {
		r.encoder.passOver(rows.Start)
	}
	return nil
}

// check keeps the time limit, and lets other requests run.
func (r *run) check() error {
	if yield := r.runner.config.Yield; yield != nil && time.Since(r.yielded) >= timeSlice {
		if err := yield(); err != nil {
			return err
		}
		r.yielded = time.Now()
	}
	switch {
	case r.cancelled.Load():
		return ErrCancelled
	case r.ctx.Err() != nil:
		return r.ctx.Err()
	case time.Since(r.changed) >= r.pulse:
		return r.encoder.beat()
	default:
		return nil
	}
}

// Send passes on a batch from the encoder.
func (r *run) Send(batch *Batch) error {
	batch.Fresh = r.fresh
	batch.Stats.RowsSeen, batch.Stats.CellsSeen = r.reader.RowsSeen-r.status.Stats.RowsSeen, r.reader.CellsSeen-r.status.Stats.CellsSeen
	last := batch.Last
	if err := r.startWaiting(batch); err != nil {
		return err
	}
	err := r.sink.Send(batch)
	if last {
		return err
	}
	r.encoder.limit = r.runner.chunkBytes(r.request.ChunkBytes)
	if err = cmp.Or(err, r.stopWaiting(), r.ctx.Err()); err == nil && batch.EndsRow() {
		return grant.From(r.ctx).Yield()
	}
	return err
}

func (r *run) startWaiting(batch *Batch) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.cancelled.Load() {
		return ErrCancelled
	}
	r.status.Stats.Add(batch.Stats)
	r.status.Bytes += int64(len(batch.Chunks))
	if batch.Last {
		return nil
	}
	r.status.State, r.changed = Waiting, time.Now()
	r.advanced = r.advanced || len(batch.Scanned) > 0
	r.inRow = batch.Open || !r.advanced
	r.releaseIfDue()
	if r.idle == nil {
		r.runner.watchPins()
		r.idle = time.AfterFunc(r.runner.config.Idle, r.releaseIfIdle)
	} else {
		r.idle.Reset(r.runner.config.Idle)
	}
	return nil
}

func (r *run) stopWaiting() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case r.cancelled.Load():
		return ErrCancelled
	case r.status.State == Released:
		return ErrIdle
	}
	r.status.State, r.changed = Reading, time.Now()
	return nil
}

func (r *run) releaseIfIdle() {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.status.State == Waiting && time.Since(r.changed) >= r.runner.config.Idle {
		r.release()
	}
}

func (r *run) cancel() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.cancelled.Store(true)
	if r.status.State == Waiting {
		r.release()
	}
}

// expire releases the snapshot now, or else at the next batch or heartbeat.
func (r *run) expire() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.expired = true
	r.releaseIfDue()
}

// releaseIfDue needs mu.
func (r *run) releaseIfDue() {
	if r.status.State == Waiting && (r.expired || (r.stale && !r.inRow)) {
		r.release()
	}
}

// release unpins everything. The caller holds mu.
func (r *run) release() {
	if r.status.State != Released {
		r.status.State, r.closeErr = Released, r.snapshot.Close()
		r.reader.DropValue()
	}
}

// describe leaves out a cancelled run that only has its last send to finish.
func (r *run) describe() (_ Status, listed bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.status, !r.cancelled.Load() || r.status.State != Released
}
