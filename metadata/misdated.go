package metadata

import (
	"iter"
	"time"

	"github.com/spillway-db/spillway/internal/base/clock"
)

const (
	// longestLease is well above any that a holder asks for.
	longestLease = time.Hour
	// maxRedated keeps one change small. The next takes up the rest.
	maxRedated = 4096
)

// misdated yields a correction for each record that a wrong clock has dated after now. Left alone, such
// a partition would never rest or join, and such a table would be pruned over and over.
func (s *State) misdated(now time.Time) iter.Seq[func(*txn)] {
	limit := now.Add(clock.Tolerance)
	return func(yield func(func(*txn)) bool) {
		for segment := range s.Segments {
			// It stays before any table's Pruned that is corrected with it, so pruning is not forgotten.
			if segment.Written > limit.UnixMicro() && !yield(func(t *txn) { t.segment(segment.ID).Written = now.UnixMicro() - 1 }) {
				return
			}
		}
		for table := range s.tables.all {
			if table.Pruned > limit.UnixMicro() && !yield(func(t *txn) {
				corrected := *table
				corrected.Pruned = now.UnixMicro()
				t.change.Tables.put(&corrected)
			}) {
				return
			}
		}
		for p := range s.partitions.all {
			if (p.Reshaped.After(limit) || p.Boundary.Drawn.After(limit)) && !yield(func(t *txn) {
				corrected := *p
				corrected.Reshaped, corrected.Boundary.Drawn = earlier(p.Reshaped, now), earlier(p.Boundary.Drawn, now)
				t.change.Partitions.put(&corrected)
			}) {
				return
			}
		}
		for held := range s.Reservations {
			if held.Expires.After(limit.Add(longestLease)) && !yield(func(t *txn) {
				corrected := *held
				corrected.Expires, corrected.Flushed = now.Add(longestLease), time.Time{}
				t.change.Reservations.put(&corrected)
			}) {
				return
			}
		}
	}
}

func earlier(a, b time.Time) time.Time {
	if a.After(b) {
		return b
	}
	return a
}
