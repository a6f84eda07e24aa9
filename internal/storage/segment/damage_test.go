package segment

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/spillway-db/spillway/internal/storage/objectstore"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/partition"
)

// probes returns every kind of read of a slice of evenRows.
func (f *fixture) probes(slice partition.Slice) map[string]func() (any, error) {
	ctx, id, view := f.t.Context(), slice.Segment, partition.View{{slice}}
	return map[string]func() (any, error){
		"scan":       func() (any, error) { return scan(ctx, f, id, wholeTable) },
		"background": func() (any, error) { return scan(ctx, f.Background(), id, wholeTable) },
		"row":        func() (any, error) { return scan(ctx, f, id, partition.Row(testTable, rowName(40))) },
		"reversed":   func() (any, error) { return keysBackwards(ctx, f, id) },
		"measure":    func() (any, error) { return f.Measure(ctx, slice, partition.Range{Table: testTable, End: rowName(50)}) },
		"split":      func() (any, error) { return f.SplitRows(ctx, view, 3) },
		"last row":   func() (any, error) { return f.LastRow(ctx, view) },
		"warm":       func() (any, error) { return nil, f.Warm(ctx, view) },
	}
}

func keysBackwards(ctx context.Context, segments partition.Segments, id partition.SegmentID) ([]string, error) {
	iterator, err := segments.Iterate(ctx, id, wholeTable)
	if err != nil {
		return nil, err
	}
	var keys []string
	for key := []byte{0xff}; iterator.SeekLT(key); key = bytes.Clone(iterator.Key()) {
		keys = append(keys, string(iterator.Key()))
	}
	return keys, errors.Join(iterator.Err(), iterator.Close())
}

// damageCheck returns a function that requires of the file, as it then is, that Verify notices and
// that every read is right or reports damage.
func (f *fixture) damageCheck(slice partition.Slice) func(what string) {
	probes, want := f.probes(slice), map[string]any{}
	for name, probe := range probes {
		answer, err := probe()
		testutil.Must(f.t, err)
		want[name] = answer
	}
	return func(what string) {
		f.Evict(slice.Segment)
		if err := f.Verify(f.t.Context(), slice.Segment, slice.Stats.Bytes); !errors.Is(err, ErrDamaged) {
			f.t.Fatalf("%s: Verify gave %v", what, err)
		}
		for name, probe := range probes {
			got, err := probe()
			var named *Error
			if errors.Is(err, ErrDamaged) && errors.As(err, &named) && named.Segment == slice.Segment {
				continue
			}
			if err != nil || !reflect.DeepEqual(got, want[name]) {
				f.t.Fatalf("%s: %s gave a wrong answer, and the error %v", what, name, err)
			}
		}
	}
}

func TestFlippedBitsAreNeverBelieved(t *testing.T) {
	random, f := testutil.Rand(t), newFixture(t, Options{})
	slice := f.write(evenRows(random, 40, 500))
	check, original := f.damageCheck(slice), f.contents(slice.Segment)
	end, err := decodeTrailer(original[len(original)-trailerSize:])
	testutil.Must(t, err)
	file, err := os.OpenFile(f.path(slice.Segment), os.O_WRONLY, 0)
	testutil.Must(t, err)
	set := func(offset int, value byte) {
		_, err := file.WriteAt([]byte{value}, int64(offset))
		testutil.Must(t, err)
	}
	for offset, value := range original {
		// The data blocks are all alike. Every byte after them gets a turn.
		if int64(offset) >= end.Cells.Blocks || random.IntN(100) == 0 {
			set(offset, value^1<<random.IntN(8))
			check(fmt.Sprintf("a flip at %d of %d", offset, len(original)))
			set(offset, value)
		}
	}
	testutil.Must(t, file.Close())
}

func TestWrongLengthIsNeverBelieved(t *testing.T) {
	random, f := testutil.Rand(t), newFixture(t, Options{})
	slice := f.write(evenRows(random, 40, 500))
	check, original := f.damageCheck(slice), f.contents(slice.Segment)
	for name, contents := range map[string][]byte{
		"a byte appended": append(slices.Clone(original), 0),
		"the head lost":   original[1:],
		"written twice":   slices.Concat(original, original),
		"a zeroed page":   slices.Concat(original[:4096], make([]byte, 4096), original[8192:]),
	} {
		testutil.Must(t, os.WriteFile(f.path(slice.Segment), contents, 0o600))
		check(name)
	}
	testutil.Must(t, os.WriteFile(f.path(slice.Segment), original, 0o600))
	for size := len(original) - 1; size >= 0; size-- {
		if size < 2*trailerSize || size > len(original)-2*trailerSize || random.IntN(100) == 0 {
			testutil.Must(t, os.Truncate(f.path(slice.Segment), int64(size)))
			check(fmt.Sprintf("cut to %d bytes", size))
		}
	}
}

