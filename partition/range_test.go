package partition_test

import (
	"bytes"
	"slices"
	"testing"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/partition"
)

const table cell.TableID = 1

// edges are what the ranges of these tests start and end at, in order. Any such range that holds a
// row holds one of them, so sets of them can stand for ranges.
var edges = []string{"", "\x00", "\x00\x00", "\x00\x01", "a", "a\x00", "a\x00\x00", "a\xff", "b", "\xff", "\xff\xff"}

// members returns a bit for each edge in the range, by a definition of its own.
func members(r partition.Range) (set uint64) {
	end := len(edges)
	if r.End != "" {
		end = slices.Index(edges, r.End)
	}
	for i := slices.Index(edges, r.Start); i < end; i++ {
		set |= 1 << (int(r.Table)*len(edges) + i)
	}
	return set
}

func everyRange(yield func(partition.Range) bool) {
	for _, id := range []cell.TableID{table, table + 1} {
		for _, start := range edges {
			for _, end := range edges {
				if !yield(partition.Range{Table: id, Start: start, End: end}) {
					return
				}
			}
		}
	}
}

func TestRangeHoldsItsRows(t *testing.T) {
	for r := range everyRange {
		if r.Empty() != (members(r) == 0) || r.IsRow() != (r == partition.Row(r.Table, r.Start)) {
			t.Errorf("%v: empty %v, one row %v", r, r.Empty(), r.IsRow())
		}
		for i, row := range edges {
			if want := members(r)>>(int(r.Table)*len(edges)+i)&1 == 1; r.Contains(row) != want {
				t.Errorf("%v contains %q: %v", r, row, !want)
			}
			checkBounds(t, r, row)
		}
	}
}

func checkBounds(t *testing.T, r partition.Range, row string) {
	lower, upper := r.Bounds()
	for id := r.Table - 1; id <= r.Table+1; id++ {
		first := cell.AppendRow(nil, id, row)
		last := cell.AppendTimestamp(cell.AppendColumn(slices.Clone(first), 1<<32-1, []byte("\xff\xff")), 0)
		for _, key := range [][]byte{first, last} {
			if inside := bytes.Compare(lower, key) <= 0 && bytes.Compare(key, upper) < 0; inside != (id == r.Table && r.Contains(row)) {
				t.Fatalf("the bounds of %v hold %q: %v", r, key, inside)
			}
		}
	}
}

func FuzzBounds(f *testing.F) {
	f.Add("a", "a\x00", "a")
	f.Add("\x00", "", "\x00\xff")
	f.Fuzz(func(t *testing.T, start, end, row string) {
		checkBounds(t, partition.Range{Table: table, Start: start, End: end}, row)
	})
}

func TestRangesBehaveAsSets(t *testing.T) {
	for a := range everyRange {
		for b := range everyRange {
			inA, inB := members(a), members(b)
			shared, overlaps := a.Intersect(b)
			if overlaps != (inA&inB != 0) || a.Overlaps(b) != overlaps || (overlaps && members(shared) != inA&inB) {
				t.Fatalf("%v and %v share %v: %v", a, b, shared, overlaps)
			}
			if a.Empty() || b.Empty() {
				continue
			}
			lowestOfB := inB & -inB
			if a.Covers(b) != (inB&^inA == 0) || a.Before(b) != (inA < lowestOfB) ||
				a.Meets(b) != (a.Table == b.Table && a.Before(b) && inA<<1&lowestOfB != 0) {
				t.Fatalf("%v and %v: covers %v, before %v, meets %v", a, b, a.Covers(b), a.Before(b), a.Meets(b))
			}
			if left := a.Subtract(b); union(t, left) != inA&^inB {
				t.Fatalf("%v without %v is %v", a, b, left)
			}
		}
	}
}

// union requires ranges to be in order, apart and not empty.
func union(t *testing.T, ranges []partition.Range) (set uint64) {
	for i, r := range ranges {
		if r.Empty() || (i > 0 && !ranges[i-1].Before(r)) {
			t.Fatalf("%v is not an ordered list", ranges)
		}
		set |= members(r)
	}
	return set
}

func TestCutTakesOnlyAscendingInnerRows(t *testing.T) {
	for r := range everyRange {
		for _, first := range edges {
			for _, second := range edges {
				pieces, err := r.Cut([]string{first, second})
				if valid := r.Start < first && first < second && r.Contains(second); valid != (err == nil) {
					t.Fatalf("%v at %q and %q: %v", r, first, second, err)
				}
				if err == nil && (union(t, pieces) != members(r) || pieces[1].Start != first || pieces[2].Start != second) {
					t.Fatalf("%v at %q and %q: %v", r, first, second, pieces)
				}
			}
		}
	}
}

func TestRangePrintsSafely(t *testing.T) {
	for want, r := range map[string]partition.Range{
		`["", end)`:                 {},
		`["\x1b[2J", "\u00e9\xff")`: {Start: "\x1b[2J", End: "é\xff"},
	} {
		if got := r.String(); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}
