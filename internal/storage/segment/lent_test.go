package segment

import (
	"errors"
	"slices"
	"testing"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/partition"
)

// A lent view must be indistinguishable from one that was written for its table.
func TestLentViewActsAsItsOwn(t *testing.T) {
	const borrower, rows = testTable + 2, 3000
	f, ctx := newFixture(t, Options{}), t.Context()
	written := func(table cell.TableID) partition.View {
		pairs := make([]pair, rows)
		for i := range pairs {
			pairs[i] = valueAt(table, rowName(i), "q", 1, rowName(i*i))
		}
		return partition.View{{f.write([]pair{rowTombstone(table, rowName(7))})}, {f.write(pairs)}}
	}
	own, lent := written(borrower), written(testTable).Lend(testTable+1).Lend(borrower)
	middle := partition.Range{Table: borrower, Start: rowName(5), End: rowName(2000)}

	read := func(view partition.View, rows partition.Range, reversed bool) (found []pair) {
		cursor := partition.NewCursor(view.Sources(ctx, f, rows), rows, reversed)
		for entry := cursor.Next(); entry != nil; entry = cursor.Next() {
			if entry.Kind == cell.Value {
				found = append(found, pair{string(entry.Key), string(entry.Value)})
			}
		}
		testutil.Must(t, errors.Join(cursor.Err(), cursor.Close()))
		return found
	}
	for _, rows := range []partition.Range{{Table: borrower}, middle, partition.Row(borrower, rowName(9))} {
		for _, reversed := range []bool{false, true} {
			if got, want := read(lent, rows, reversed), read(own, rows, reversed); len(want) == 0 || !slices.Equal(got, want) {
				t.Errorf("%v, reversed %t: read %d values that differ from the %d written", rows, reversed, len(got), len(want))
			}
		}
	}

	measure := func(whole partition.Slice, kept partition.Range) partition.Stats {
		stats, err := f.Measure(ctx, whole, kept)
		testutil.Must(t, err)
		return stats
	}
	left, right := lent.Clip(measure, middle), lent.Clip(measure, partition.Range{Table: borrower, Start: middle.End})
	if got := left.Stats().Values; got != 1995 {
		t.Errorf("the clipped view has %d values, want 1995", got)
	}
	tail := partition.Range{Table: borrower, Start: middle.Start}
	if !slices.Equal(read(left.Join(right), tail, false), read(own, tail, false)) {
		t.Error("the halves, joined again, read differently")
	}
	if last, err := f.LastRow(ctx, left); err != nil || last != rowName(1999) {
		t.Errorf("last row %q, %v; want %q", last, err, rowName(1999))
	}
	if cuts, err := f.SplitRows(ctx, lent, 2); err != nil || len(cuts) != 1 || cuts[0] < rowName(1000) || cuts[0] > rowName(2000) {
		t.Errorf("cuts %q, %v; want one near the middle", cuts, err)
	}
	testutil.Must(t, f.Warm(ctx, lent))
}
