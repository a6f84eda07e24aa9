package journal

import (
	"math"
	"testing"

	"github.com/spillway-db/spillway/internal/testing/testutil"
)

func TestASmallGroupGrowsWhileALargerOneCommits(t *testing.T) {
	q := newQueue(64 << 20)
	add := func(writes, bytes int) {
		for range writes {
			_, _, err := q.add(&Write{Batch: make([]byte, bytes)}, 1, 1, math.MaxInt64)
			testutil.Must(t, err)
		}
	}
	take := func(writes int) *group {
		t.Helper()
		select {
		case <-q.ready:
		default:
			t.Fatal("no committer would be woken")
		}
		taken := q.take()
		if (taken == nil) != (writes == 0) || (taken != nil && len(taken.writes) != writes) {
			t.Fatalf("took %+v, want %d writes", taken, writes)
		}
		return taken
	}
	add(3, 1)
	first := take(3)
	add(2, 1)
	take(0)
	q.finish(first, applied{}, nil)
	take(2)

	// One that is as large goes alongside, as does one of many bytes.
	add(2, 1)
	take(2)
	add(1, ampleBytes)
	take(1)
}
