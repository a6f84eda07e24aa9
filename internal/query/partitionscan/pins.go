package partitionscan

import (
	"cmp"
	"iter"
	"maps"
	"slices"
	"sync/atomic"
	"time"
)

// pinCheckPause is the time between looks at what long scans pin.
const pinCheckPause = 50 * time.Millisecond

// Pinner is a Snapshot that can keep a journal's memory alive.
type Pinner interface {
	// Pinned yields each generation that only snapshots still hold, by identity, with its size.
	Pinned() iter.Seq2[any, int64]
}

// pinWatch keeps those generations within Config.PinnedBytes.
type pinWatch struct {
	scheduled        atomic.Bool
	pinned, reopened atomic.Int64
}

// Pinned returns the bytes of released journal generations that scans hold, and how many scans have given up
// their snapshots to keep that within bounds.
func (r *Runner) Pinned() (bytes, reopened int64) {
	return r.pins.pinned.Load(), r.pins.reopened.Load()
}

// watchPins is called by each scan that outlasts its first batch, so gets and an idle node pay nothing.
func (r *Runner) watchPins() {
	if r.pins.scheduled.CompareAndSwap(false, true) {
		time.AfterFunc(pinCheckPause, r.trimPins)
	}
}

func (r *Runner) trimPins() {
	r.pins.scheduled.Store(false)
	var holders []holder
	for _, scan := range r.all() {
		if described, long := scan.describePins(); long {
			holders = append(holders, described)
		}
	}
	kept, over := overBudget(holders, r.config.PinnedBytes)
	r.pins.pinned.Store(kept)
	for _, h := range over {
		h.scan.reopen(h.inRow)
	}
	if len(holders) > 0 {
		r.watchPins()
	}
}

// holder is a scan, and the generations that it pins.
type holder struct {
	scan        *run
	started     time.Time
	inRow       bool
	generations map[any]int64
}

// overBudget returns the bytes that may stay pinned, and the scans that must let go.
//
// A scan that is between rows loses nothing by that, and one inside a row must read the row again. So those
// come first, and the oldest of them always stays, or a row that takes long might never be finished.
func overBudget(holders []holder, budget int64) (kept int64, over []holder) {
	between := func(h holder) int {
		if h.inRow {
			return 0
		}
		return 1
	}
	slices.SortFunc(holders, func(a, b holder) int { return cmp.Or(between(a)-between(b), a.started.Compare(b.started)) })
	staying := make(map[any]int64)
	for i, h := range holders {
		var more int64
		for generation, bytes := range h.generations {
			more += bytes - staying[generation]
		}
		if more > 0 && kept+more > budget && (i > 0 || !h.inRow) {
			over = append(over, h)
			continue
		}
		maps.Copy(staying, h.generations)
		kept += more
	}
	return kept, over
}

// describePins reports whether the run has outlasted its first batch, and still has a snapshot that can pin.
func (r *run) describePins() (_ holder, long bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	pinner, pins := r.snapshot.(Pinner)
	if !pins || r.idle == nil || r.status.State == Released {
		return holder{}, false
	}
	return holder{scan: r, started: r.status.Started, inRow: r.inRow, generations: maps.Collect(pinner.Pinned())}, true
}

// reopen has the run give up its snapshot when it is next between rows, or else inside one if cut is set.
func (r *run) reopen(cut bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.stale {
		r.runner.pins.reopened.Add(1)
	}
	r.stale, r.expired = true, r.expired || cut
	r.releaseIfDue()
}
