package sstable

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/spillway-db/spillway/internal/testing/testutil"
)

const testSalt = 7

var afterAll = []byte{0xff}

// pair is an entry whose row ends at the first slash of its key.
type pair struct{ key, value string }

func rowOf(key string) string { return key[:strings.IndexByte(key, '/')+1] }

// memory is a table's bytes.
type memory struct {
	data         []byte
	layout       Layout
	reads, bytes atomic.Int64
}

func (m *memory) ReadAt(_ context.Context, p []byte, offset int64) error {
	m.reads.Add(1)
	m.bytes.Add(int64(len(p)))
	_, err := bytes.NewReader(m.data).ReadAt(p, offset)
	return err
}

func write(t testing.TB, pairs []pair) *memory {
	var stored bytes.Buffer
	writer := NewWriter(&stored, testSalt)
	for _, p := range pairs {
		testutil.Must(t, writer.Add([]byte(p.key), len(rowOf(p.key)), []byte(p.value)))
	}
	layout, err := writer.Finish()
	testutil.Must(t, err)
	return &memory{data: stored.Bytes(), layout: layout}
}

func (m *memory) open(t testing.TB, cache *Cache) *Reader {
	reader, err := Open(t.Context(), m, testSalt, m.layout, cache)
	testutil.Must(t, err)
	return reader
}

func read(ctx context.Context, table *Reader, lower, upper string, use Use) (pairs []pair, _ error) {
	var it Iterator
	it.Open(ctx, table, []byte(lower), []byte(upper), use)
	for ok := it.SeekGE(nil); ok; ok = it.Next() {
		if value := it.Value(); value != nil {
			pairs = append(pairs, pair{string(it.Key()), string(value)})
		}
	}
	return pairs, it.Err()
}

func text(random *rand.Rand, alphabet string, size int) string {
	letters := make([]byte, size)
	for i := range letters {
		letters[i] = alphabet[random.IntN(len(alphabet))]
	}
	return string(letters)
}

func noise(random *rand.Rand, size int) string {
	data := make([]byte, size)
	for i := range data {
		data[i] = byte(random.Uint32())
	}
	return string(data)
}

func evenRows(random *rand.Rand, count, valueSize int) []pair {
	pairs := make([]pair, count)
	for i := range pairs {
		pairs[i] = pair{fmt.Sprintf("%07d/q", 2*i), noise(random, valueSize)}
	}
	return pairs
}

// shape describes random entries. Keys of few letters share heads and tails of every length.
type shape struct{ count, rowLetters, keyLetters, valueSize, largeOneIn int }

func (s shape) key(random *rand.Rand) string {
	return text(random, "ab", random.IntN(s.rowLetters+1)) + "/" + text(random, "aaaaaaaaab", random.IntN(s.keyLetters+1))
}

func (s shape) pairs(random *rand.Rand) []pair {
	pairs := make([]pair, s.count)
	for i := range pairs {
		size := random.IntN(s.valueSize + 1)
		if random.IntN(s.largeOneIn) == 0 {
			size += BlockBytes
		}
		pairs[i] = pair{s.key(random), []string{noise(random, size), strings.Repeat("v", size)}[random.IntN(2)]}
	}
	slices.SortFunc(pairs, func(a, b pair) int { return cmp.Compare(a.key, b.key) })
	return slices.CompactFunc(pairs, func(a, b pair) bool { return a.key == b.key })
}

func search(pairs []pair, key string) int {
	at, _ := slices.BinarySearchFunc(pairs, key, func(p pair, key string) int { return cmp.Compare(p.key, key) })
	return at
}

