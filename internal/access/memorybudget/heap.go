package memorybudget

import (
	"context"
	"log/slog"
	"runtime"
	"runtime/metrics"
	"time"

	"github.com/spillway-db/spillway/internal/base/notify"
)

const (
	heapCheckPause = 20 * time.Millisecond
	collectEvery   = time.Second
)

// WatchHeap shuts the gate while the process is close to holding limit, until ctx ends. The shares of
// the budget add up to more than that, so this catches the times when too many of them are full.
func (g *Gate) WatchHeap(ctx context.Context, limit int64, logger *slog.Logger) {
	samples := []metrics.Sample{{Name: liveHeap}, {Name: "/memory/classes/heap/stacks:bytes"}}
	var warned, collected time.Time
	for notify.Wait(ctx, nil, heapCheckPause) == nil {
		metrics.Read(samples)
		held := int64(samples[0].Value.Uint64() + samples[1].Value.Uint64())
		g.full.Store(held > limit/8*7)
		if g.crowded.Store(held > limit/8*5); !g.crowded.Load() {
			continue
		}
		if time.Since(warned) > time.Minute {
			warned = time.Now()
			logger.Warn("holding back large reads, or refusing all requests, until some memory is free; if this lasts, raise --memory", "bytes", held)
		}
		// Only a collection measures the heap, and a node that refuses everything may not need one.
		if time.Since(collected) > collectEvery {
			runtime.GC()
			collected = time.Now()
		}
	}
}
