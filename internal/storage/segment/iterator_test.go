package segment

import (
	"cmp"
	"errors"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/internal/storage/sstable"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/partition"
)

func awkwardRow(random *rand.Rand) string {
	row := make([]byte, 1+random.IntN(5))
	for i := range row {
		row[i] = "\x00\x01a\xff"[random.IntN(4)]
	}
	return string(row)
}

// awkwardPairs fills the test table and its neighbours.
func awkwardPairs(random *rand.Rand, count, qualifierSize int) []pair {
	pairs := make([]pair, count)
	for i := range pairs {
		table, row := testTable-1+cell.TableID(random.IntN(3)), awkwardRow(random)
		size := random.IntN(200)
		if random.IntN(20) == 0 {
			size += sstable.BlockBytes
		}
		pairs[i] = valueAt(table, row, strings.Repeat("q", qualifierSize), random.Int64N(50), noise(random, size))
		if random.IntN(10) == 0 {
			pairs[i] = rowTombstone(table, row)
		}
	}
	slices.SortFunc(pairs, func(a, b pair) int { return cmp.Compare(a.key, b.key) })
	return slices.CompactFunc(pairs, func(a, b pair) bool { return a.key == b.key })
}

func awkwardRange(random *rand.Rand) partition.Range {
	switch random.IntN(5) {
	case 0:
		return partition.Row(testTable, awkwardRow(random))
	case 1:
		return partition.Range{Table: testTable, Start: awkwardRow(random)}
	case 2:
		return partition.Range{Table: testTable, End: awkwardRow(random)}
	default:
		return partition.Range{Table: testTable, Start: awkwardRow(random), End: awkwardRow(random)}
	}
}

func TestIteratorAgreesWithSortedSlice(t *testing.T) {
	for name, qualifierSize := range map[string]int{"short keys": 0, "long keys": 3000} {
		t.Run(name, func(t *testing.T) {
			random, f := testutil.Rand(t), newFixture(t, Options{BlockCacheBytes: 4 << 20})
			pairs := awkwardPairs(random, 4000, qualifierSize)
			id := f.write(pairs).Segment
			for round := range 600 {
				segments := []partition.Segments{f.Library, f.Background()}[round%2]
				rows := awkwardRange(random)
				iterator, err := segments.Iterate(t.Context(), id, rows)
				testutil.Must(t, err)
				wander(t, random, iterator, pairs, within(pairs, rows))
				testutil.Must(t, errors.Join(iterator.Err(), iterator.Close()))
			}
		})
	}
}

// wander makes random moves, and checks each against the pairs that are in bounds.
func wander(t *testing.T, random *rand.Rand, iterator cell.Iterator, all, bounded []pair) {
	at, mayStep := -1, false
	for range 30 {
		keys := [][]byte{nil, {0xff}, []byte(all[random.IntN(len(all))].key), cell.AppendRow(nil, testTable, awkwardRow(random))}
		if len(bounded) > 0 {
			keys = append(keys, []byte(bounded[random.IntN(len(bounded))].key))
		}
		key := keys[random.IntN(len(keys))]
		var landed bool
		switch move := random.IntN(4); {
		case move < 2 && mayStep:
			at, landed = at+1, iterator.Next()
		case move < 3:
			at, landed, mayStep = search(bounded, key), iterator.SeekGE(key), true
		default:
			at, landed, mayStep = search(bounded, key)-1, iterator.SeekLT(key), false
		}
		if want := at >= 0 && at < len(bounded); landed != want {
			t.Fatalf("landed %v at %d of %d, error %v", landed, at, len(bounded), iterator.Err())
		}
		if landed && (pair{string(iterator.Key()), string(iterator.Value())}) != bounded[at] {
			t.Fatalf("at %q, want %q", iterator.Key(), bounded[at].key)
		}
	}
}

func TestFilterSparesReadsOfAbsentRows(t *testing.T) {
	const count = 2000
	f := newFixture(t, Options{})
	pairs := evenRows(testutil.Rand(t), count, 4000)
	id := f.write(pairs).Segment
	for i := range count {
		f.expect(f, id, partition.Row(testTable, rowName(2*i+1)), nil)
	}
	if reads := f.store.reads.Load(); reads > count/20 {
		t.Errorf("%d absent rows took %d reads", count, reads)
	}
	for i := range count {
		f.expect(f, id, partition.Row(testTable, rowName(2*i)), pairs[i:i+1])
	}
}