func TestDamageUnderAnOpenIteratorSticks(t *testing.T) {
	f := newFixture(t, Options{})
	pairs := evenRows(testutil.Rand(t), 400, 500)
	id := f.write(pairs).Segment
	original := f.contents(id)
	iterator, err := f.Iterate(t.Context(), id, wholeTable)
	testutil.Must(t, err)
	seen := 0
	for ok := iterator.SeekGE(nil); ok; ok = iterator.Next() {
		if seen++; seen == 1 {
			testutil.Must(t, os.Truncate(f.path(id), int64(len(original)/2)))
		}
	}
	if iterator.SeekGE(nil) || iterator.SeekLT([]byte{0xff}) || !errors.Is(iterator.Err(), ErrDamaged) {
		t.Errorf("after %d entries: %v", seen, iterator.Err())
	}
	testutil.Must(t, iterator.Close())

	testutil.Must(t, errors.Join(os.Remove(f.path(id)), os.WriteFile(f.path(id), original, 0o600)))
	f.expect(f, id, wholeTable, pairs)
}

func TestDamageToALargeValueSparesOtherRows(t *testing.T) {
	random, f := testutil.Rand(t), newFixture(t, Options{})
	pairs := evenRows(random, 3, 500)
	pairs[1].value = noise(random, 16<<20)
	id := f.write(pairs).Segment
	contents := f.contents(id)
	contents[len(contents)/2] ^= 1
	testutil.Must(t, os.WriteFile(f.path(id), contents, 0o600))
	if _, err := scan(t.Context(), f, id, partition.Row(testTable, rowName(2))); !errors.Is(err, ErrDamaged) {
		t.Errorf("got %v", err)
	}
	f.expect(f, id, partition.Row(testTable, rowName(0)), pairs[:1])
	f.expect(f, id, partition.Row(testTable, rowName(4)), pairs[2:])
}

func TestFailuresAreToldApart(t *testing.T) {
	for name, test := range map[string]struct {
		spoil func(*fixture) error
		want  error
		text  string
	}{
		"missing":   {func(f *fixture) error { return os.Remove(f.path(1)) }, ErrMissing, "segment 1"},
		"misplaced": {func(f *fixture) error { return os.Rename(f.path(2), f.path(1)) }, ErrDamaged, "holds segment 2"},
		"outage":    {func(f *fixture) error { return os.RemoveAll(f.store.Location()) }, objectstore.ErrUnavailable, "segment 1"},
		"newer": {func(f *fixture) error {
			newer, err := trailer{}.encode(formatVersion + 1)
			return errors.Join(err, os.WriteFile(f.path(1), newer, 0o600))
		}, ErrNewerFormat, "segment format 2"},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t, Options{})
			pairs := evenRows(testutil.Rand(t), 40, 10)
			slice := f.write(pairs)
			f.write(pairs)
			testutil.Must(t, test.spoil(f))
			probes := f.probes(slice)
			probes["verify"] = func() (any, error) { return nil, f.Verify(t.Context(), 1, slice.Stats.Bytes) }
			for name, probe := range probes {
				_, err := probe()
				for _, kind := range []error{ErrMissing, ErrDamaged, ErrNewerFormat, objectstore.ErrUnavailable} {
					if errors.Is(err, kind) != errors.Is(test.want, kind) || !strings.Contains(fmt.Sprint(err), test.text) {
						t.Fatalf("%s: got %v", name, err)
					}
				}
			}
		})
	}
}

func TestInterruptionIsNotDamage(t *testing.T) {
	f := newFixture(t, Options{})
	pairs := evenRows(testutil.Rand(t), 400, 500)
	id := f.write(pairs).Segment
	for _, segments := range []partition.Segments{f, f.Background()} {
		for _, want := range []error{context.Canceled, objectstore.ErrUnavailable} {
			f.Evict(id)
			ctx, cancel := context.WithCancel(t.Context())
			iterator, err := segments.Iterate(ctx, id, wholeTable)
			testutil.Must(t, err)
			if errors.Is(want, context.Canceled) {
				cancel()
			} else {
				f.store.down.Store(true)
			}
			if iterator.SeekGE(nil) || !errors.Is(iterator.Err(), want) || errors.Is(iterator.Err(), ErrDamaged) {
				t.Errorf("got %v, want %v", iterator.Err(), want)
			}
			testutil.Must(t, iterator.Close())
			cancel()
			f.store.down.Store(false)
			f.expect(segments, id, wholeTable, pairs)
		}
	}
}

func TestVerifyLooksPastTheCache(t *testing.T) {
	f := newFixture(t, Options{})
	pairs := evenRows(testutil.Rand(t), 40, 10)
	slice := f.write(pairs)
	f.expect(f, slice.Segment, wholeTable, pairs)
	testutil.Must(t, f.Verify(t.Context(), slice.Segment, slice.Stats.Bytes))
	if err := f.Verify(t.Context(), slice.Segment, slice.Stats.Bytes+1); !errors.Is(err, ErrDamaged) {
		t.Errorf("a wrong size gave %v", err)
	}
	contents := f.contents(slice.Segment)
	contents[10] ^= 1
	testutil.Must(t, os.WriteFile(f.path(slice.Segment), contents, 0o600))
	if err := f.Verify(t.Context(), slice.Segment, slice.Stats.Bytes); !errors.Is(err, ErrDamaged) {
		t.Errorf("a flipped bit gave %v", err)
	}
}
