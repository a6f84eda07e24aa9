package skiplist

import (
	"bytes"
	"cmp"
	"fmt"
	"math"
	"math/rand/v2"
	"reflect"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/spillway-db/spillway/internal/testing/testutil"
)

func order(a, b Entry) int {
	return cmp.Or(bytes.Compare(a.Key, b.Key), cmp.Compare(b.Version, a.Version))
}

func entryAt(it *Iterator) Entry { return Entry{it.Key(), it.Value(), it.Version(), it.Stamp()} }

// randomEntry often follows the last closely, as the cells of a row do, and sometimes repeats one.
func randomEntry(random *rand.Rand, last *int) Entry {
	if *last += random.IntN(4); random.IntN(5) == 0 {
		*last = random.IntN(2000)
	}
	size := random.IntN(200)
	if random.IntN(200) == 0 {
		size = []int{firstChunkBytes, ownChunkBytes - 100, ownChunkBytes, maxChunkBytes}[random.IntN(4)] + random.IntN(100)
	}
	key := fmt.Appendf(nil, "%04d", *last)
	return Entry{key[:4-random.IntN(40)/8%5*random.IntN(2)], bytes.Repeat([]byte{byte(random.Uint32())}, size), random.Uint64N(4), random.Int64()}
}

func TestListAgreesWithASortedSlice(t *testing.T) {
	random, list, last := testutil.Rand(t), New(), 0
	var want []Entry
	it := list.Iterator()
	expect := func(what string, found bool, at int) {
		t.Helper()
		if found != (at >= 0 && at < len(want)) || (found && !reflect.DeepEqual(entryAt(&it), want[at])) {
			t.Fatalf("%s did not find entry %d of %d", what, at, len(want))
		}
	}
	for range 10_000 {
		probe := randomEntry(random, new(random.IntN(2100)))
		at, _ := slices.BinarySearchFunc(want, probe, order)
		expect("Seek", it.Seek(probe.Key, probe.Version), at)
		at, _ = slices.BinarySearchFunc(want, Entry{Key: probe.Key, Version: math.MaxUint64}, order)
		expect("SeekBefore", it.SeekBefore(probe.Key), at-1)

		entry := randomEntry(random, &last)
		list.Put(entry)
		if at, taken := slices.BinarySearchFunc(want, entry, order); !taken {
			want = slices.Insert(want, at, entry)
		}
	}
	expect("the first Seek", it.Seek(nil, math.MaxUint64), 0)
	for at := range want {
		expect("Next", it.Next(), at+1)
	}
}

func TestReadersSeeEveryEarlierEntryWhileMoreArePut(t *testing.T) {
	random, list := testutil.Rand(t), New()
	entries := make([]Entry, 50_000)
	for i := range entries {
		key := fmt.Appendf(nil, "%03d/%d", random.IntN(300), i%10)
		entries[i] = Entry{Key: key, Value: key, Version: uint64(i)}
	}
	var (
		put     atomic.Int64
		readers sync.WaitGroup
	)
	for range 2 {
		readers.Go(func() {
			for it, done := list.Iterator(), 0; done < len(entries) && !t.Failed(); {
				done = int(put.Load())
				for _, entry := range entries[max(0, done-100):done] {
					if !it.Seek(entry.Key, entry.Version) || !reflect.DeepEqual(entryAt(&it), entry) {
						t.Errorf("a seek missed %v", entry)
					}
				}
				earlier := 0
				for more := it.Seek(nil, 0); more; more = it.Next() {
					if it.Version() < uint64(done) && bytes.Equal(it.Key(), it.Value()) {
						earlier++
					}
				}
				if earlier != done {
					t.Errorf("a scan found %d of %d entries", earlier, done)
				}
			}
		})
	}
	for _, entry := range entries {
		list.Put(entry)
		put.Add(1)
	}
	readers.Wait()
}

func TestWarmEndsAndChangesNothing(t *testing.T) {
	random, list, last := testutil.Rand(t), New(), 0
	var want []Entry
	for range 500 {
		keys := make([][]byte, random.IntN(2*WarmKeys))
		for i := range keys {
			keys[i] = randomEntry(random, &last).Key
		}
		list.Warm(keys)
		entry := randomEntry(random, &last)
		entry.Version = uint64(len(want))
		list.Put(entry)
		want = append(want, entry)
	}
	var got []Entry
	it := list.Iterator()
	for more := it.Seek(nil, math.MaxUint64); more; more = it.Next() {
		got = append(got, entryAt(&it))
	}
	if slices.SortFunc(want, order); !reflect.DeepEqual(got, want) {
		t.Errorf("the list has %d entries, which are not the %d that were put", len(got), len(want))
	}
}
