package gate

import (
	"context"
	"os"
	"runtime/debug"
	"runtime/metrics"
	"time"

	"github.com/spillway-db/spillway/internal/notify"
)

const (
	liveHeap = "/gc/heap/live:bytes"

	// garbageBytes is how much garbage may gather between collections, within these shares of the live heap.
	garbageBytes               = 256 << 20
	minGCPercent, maxGCPercent = 40, 200
)

// TuneCollector keeps the process's garbage near a fixed size until ctx ends, unless GOGC is set. Most of
// a node's heap is journals and cached blocks, which cost a collection nothing, so Go's rule of letting
// the heap double collects too often when they are empty and wastes memory when they are full.
func TuneCollector(ctx context.Context) {
	if os.Getenv("GOGC") != "" {
		return
	}
	live := []metrics.Sample{{Name: liveHeap}}
	// A change stops the world for a moment, so it is made in steps.
	for set := 100; notify.Wait(ctx, nil, notify.Beat(time.Second/2)) == nil; {
		metrics.Read(live)
		if percent := gcPercent(live[0].Value.Uint64()); percent != set {
			debug.SetGCPercent(percent)
			set = percent
		}
	}
}

func gcPercent(liveBytes uint64) int {
	const step = 20
	return int(min(max(100*garbageBytes/(liveBytes+1)/step*step, minGCPercent), maxGCPercent))
}