func TestIteratorAgreesWithASortedSlice(t *testing.T) {
	for name, test := range map[string]struct {
		shape
		pages int
	}{
		"empty":                 {shape{0, 3, 3, 0, 1}, 0},
		"one entry":             {shape{1, 3, 3, 10, 100}, 1},
		"tiny rows":             {shape{60_000, 24, 0, 0, 1000}, 3},
		"rows that span pages":  {shape{12_000, 1, 60, 600, 10}, 3},
		"large values alone":    {shape{1000, 6, 30, 100, 1}, 3},
		"keys as long as block": {shape{2000, 6, 2 * BlockBytes, 10, 3}, 1},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			random := testutil.Rand(t)
			pairs := test.pairs(random)
			cache := NewCache(1 << (10 + random.IntN(14)))
			table := write(t, pairs).open(t, cache)
			if pages := table.root.count(); pages < test.pages {
				t.Fatalf("the table has %d pages, and should have %d to test them", pages, test.pages)
			}
			if all, err := read(t.Context(), table, "", "\xff", Scan); err != nil || !slices.Equal(all, pairs) {
				t.Fatalf("read %d of %d entries: %v", len(all), len(pairs), err)
			}
			someKey := func() string {
				if len(pairs) == 0 || random.IntN(3) == 0 {
					return test.key(random)
				}
				key := pairs[random.IntN(len(pairs))].key
				return []string{key, key + "\x00", rowOf(key)}[random.IntN(3)]
			}
			var it Iterator
			for range 500 {
				lower, upper, use := someKey(), someKey(), Use(random.IntN(4))
				if use == Row {
					lower = rowOf(lower)
					upper = lower + "\xff"
				}
				first := search(pairs, lower)
				it.Open(t.Context(), table, []byte(lower), []byte(upper), use)
				wander(t, random, &it, pairs[first:max(first, search(pairs, upper))], someKey)
				it.Close()
			}
			if table.Close(); cache.used != 0 || cache.hand != nil {
				t.Errorf("a closed table still has %d bytes of the cache", cache.used)
			}
		})
	}
}

// wander makes random moves, and checks each against the pairs that are in bounds.
func wander(t *testing.T, random *rand.Rand, it *Iterator, bounded []pair, someKey func() string) {
	at, landed := 0, false
	for range 40 {
		key := []string{"", "\xff", someKey()}[random.IntN(3)]
		if len(bounded) > 0 && random.IntN(2) == 0 {
			key = bounded[random.IntN(len(bounded))].key
		}
		switch move := random.IntN(6); {
		case move < 4 && landed:
			at, landed = at+1, it.Next()
		case move%2 == 0:
			at, landed = search(bounded, key), it.SeekGE([]byte(key))
		default:
			at, landed = search(bounded, key)-1, it.SeekLT([]byte(key))
		}
		if want := at >= 0 && at < len(bounded); landed != want || it.Err() != nil {
			t.Fatalf("landed %v at %d of %d, error %v", landed, at, len(bounded), it.Err())
		}
		if landed && (pair{string(it.Key()), string(it.Value())}) != bounded[at] {
			t.Fatalf("at %.80q, want %.80q", it.Key(), bounded[at].key)
		}
	}
}

func TestEveryRowIsFoundInOneRead(t *testing.T) {
	random := testutil.Rand(t)
	var pairs []pair
	for row := range 3000 {
		for column := range 10 {
			pairs = append(pairs, pair{fmt.Sprintf("%07d/%d", 2*row, column), noise(random, 100)})
		}
	}
	stored := write(t, pairs)
	table := stored.open(t, NewCache(1<<20))
	_, err := table.WarmIndex(t.Context(), nil, afterAll, 1<<20)
	testutil.Must(t, err)
	var absentReads int64
	for row := range 6000 {
		before, key := stored.reads.Load(), fmt.Sprintf("%07d/", row)
		got, err := read(t.Context(), table, key, key+"\xff", Row)
		reads := stored.reads.Load() - before
		if want := pairs[search(pairs, key):search(pairs, key+"\xff")]; err != nil || reads > 1 || !slices.Equal(got, want) {
			t.Fatalf("row %d: %d entries in %d reads: %v", row, len(got), reads, err)
		}
		absentReads += reads * int64(row%2)
	}
	if absentReads > 60 {
		t.Errorf("3,000 absent rows took %d reads", absentReads)
	}
}

