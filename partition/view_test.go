package partition_test

import (
	"fmt"
	"math/bits"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/partition"
)

var wholeTable = partition.Range{Table: table}

func pick[T any](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }

// randomPieces divides the table at about one edge in every three.
func randomPieces(random *rand.Rand) (pieces []partition.Range) {
	rest := wholeTable
	for _, edge := range edges[1:] {
		if random.IntN(3) == 0 {
			pieces, rest.Start = append(pieces, partition.Range{Table: table, Start: rest.Start, End: edge}), edge
		}
	}
	return append(pieces, rest)
}

func someRanges(random *rand.Rand) []partition.Range {
	return slices.DeleteFunc(randomPieces(random), func(partition.Range) bool { return random.IntN(3) == 0 })
}

// countEdges measures a range as if each edge were a row of one byte.
func countEdges(_ partition.Slice, kept partition.Range) partition.Stats {
	return partition.Stats{Bytes: int64(bits.OnesCount64(members(kept)))}
}

func randomView(random *rand.Rand) (view partition.View) {
	for range random.IntN(5) {
		var layer partition.Layer
		for _, rows := range someRanges(random) {
			layer = append(layer, partition.Slice{
				Segment: partition.SegmentID(random.IntN(4)), Range: rows, Stats: countEdges(partition.Slice{}, rows),
			})
		}
		view = view.Prepend(layer)
	}
	return view
}

// meaning is all that a view says: the segments under each row of rows, newest first.
func meaning(view partition.View, rows ...partition.Range) string {
	under := map[string][]partition.SegmentID{}
	for slice := range view.Slices {
		for _, row := range edges {
			if slice.Range.Contains(row) && slices.ContainsFunc(rows, func(r partition.Range) bool { return r.Contains(row) }) {
				under[row] = append(under[row], slice.Segment)
			}
		}
	}
	return fmt.Sprintf("%#v", under)
}

func coverage(view partition.View) (set uint64, bytes int64) {
	for slice := range view.Slices {
		set, bytes = set|members(slice.Range), bytes+countEdges(slice, slice.Range).Bytes
	}
	return set, bytes
}

func expectView(t *testing.T, view partition.View, want string) {
	t.Helper()
	testutil.Must(t, view.Validate(wholeTable))
	if _, bytes := coverage(view); meaning(view, wholeTable) != want || view.Stats().Bytes != bytes {
		t.Fatalf("%v should have %d bytes and mean %s", view, bytes, want)
	}
}

func TestWithinFindsWhatOverlaps(t *testing.T) {
	random := testutil.Rand(t)
	for range 50 {
		for _, layer := range randomView(random) {
			for rows := range everyRange {
				want := slices.DeleteFunc(slices.Clone(layer), func(s partition.Slice) bool { return !s.Range.Overlaps(rows) })
				if got := partition.Within(layer, rows); !slices.Equal(got, want) {
					t.Fatalf("%v within %v is %v", layer, rows, got)
				}
			}
		}
	}
}

func TestClipAndJoinKeepEveryRowsSegments(t *testing.T) {
	random := testutil.Rand(t)
	for range 1000 {
		view, other := randomView(random), randomView(random)
		before := fmt.Sprint(view)
		kept := someRanges(random)
		expectView(t, view.Clip(countEdges, kept...), meaning(view, kept...))

		var joined partition.View
		for _, piece := range randomPieces(random) {
			clipped := view.Clip(countEdges, piece)
			testutil.Must(t, clipped.Validate(piece))
			left := joined
			leftBefore := fmt.Sprint(left)
			if joined = left.Join(clipped); len(joined) != max(len(left), len(clipped)) || fmt.Sprint(left) != leftBefore {
				t.Fatalf("%v and %v joined as %v", left, clipped, joined)
			}
		}
		expectView(t, joined, meaning(view, wholeTable))

		covered, _ := coverage(view)
		if otherCovered, _ := coverage(other); view.Overlaps(other) != (covered&otherCovered != 0) {
			t.Fatalf("%v overlaps %v: %v", view, other, view.Overlaps(other))
		}
		if fmt.Sprint(view) != before {
			t.Fatalf("%s changed to %v", before, view)
		}
	}
}

func layerOf(id partition.SegmentID) partition.Layer {
	return partition.Layer{{Segment: id, Range: wholeTable}}
}

func viewOf(ids ...partition.SegmentID) (view partition.View) {
	for _, id := range ids {
		view = append(view, layerOf(id))
	}
	return view
}

func TestJoinUndoesASplit(t *testing.T) {
	view := partition.View{{{Segment: 1, Range: wholeTable, Stats: countEdges(partition.Slice{}, wholeTable)}}}
	halves, err := wholeTable.Cut([]string{"a"})
	testutil.Must(t, err)
	if joined := view.Clip(countEdges, halves[0]).Join(view.Clip(countEdges, halves[1])); !joined.Equal(view) {
		t.Errorf("got %v", joined)
	}
}

func TestReplaceTakesExactlyItsInputs(t *testing.T) {
	view := viewOf(4, 3, 2, 1)
	for _, test := range []struct {
		inputs, want partition.View
		output       partition.Layer
	}{
		{inputs: viewOf(3, 2), output: layerOf(9), want: viewOf(4, 9, 1)},
		{inputs: viewOf(4, 3, 2, 1), output: layerOf(9), want: viewOf(9)},
		{inputs: viewOf(2, 1), want: viewOf(4, 3)},
		{inputs: viewOf(4, 2)},
		{inputs: viewOf(2, 3)},
		{inputs: viewOf(1, 0)},
		{inputs: viewOf(3).Clip(countEdges, partition.Row(table, "a"))},
		{output: layerOf(9)},
	} {
		got, replaced := view.Replace(test.inputs, test.output)
		if replaced != (test.want != nil) || !got.Equal(test.want) || !view.Equal(viewOf(4, 3, 2, 1)) {
			t.Errorf("replacing %v gave %v, %v", test.inputs, got, replaced)
		}
	}
}

func TestValidateRefusesBrokenViews(t *testing.T) {
	slice := func(start, end string) partition.Slice {
		return partition.Slice{Range: partition.Range{Table: table, Start: start, End: end}}
	}
	for name, layer := range map[string]partition.Layer{
		"no slices":     {},
		"empty slice":   {slice("d", "d")},
		"starts early":  {slice("a", "d")},
		"ends late":     {slice("d", "")},
		"overlap":       {slice("c", "e"), slice("d", "f")},
		"out of order":  {slice("e", "f"), slice("c", "d")},
		"another table": {{Range: partition.Row(table+1, "d")}},
	} {
		if (partition.View{{slice("b", "y")}, layer}).Validate(slice("b", "y").Range) == nil {
			t.Errorf("%s: accepted", name)
		}
	}
}

func TestStatsTakeTimestampsOnlyFromValues(t *testing.T) {
	tombstones := partition.Stats{Bytes: 1, Rows: 1, Tombstones: 1}
	early := partition.Stats{Bytes: 2, Rows: 1, Values: 1, Oldest: 5, Newest: 7}
	late := partition.Stats{Bytes: 4, Rows: 1, Values: 2, Oldest: 6, Newest: 9}
	want := partition.Stats{Bytes: 7, Rows: 3, Values: 3, Tombstones: 1, Oldest: 5, Newest: 9}
	for _, got := range []partition.Stats{tombstones.Add(early).Add(late), late.Add(tombstones).Add(early)} {
		if got != want {
			t.Errorf("got %+v", got)
		}
	}
}
