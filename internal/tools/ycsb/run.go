package ycsb

import (
	"context"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/HdrHistogram/hdrhistogram-go"
	"golang.org/x/sync/errgroup"

	"github.com/spillway-db/spillway/internal/base/notify"
)

const (
	batchRows    = 500
	loaders      = 4
	longestScan  = 100
	slowestMicro = int64(time.Hour / time.Microsecond)
)

// Runner runs workloads, one at a time, against one table. The load must come first.
type Runner struct {
	Store Store
	// Rows is how many the load writes.
	Rows    int64
	Callers int
	// Duration is how long each workload but the load runs.
	Duration time.Duration
	// Rate, if set, is the operations a second to offer. Latency then counts from when each was due, so
	// a stall is charged to all the operations that it held up.
	Rate float64
	Seed uint64
	// Progress, if set, is told of each batch of rows that is loaded.
	Progress func(rows int64)

	runs     uint64
	inserted frontier
}

// Result is what a workload measured. For load and scan it counts rows, and times batches and whole scans.
type Result struct {
	Workload   string  `json:"workload"`
	Operations int64   `json:"operations"`
	Seconds    float64 `json:"seconds"`
	PerSecond  float64 `json:"per_second"`
	P50        float64 `json:"p50_ms"`
	P95        float64 `json:"p95_ms"`
	P99        float64 `json:"p99_ms"`
	P999       float64 `json:"p999_ms"`
	Max        float64 `json:"max_ms"`
}

// Run runs a workload. The first failed operation ends it.
func (r *Runner) Run(ctx context.Context, w Workload) (Result, error) {
	callers := make([]*caller, r.Callers)
	switch w.usual {
	case bulkLoad:
		callers = make([]*caller, loaders)
	case fullScan:
		callers = make([]*caller, 1)
	}
	r.runs++
	shared := &trial{Runner: r, workload: w, ranks: newZipf(r.Rows), began: time.Now()}
	group, ctx := errgroup.WithContext(ctx)
	for i := range callers {
		callers[i] = &caller{
			trial: shared, random: rand.New(rand.NewPCG(r.Seed, r.runs<<32|uint64(i))),
			latency: hdrhistogram.New(1, slowestMicro, 2),
		}
		group.Go(func() error { return callers[i].work(ctx) })
	}
	if err := group.Wait(); err != nil {
		return Result{}, fmt.Errorf("workload %s: %w", w.Name, err)
	}
	return summarize(w.Name, callers, time.Since(shared.began)), nil
}

func summarize(name string, callers []*caller, elapsed time.Duration) Result {
	result, latency := Result{Workload: name, Seconds: elapsed.Seconds()}, hdrhistogram.New(1, slowestMicro, 2)
	for _, c := range callers {
		result.Operations += c.done
		latency.Merge(c.latency)
	}
	millis := func(percentile float64) float64 { return float64(latency.ValueAtQuantile(percentile)) / 1000 }
	result.PerSecond = float64(result.Operations) / result.Seconds
	result.P50, result.P95, result.P99, result.P999, result.Max = millis(50), millis(95), millis(99), millis(99.9), millis(100)
	return result
}

// trial is one run of a workload.
type trial struct {
	*Runner
	workload Workload
	ranks    zipf
	began    time.Time
	// tickets numbers the batches of a load, or the operations of a paced run.
	tickets atomic.Int64
}

type caller struct {
	*trial
	random  *rand.Rand
	latency *hdrhistogram.Histogram
	done    int64
	values  []byte
}

func (c *caller) work(ctx context.Context) error {
	for {
		due, ticket := time.Now(), c.tickets.Add(1)-1
		if c.Rate > 0 && c.workload.usual < bulkLoad {
			due = c.began.Add(time.Duration(float64(ticket) / c.Rate * float64(time.Second)))
		}
		if c.finished(ticket, due) {
			return nil
		}
		if early := time.Until(due); early > 0 {
			if err := notify.Wait(ctx, nil, early); err != nil {
				return err
			}
		}
		done, err := c.operate(ctx, ticket)
		if err != nil {
			return err
		}
		c.done += done
		if err := c.latency.RecordValue(min(time.Since(due).Microseconds(), slowestMicro)); err != nil {
			return err
		}
	}
}

func (c *caller) finished(ticket int64, due time.Time) bool {
	if c.workload.usual == bulkLoad {
		return ticket*batchRows >= c.Rows
	}
	return ticket > 0 && (due.Sub(c.began) >= c.Duration || time.Since(c.began) >= c.Duration)
}

// operate does one operation, and returns how much it counts for.
func (c *caller) operate(ctx context.Context, ticket int64) (int64, error) {
	chosen := c.workload.usual
	if c.random.Float64() < c.workload.otherShare {
		chosen = c.workload.other
	}
	switch chosen {
	case bulkLoad:
		return c.load(ctx, ticket*batchRows)
	case fullScan:
		return c.scanAll(ctx)
	case insert:
		n := c.inserted.begin()
		err := c.Store.Write(ctx, Key(c.Rows+n), 0, c.fresh(RowBytes))
		if err == nil {
			c.inserted.end(n)
		}
		return 1, err
	case overwrite:
		return 1, c.Store.Write(ctx, c.key(), 0, c.fresh(RowBytes))
	case shortScan:
		_, err := c.Store.Scan(ctx, c.key(), 1+c.random.IntN(longestScan))
		return 1, err
	}
	key := c.key()
	if chosen != update {
		if err := c.Store.Read(ctx, key); err != nil || chosen == read {
			return 1, err
		}
	}
	return 1, c.Store.Write(ctx, key, c.random.IntN(Fields), c.fresh(FieldBytes))
}

func (c *caller) load(ctx context.Context, first int64) (int64, error) {
	rows := min(batchRows, c.Rows-first)
	keys, values, all := make([]string, rows), make([][]byte, rows), c.fresh(int(rows)*RowBytes)
	for i := range keys {
		keys[i], values[i] = Key(first+int64(i)), all[i*RowBytes:][:RowBytes]
	}
	err := c.Store.Load(ctx, keys, values)
	if err == nil && c.Progress != nil {
		c.Progress(rows)
	}
	return rows, err
}

func (c *caller) scanAll(ctx context.Context) (int64, error) {
	rows, err := c.Store.Scan(ctx, "", 0)
	if want := c.Rows + c.inserted.reached(); err == nil && int64(rows) != want {
		err = fmt.Errorf("a scan returned %d of %d rows", rows, want)
	}
	return int64(rows), err
}

func (c *caller) key() string {
	switch c.workload.keys {
	case zipfian:
		return Key(c.ranks.draw(c.random))
	case latest:
		return Key(c.Rows + c.inserted.reached() - 1 - c.ranks.draw(c.random))
	default:
		return Key(c.random.Int64N(c.Rows))
	}
}

func (c *caller) fresh(size int) []byte {
	if len(c.values) < size {
		c.values = make([]byte, size)
	}
	Fill(c.values[:size], c.random)
	return c.values[:size]
}

// frontier numbers inserts, and knows how many have ended without a gap, so that reads ask only for rows
// that exist.
type frontier struct {
	mu    sync.Mutex
	next  int64
	ended map[int64]bool
	whole atomic.Int64
}

func (f *frontier) begin() int64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.next++
	return f.next - 1
}

func (f *frontier) end(n int64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.ended == nil {
		f.ended = make(map[int64]bool)
	}
	for f.ended[n] = true; f.ended[f.whole.Load()]; {
		delete(f.ended, f.whole.Add(1)-1)
	}
}

func (f *frontier) reached() int64 { return f.whole.Load() }