func TestPointReadLoadsOnlyItsPartOfTheFilter(t *testing.T) {
	f := newFixture(t, Options{BlockCacheBytes: 256 << 10})
	pairs := evenRows(testutil.Rand(t), 200_000, 0)
	id := f.write(pairs).Segment
	f.expect(f, id, partition.Row(testTable, rowName(0)), pairs[:1])
	if read := f.store.bytesRead.Load(); read > 20_000 {
		t.Errorf("one row read %d bytes", read)
	}
}

func TestBackgroundReadsAheadAndLeavesCacheAlone(t *testing.T) {
	f := newFixture(t, Options{})
	pairs := evenRows(testutil.Rand(t), 4000, 1000)
	slice := f.write(pairs)
	readsOfScan := func(segments partition.Segments) int64 {
		before := f.store.reads.Load()
		f.expect(segments, slice.Segment, wholeTable, pairs)
		return f.store.reads.Load() - before
	}
	first, second := readsOfScan(f.Background()), readsOfScan(f.Background())
	testutil.Must(t, f.Warm(t.Context(), partition.View{{slice}}))
	// The first scan also opens the segment, in three reads.
	if warm := readsOfScan(f); first > 20 || second != first-3 || warm != 0 {
		t.Errorf("reads: %d and %d in the background, then %d warm", first, second, warm)
	}
}

func TestLargestValue(t *testing.T) {
	random, f := testutil.Rand(t), newFixture(t, Options{BlockCacheBytes: 8 << 20})
	pairs := evenRows(random, 21, 100)
	pairs[10].value = strings.Repeat(noise(random, 1<<20), 62)
	id := f.write(pairs).Segment
	f.expect(f, id, partition.Row(testTable, rowName(18)), pairs[9:10])
	f.expect(f, id, partition.Row(testTable, rowName(22)), pairs[11:12])
	if read := f.store.bytesRead.Load(); read > 1<<20 {
		t.Errorf("the large value's neighbours read %d bytes", read)
	}
	f.expect(f, id, wholeTable, pairs)
}

func TestScanDoesNotAllocateForEachCell(t *testing.T) {
	const count = 20_000
	f := newFixture(t, Options{})
	slice := f.write(evenRows(testutil.Rand(t), count, 20))
	testutil.Must(t, f.Warm(t.Context(), partition.View{{slice}}))
	allocations := testing.AllocsPerRun(3, func() {
		if seen := countEntries(t, f, slice.Segment, wholeTable); seen != count {
			t.Fatalf("saw %d entries", seen)
		}
	})
	if allocations > 20 {
		t.Errorf("a cached scan of %d cells made %v allocations", count, allocations)
	}
}

func countEntries(t testing.TB, segments partition.Segments, id partition.SegmentID, rows partition.Range) (count int) {
	iterator, err := segments.Iterate(t.Context(), id, rows)
	if err != nil {
		t.Fatal(err)
	}
	for ok := iterator.SeekGE(nil); ok; ok = iterator.Next() {
		count++
	}
	if err := errors.Join(iterator.Err(), iterator.Close()); err != nil {
		t.Fatal(err)
	}
	return count
}

func BenchmarkRead(b *testing.B) {
	const count = 100_000
	f := newFixture(b, Options{})
	id := f.write(evenRows(testutil.Rand(b), count, 100)).Segment
	for parity, name := range []string{"present row", "absent row"} {
		rows := make([]partition.Range, 1024)
		for i := range rows {
			rows[i] = partition.Row(testTable, rowName(2*(i*7919%count)+parity))
		}
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for i := 0; b.Loop(); i++ {
				countEntries(b, f, id, rows[i%len(rows)])
			}
		})
	}
	for name, segments := range map[string]partition.Segments{"scan": f, "background scan": f.Background()} {
		b.Run(name, func(b *testing.B) {
			f.Evict(id)
			b.ReportAllocs()
			for b.Loop() {
				countEntries(b, segments, id, wholeTable)
			}
			b.ReportMetric(float64(b.Elapsed())/float64(b.N)/count, "ns/cell")
		})
	}
}