func TestLargeValueIsLoadedOnlyWhenWantedAndIsNotHeld(t *testing.T) {
	random := testutil.Rand(t)
	pairs := evenRows(random, 3, 10)
	pairs[1].value = noise(random, 4*backgroundReadAhead)
	stored := write(t, pairs)
	var it Iterator
	it.Open(t.Context(), stored.open(t, NewCache(1<<20)), nil, afterAll, Scan)
	if !it.SeekLT([]byte(pairs[2].key)) || !it.SeekGE([]byte(pairs[0].key+"\x00")) || stored.bytes.Load() > BlockBytes {
		t.Fatalf("landing on it read %d bytes: %v", stored.bytes.Load(), it.Err())
	}
	if string(it.Value()) != pairs[1].value || !it.Next() || cap(it.frames.stored) > BlockBytes {
		t.Errorf("after it the iterator holds %d bytes: %v", cap(it.frames.stored), it.Err())
	}
}

func TestKeysMustAscend(t *testing.T) {
	for _, key := range []string{"b/b", "b/", "b/a", "a/z"} {
		writer := NewWriter(io.Discard, testSalt)
		testutil.Must(t, writer.Add([]byte("b/b"), 2, nil))
		if writer.Add([]byte(key), 2, nil) == nil {
			t.Errorf("%q was taken after b/b", key)
		}
	}
}

func TestCompressionResumesAfterNoise(t *testing.T) {
	pairs := evenRows(testutil.Rand(t), 2000, 1000)
	for i := range pairs[1000:] {
		pairs[1000+i].value = strings.Repeat("v", 1000)
	}
	if size := write(t, pairs).layout.Size; size < 1_000_000 || size > 1_150_000 {
		t.Errorf("a megabyte of noise and one of a single letter take %d bytes", size)
	}
}

func TestDamageToAnyByteIsReported(t *testing.T) {
	random := testutil.Rand(t)
	stored := write(t, shape{60, 4, 20, 200, 30}.pairs(random))
	readAll := func(salt uint32) error {
		table, err := Open(t.Context(), stored, salt, stored.layout, NewCache(0))
		if err == nil {
			_, err = read(t.Context(), table, "", "\xff", Scan)
		}
		return err
	}
	testutil.Must(t, readAll(testSalt))
	if err := readAll(testSalt + 1); !errors.Is(err, ErrDamaged) {
		t.Errorf("another table's salt gave %v", err)
	}
	for at := range stored.data {
		flip := byte(1) << random.IntN(8)
		stored.data[at] ^= flip
		if err := readAll(testSalt); !errors.Is(err, ErrDamaged) {
			t.Fatalf("a flip at %d of %d gave %v", at, len(stored.data), err)
		}
		stored.data[at] ^= flip
	}
}

func TestBlockInAnotherPlaceIsReported(t *testing.T) {
	stored := write(t, evenRows(testutil.Rand(t), 2, BlockBytes))
	half := stored.layout.Blocks / 2
	copy(stored.data[half:], stored.data[:half])
	if got, err := read(t.Context(), stored.open(t, NewCache(0)), "", "\xff", Scan); len(got) != 1 || !errors.Is(err, ErrDamaged) {
		t.Errorf("read %d entries, then %v", len(got), err)
	}
}

