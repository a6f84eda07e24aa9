package overflow

import (
	"slices"
	"testing"

	"github.com/spillway-db/spillway/internal/storage/damage"
	"github.com/spillway-db/spillway/internal/storage/segment"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/partition"
)

// sourcesOf lists the segments that a read of row consults, newest first.
func sourcesOf(view partition.View, row string) (ids []partition.SegmentID) {
	for slice := range view.Slices {
		if slice.Range.Contains(row) {
			ids = append(ids, slice.Segment)
		}
	}
	return ids
}

func TestEveryStepOfAMergeAroundDamageKeepsPrecedence(t *testing.T) {
	random, whole := testutil.Rand(t), partition.Range{Table: 1}
	key := func(n int) string { return string(rune('A' + n)) }
	for range 300 {
		var view partition.View
		var losses []damage.Loss
		for at := range 1 + random.IntN(6) {
			from, id := random.IntN(20), partition.SegmentID(at+1)
			to := from + 1 + random.IntN(40)
			view = append(view, partition.Layer{{Segment: id, Range: partition.Range{Table: 1, Start: key(from), End: key(to)}}})
			for row := from; row < to && at%2 == random.IntN(2); row += 2 {
				losses = append(losses, damage.Loss{Hole: segment.Hole{Range: partition.Row(1, key(row))}, Segment: id, Layer: at})
			}
		}
		strata := stratify(view, whole, losses)
		if len(strata) > len(view) {
			t.Fatalf("%d layers became %d", len(view), len(strata))
		}
		for n := range 60 {
			row := key(n)
			var laid []partition.SegmentID
			for height, pieces := range strata {
				for _, p := range pieces {
					if !p.rows.Contains(row) {
						continue
					}
					ids := sourcesOf(p.layers, row)
					if laid = append(ids, laid...); p.damaged == 0 && slices.ContainsFunc(losses, func(l damage.Loss) bool {
						return l.Range.Contains(row) && slices.Contains(ids, l.Segment)
					}) {
						t.Fatalf("a piece reads the hole at %q", row)
					}
				}
				// The inputs that remain must be the newest, and the strata must have all the others.
				remaining, want := sourcesOf(view[:len(view)-height-1], row), sourcesOf(view, row)
				if height == len(strata)-1 {
					remaining = nil
				}
				if len(remaining)+len(laid) < len(want) || !slices.Equal(laid, want[len(want)-len(laid):]) {
					t.Fatalf("after stratum %d, row %q reads %v and then %v, and not %v", height, row, remaining, laid, want)
				}
			}
		}
	}
}

func TestRemnantsAreNotMergedForTheirOwnSake(t *testing.T) {
	leave := func(b *bench, layers partition.View) {
		for slice := range layers.Slices {
			b.remnants = append(b.remnants, remnant{slice, slice.Segment})
		}
	}
	b := newBench(t, 1, sized("", 1, mib, mib, mib).reading(10_000))
	if len(b.plan()) != 1 {
		t.Fatalf("sound layers gave %v", b.plan())
	}
	if leave(b, b.at("").View[:2]); len(b.plan()) != 0 {
		t.Errorf("remnants gave %v", b.plan())
	}

	b = newBench(t, 1, sized("", 1, slices.Repeat([]int64{mib}, maxLayers+4)...))
	if leave(b, b.at("").View[1:]); len(b.plan()) != 0 {
		t.Errorf("a merge that cannot lessen the layers is chosen: %v", b.plan())
	}
	b.remnants = b.remnants[1:]
	if len(b.plan()) != 1 {
		t.Errorf("two new layers over remnants gave %v", b.plan())
	}
}
