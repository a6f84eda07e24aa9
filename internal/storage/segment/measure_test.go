package segment

import (
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/partition"
)

// skewedRows has small rows, then large ones, then tombstones, with wide rows scattered about. It
// writes every stride-th row from first.
func skewedRows(random *rand.Rand, first, stride, count int) []pair {
	var pairs []pair
	for n := first; n < count; n += stride {
		size := []int{200, 2000, 200, 400}[4*n/count]
		if 4*n/count == 2 && n%7 > 0 {
			pairs = append(pairs, rowTombstone(testTable, rowName(n)))
			continue
		}
		columns := 1
		if random.IntN(200) == 0 {
			columns = 10_000 / size
		}
		for column := range columns {
			pairs = append(pairs, valueAt(testTable, rowName(n), strconv.Itoa(1000+column), 1, noise(random, size)))
		}
	}
	return pairs
}

func exactCounts(t *testing.T, pairs []pair) (stats partition.Stats) {
	var entry cell.Entry
	for _, p := range pairs {
		testutil.Must(t, entry.Parse([]byte(p.key), nil))
		if entry.Scope == cell.NewRow {
			stats.Rows++
		}
		if entry.Kind == cell.Value {
			stats.Values, stats.Oldest, stats.Newest = stats.Values+1, 1, 1
		} else {
			stats.Tombstones++
		}
	}
	return stats
}

// sizeAlone is the true size of a range: what it takes as a segment of its own.
func (f *fixture) sizeAlone(pairs []pair, rows partition.Range) float64 {
	if pairs = within(pairs, rows); len(pairs) == 0 {
		return 0
	}
	return float64(f.write(pairs).Stats.Bytes)
}

func (f *fixture) clip(view partition.View, rows partition.Range) partition.View {
	return view.Clip(func(whole partition.Slice, kept partition.Range) partition.Stats {
		stats, err := f.Measure(f.t.Context(), whole, kept)
		testutil.Must(f.t, err)
		return stats
	}, rows)
}

func TestMeasureCountsExactly(t *testing.T) {
	const count = 6000
	random, f := testutil.Rand(t), newFixture(t, Options{})
	pairs := skewedRows(random, 0, 2, count)
	whole := f.write(pairs)
	for range 300 {
		start := random.IntN(count + 10)
		rows := partition.Range{Table: testTable, Start: rowName(start), End: rowName(start + random.IntN(1<<random.IntN(13)))}
		got, err := f.Measure(t.Context(), whole, rows)
		testutil.Must(t, err)
		if (got.Bytes > 0) != (got.Rows > 0) {
			t.Fatalf("%v: %+v", rows, got)
		}
		got.Bytes = 0
		if want := exactCounts(t, within(pairs, rows)); got != want {
			t.Fatalf("%v: got %+v, want %+v", rows, got, want)
		}
	}
	if got, err := f.Measure(t.Context(), whole, wholeTable); err != nil || got != whole.Stats {
		t.Errorf("the whole slice measures %+v, %v; it was written as %+v", got, err, whole.Stats)
	}
}

// TestRepeatedSplitsStayEven halves a view of three layers until it is about 1 MiB.
func TestRepeatedSplitsStayEven(t *testing.T) {
	const count = 12_000
	random, f := testutil.Rand(t), newFixture(t, Options{})
	var (
		view   partition.View
		layers [][]pair
	)
	for first := range 3 {
		layers = append(layers, skewedRows(random, first, 3, count))
		view = append(view, partition.Layer{f.write(layers[first])})
	}
	for rows := wholeTable; view.Stats().Bytes > 800<<10; {
		cuts, err := f.SplitRows(t.Context(), view, 2)
		testutil.Must(t, err)
		halves, err := rows.Cut(cuts)
		testutil.Must(t, err)
		var sizes [2]float64
		for i, half := range halves {
			for _, pairs := range layers {
				sizes[i] += f.sizeAlone(pairs, half)
			}
			if measured := float64(f.clip(view, half).Stats().Bytes); math.Abs(measured/sizes[i]-1) > 0.08 {
				t.Errorf("%v measures %.0f bytes and has %.0f", half, measured, sizes[i])
			}
		}
		if share := sizes[0] / (sizes[0] + sizes[1]); math.Abs(share-0.5) > 0.04 {
			t.Errorf("%v is cut at %.3f of its bytes", rows, share)
		}
		rows = halves[random.IntN(2)]
		view = f.clip(view, rows)
	}
}