// FuzzPayloads gives a table a block and a page that pass their checksums, whatever they hold.
func FuzzPayloads(f *testing.F) {
	var (
		block blockBuilder
		page  indexBuilder
		last  []byte
	)
	for _, p := range (shape{40, 3, 9, 3, 1000}).pairs(rand.New(rand.NewPCG(1, 1))) {
		block.add(last, []byte(p.key), []byte(p.value), sharedHead(last, []byte(p.key)))
		last = []byte(p.key)
	}
	sound := block.finish()
	page.add(nil, len(sound)+frameTailBytes, false)
	f.Add(sound, page.finish(0, newFilter(nil)), []byte("b"))
	f.Fuzz(func(t *testing.T, block, page, key []byte) {
		stored, frames := new(memory), framer{salt: testSalt, skip: 3}
		add := func(payload []byte) int64 {
			stored.data = append(stored.data, frames.frame(bytes.Clone(payload), int64(len(stored.data)))...)
			return int64(len(stored.data))
		}
		stored.layout.Blocks, stored.layout.Root = add(block), add(page)
		var root indexBuilder
		root.add(nil, len(page)+frameTailBytes, false)
		stored.layout.Size = add(root.finish(stored.layout.Blocks, nil))
		var it Iterator
		it.Open(t.Context(), stored.open(t, NewCache(1<<20)), nil, afterAll, Warm)
		for ok := it.SeekLT(key) || it.SeekGE(key); ok; {
			ok = it.Value() != nil && it.Next()
		}
		if err := it.Err(); err != nil && !errors.Is(err, ErrDamaged) {
			t.Fatal(err)
		}
	})
}

func TestCacheKeepsWhatIsReadOften(t *testing.T) {
	random := testutil.Rand(t)
	pairs := evenRows(random, 20_000, 1000)
	stored := write(t, pairs)
	table := stored.open(t, NewCache(1<<20))
	readsOf := func(lower, upper string, use Use) int64 {
		before := stored.reads.Load()
		_, err := read(t.Context(), table, lower, upper, use)
		testutil.Must(t, err)
		return stored.reads.Load() - before
	}
	if reads := readsOf("", "\xff", Background); reads > 80 || table.cache.used != 0 {
		t.Errorf("a pass in the background took %d reads, and %d bytes of the cache", reads, table.cache.used)
	}
	const hotStart, hotEnd = "0020000", "0020100"
	for range 50 * admitOneIn {
		readsOf(hotStart, hotEnd, Scan)
	}
	// Each of these passes admits about a tenth of the cache, and together they turn it over.
	for start := 0; start < 40_000; start += 4000 {
		if reads := readsOf(fmt.Sprintf("%07d", start), fmt.Sprintf("%07d", start+4000), Scan); reads > 80 {
			t.Errorf("a scan of two megabytes took %d reads", reads)
		}
		if reads := readsOf(hotStart, hotEnd, Scan); reads > 0 {
			t.Errorf("the hot rows took %d reads", reads)
		}
	}
}

func TestCacheStaysWithinItsSizeUnderConcurrentUse(t *testing.T) {
	seed, cache := testutil.Seed(t), NewCache(200<<10)
	pairs := evenRows(rand.New(rand.NewPCG(seed, 0)), 5000, 1000)
	stored := write(t, pairs)
	shared := stored.open(t, cache)
	var workers errgroup.Group
	for worker := range uint64(4) {
		own := stored.open(t, cache)
		workers.Go(func() error {
			defer own.Close()
			random := rand.New(rand.NewPCG(seed, worker))
			for range 2000 {
				at := random.IntN(len(pairs) - 20)
				got, err := read(t.Context(), []*Reader{shared, own}[at%2], pairs[at].key, pairs[at+20].key, Warm)
				if err != nil || !slices.Equal(got, pairs[at:at+20]) {
					return fmt.Errorf("read %d entries from the %dth: %w", len(got), at, err)
				}
			}
			return nil
		})
	}
	testutil.Must(t, workers.Wait())
	if held := heldBy(shared.root); held != cache.used || held > cache.size {
		t.Errorf("the cache holds %d bytes and counts %d, of at most %d", held, cache.used, cache.size)
	}
}

func heldBy(x *index) (held int64) {
	for i := range x.cached {
		if r := x.cached[i].Load(); r != nil {
			if held += r.memory(); r.page != nil {
				held += heldBy(r.page)
			}
		}
	}
	return held
}
