package memorybudget

import (
	"context"
	"math"
	"os"
	"runtime/debug"
	"runtime/metrics"
	"time"

	"github.com/spillway-db/spillway/internal/base/notify"
)

const (
	liveHeap = "/gc/heap/live:bytes"

	// garbageBytes is how much garbage may gather between collections, within these shares of the live heap's
	// recent peak.
	garbageBytes              = 256 << 20
	leastGarbage, mostGarbage = 0.4, 2.0
	// peakKept is what is left of that peak after each look at the heap: a half, in half a minute.
	peakKept = 0.988
)

// TuneCollector keeps the process's garbage near a fixed size until ctx ends, unless GOGC is set. Most of
// a node's heap is journals and cached blocks, which cost a collection nothing, so Go's rule of letting
// the heap double collects too often when they are empty and wastes memory when they are full.
//
// It goes by the recent peak, or the memory of each released generation would be given back to the system,
// only to be faulted in again for the next.
func TuneCollector(ctx context.Context) {
	if os.Getenv("GOGC") != "" {
		return
	}
	sample, peak := []metrics.Sample{{Name: liveHeap}}, 0.0
	// A change stops the world for a moment, so it is made in steps.
	for set := 100; notify.Wait(ctx, nil, notify.Beat(time.Second/2)) == nil; {
		metrics.Read(sample)
		live := float64(sample[0].Value.Uint64())
		peak = max(live, peak*peakKept)
		if percent := gcPercent(live, peak); percent != set {
			debug.SetGCPercent(percent)
			set = percent
		}
	}
}

func gcPercent(live, peak float64) int {
	const step, least, most = 20, 100 * leastGarbage, 1000
	goal := peak + min(max(garbageBytes, leastGarbage*peak), mostGarbage*peak)
	return min(max(int(math.Round(100*(goal-live)/(live+1)/step))*step, least), most)
}
