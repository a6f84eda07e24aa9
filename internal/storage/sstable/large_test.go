package sstable

import (
	"errors"
	"io"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/spillway-db/spillway/internal/base/grant"
	"github.com/spillway-db/spillway/internal/testing/testutil"
)

type call struct{ *grant.Pool }

func (c call) BecomeLarge() (*grant.Pool, grant.Client) { return c.Pool, grant.Client{} }

func TestLargeValueIsPaidForBeforeItIsLoaded(t *testing.T) {
	const size = 2 << 20
	random := testutil.Rand(t)
	for name, value := range map[string]string{"plain": noise(random, size), "compressed": strings.Repeat("v", size/2)} {
		stored, pool := write(t, []pair{{"a/", value}}), grant.NewPool(grant.Config{Size: 4 * size, Most: 4 * size})
		table := stored.open(t, NewCache(1<<20))
		first, second := &grant.Account{Context: t.Context(), Call: call{pool}}, &grant.Account{Context: t.Context(), Call: call{pool}}
		testutil.Must(t, first.Hold(grant.Copies, 3*size))

		if _, err := read(second, table, "a", "b", Scan); !errors.Is(err, grant.ErrShort) || stored.bytes.Load() > grant.LargeBytes {
			t.Errorf("%s: with the pool full, read %d bytes and got %v", name, stored.bytes.Load(), err)
		}
		first.LetGo()
		got, err := read(second, table, "a", "b", Scan)
		if held := pool.Stats().Held; err != nil || len(got) != 1 || got[0].value != value || held < int64(len(value)) {
			t.Errorf("%s: read %d values for a charge of %d bytes, and got %v", name, len(got), held, err)
		}
	}
}

func TestStreamedValuesComeBack(t *testing.T) {
	random := testutil.Rand(t)
	mixed := noise(random, StreamedBytes/2) + strings.Repeat("v", StreamedBytes+random.IntN(pieceBytes))
	pairs := []pair{
		{"a/1", strings.Repeat("v", StreamedBytes+1)}, {"a/2", "small"}, {"a/3", noise(random, StreamedBytes+1)},
		{"b/1", mixed}, {"b/2", strings.Repeat("v", StreamedBytes)}, {"c/", mixed},
	}
	stored := write(t, pairs)
	for _, use := range []Use{Scan, Background} {
		if got, err := read(t.Context(), stored.open(t, NewCache(1<<20)), "a", "d", use); err != nil || !slices.Equal(got, pairs) {
			t.Errorf("use %d gave %d entries, and %v", use, len(got), err)
		}
	}
	if len(stored.data) > 4*StreamedBytes {
		t.Errorf("the table has %d bytes, so it was not compressed", len(stored.data))
	}
}

func TestWriterKeepsNoCopyOfAStreamedValue(t *testing.T) {
	var before, after runtime.MemStats
	value, writer := make([]byte, 16*StreamedBytes), NewWriter(io.Discard, testSalt)
	runtime.ReadMemStats(&before)
	testutil.Must(t, writer.Add([]byte("a/"), 2, value))
	_, err := writer.Finish()
	runtime.ReadMemStats(&after)
	if allocated := after.TotalAlloc - before.TotalAlloc; err != nil || allocated > uint64(len(value)/4) {
		t.Errorf("writing %d bytes allocated %d, and gave %v", len(value), allocated, err)
	}
}
