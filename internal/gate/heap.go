package gate

import (
	"context"
	"log/slog"
	"runtime"
	"runtime/metrics"
	"time"

	"github.com/spillway-db/spillway/internal/notify"
)

const (
	heapCheckPause = 20 * time.Millisecond
	crowdedPause   = 250 * time.Millisecond
)

// WatchHeap shuts the gate while the process holds more than limit, until ctx ends. That catches what
// the pools cannot count: responses queued for readers that have stalled, and the released generations
// that their scans keep alive.
func (g *Gate) WatchHeap(ctx context.Context, limit int64, logger *slog.Logger) {
	samples := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/memory/classes/heap/stacks:bytes"}}
	var warned time.Time
	for notify.Wait(ctx, nil, heapCheckPause) == nil {
		metrics.Read(samples)
		held := int64(samples[0].Value.Uint64() + samples[1].Value.Uint64())
		if g.crowded.Store(held > limit); held <= limit {
			continue
		}
		if time.Since(warned) > time.Minute {
			warned = time.Now()
			logger.Warn("refusing requests until some memory is free; if this lasts, raise --memory", "bytes", held)
		}
		// Only a collection measures the heap, and a node that refuses everything may not need one.
		if notify.Wait(ctx, nil, crowdedPause) == nil {
			runtime.GC()
		}
	}
}