func TestSplitFollowsStoredBytesAndReadsLittle(t *testing.T) {
	const count = 8000
	f := newFixture(t, Options{})
	pairs := evenRows(testutil.Rand(t), count, 1000)
	for i := range count / 2 {
		pairs[i].value = string(make([]byte, 1000))
	}
	whole := f.write(pairs)
	cuts, err := f.SplitRows(t.Context(), partition.View{{whole}}, 5)
	testutil.Must(t, err)
	if read := f.store.bytesRead.Load(); read > whole.Stats.Bytes/20 {
		t.Errorf("read %d bytes of %d", read, whole.Stats.Bytes)
	}
	pieces, err := wholeTable.Cut(cuts)
	testutil.Must(t, err)
	for _, piece := range pieces {
		if share := f.sizeAlone(pairs, piece) / float64(whole.Stats.Bytes); math.Abs(share-0.2) > 0.01 {
			t.Errorf("%v has %.3f of the bytes", piece, share)
		}
	}
}

func TestSplitOfFewRows(t *testing.T) {
	random, f := testutil.Rand(t), newFixture(t, Options{})
	// In a layer, a capital letter is a huge row and any other a tiny one.
	layer := func(letters string) partition.Layer {
		var pairs []pair
		for _, letter := range letters {
			row, columns := string(letter|0x20), 1
			if letter < 'a' {
				columns = 300
			}
			for column := range columns {
				pairs = append(pairs, valueAt(testTable, row, strconv.Itoa(1000+column), 1, noise(random, 1+4*columns)))
			}
		}
		return partition.Layer{f.write(pairs)}
	}
	for _, test := range []struct {
		view   partition.View
		pieces int
		want   []string
	}{
		{nil, 2, nil},
		{partition.View{layer("M")}, 4, nil},
		{partition.View{layer("m"), layer("M")}, 4, nil},
		{f.clip(partition.View{layer("aMz")}, partition.Range{Table: testTable, Start: "b", End: "y"}), 4, nil},
		{f.clip(partition.View{layer("az")}, partition.Range{Table: testTable, Start: "b", End: "y"}), 4, nil},
		{partition.View{layer("aM")}, 4, []string{"m"}},
		{partition.View{layer("Mz")}, 4, []string{"z"}},
		{partition.View{layer("z"), layer("M")}, 2, []string{"z"}},
		{partition.View{layer("aMz")}, 3, []string{"m", "z"}},
		{partition.View{layer("ABCD")}, 2, []string{"c"}},
		{partition.View{layer("abcd")}, 2, []string{"c"}},
		{partition.View{layer("abcd")}, math.MaxInt, []string{"b", "c", "d"}},
		{partition.View{layer("abcd")}, 1, nil},
	} {
		got, err := f.SplitRows(t.Context(), test.view, test.pieces)
		if err != nil || !slices.Equal(got, test.want) {
			t.Errorf("%v in %d pieces: got %q, %v; want %q", test.view, test.pieces, got, err, test.want)
		}
	}
}

func TestLastRow(t *testing.T) {
	f := newFixture(t, Options{})
	slice := func(rows ...string) partition.Slice {
		var pairs []pair
		for _, row := range rows {
			pairs = append(pairs, rowTombstone(testTable, row))
		}
		return f.write(pairs)
	}
	view := partition.View{{slice("b", "e")}, {slice("a", "f"), slice("m", "z")}}
	for rows, want := range map[partition.Range]string{
		{}:                     "z",
		{End: "z"}:             "m",
		{End: "f"}:             "e",
		{End: "b"}:             "a",
		{Start: "n", End: "z"}: "",
	} {
		rows.Table = testTable
		if got, err := f.LastRow(t.Context(), f.clip(view, rows)); err != nil || got != want {
			t.Errorf("%v: got %q, %v; want %q", rows, got, err, want)
		}
	}
}
