package segment

import (
	"context"
	"errors"
	"io/fs"
	"path/filepath"
	"reflect"
	"slices"
	"testing"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/internal/storage/objectstore"
	"github.com/spillway-db/spillway/internal/storage/sstable"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/partition"
)

func (f *fixture) expectEmptyStore() {
	f.t.Helper()
	testutil.Must(f.t, filepath.WalkDir(f.store.Location(), func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			f.t.Errorf("%s was left behind", path)
		}
		return err
	}))
}

func TestPartsBecomeTightLayers(t *testing.T) {
	random, f := testutil.Rand(t), newFixture(t, Options{})
	parts := [][]pair{
		nil,
		{valueAt(1, "a", "q", 9, noise(random, 30_000)), valueAt(1, "a", "q", 4, ""), rowTombstone(1, "b\x00")},
		nil,
		{rowTombstone(1, "c")},
		{valueAt(1, "d", "", 5, noise(random, 90_000)), valueAt(2, "a", "q", 0, "x")},
		nil,
	}
	writer := f.Create(t.Context(), 9)
	for _, part := range parts {
		testutil.Must(t, addAll(writer, part))
		writer.Cut()
	}
	layers, size, err := writer.Finish()
	testutil.Must(t, errors.Join(err, writer.Abort(), f.Verify(t.Context(), 9, size)))

	if total := partition.View(layers).Stats().Bytes; total != size {
		t.Errorf("the parts share %d bytes of %d", total, size)
	}
	if share := float64(layers[1].Stats().Bytes) / float64(size); share < 0.24 || share > 0.26 {
		t.Errorf("a quarter of the bytes got a share of %.2f", share)
	}
	var read []pair
	for _, layer := range layers {
		for i, slice := range layer {
			pairs, err := scan(t.Context(), f, 9, slice.Range)
			testutil.Must(t, err)
			read, layer[i].Stats.Bytes = append(read, pairs...), 0
		}
	}
	if !slices.Equal(read, slices.Concat(parts...)) {
		t.Error("the slices do not hold what was written")
	}
	slice := func(table cell.TableID, first, last string, stats partition.Stats) partition.Slice {
		return partition.Slice{Segment: 9, Range: partition.Range{Table: table, Start: first, End: last + "\x00"}, Stats: stats}
	}
	want := []partition.Layer{
		nil,
		{slice(1, "a", "b\x00", partition.Stats{Rows: 2, Values: 2, Tombstones: 1, Oldest: 4, Newest: 9})},
		nil,
		{slice(1, "c", "c", partition.Stats{Rows: 1, Tombstones: 1})},
		{
			slice(1, "d", "d", partition.Stats{Rows: 1, Values: 1, Oldest: 5, Newest: 5}),
			slice(2, "a", "a", partition.Stats{Rows: 1, Values: 1}),
		},
		nil,
	}
	if !reflect.DeepEqual(layers, want) {
		t.Errorf("got  %+v\nwant %+v", layers, want)
	}
}

func TestNoEntriesStoreNothing(t *testing.T) {
	f := newFixture(t, Options{})
	writer := f.Create(t.Context(), 1)
	writer.Cut()
	writer.Cut()
	layers, size, err := writer.Finish()
	testutil.Must(t, errors.Join(err, writer.Abort()))
	if size != 0 || !reflect.DeepEqual(layers, []partition.Layer{nil, nil}) {
		t.Errorf("got %v of size %d", layers, size)
	}
	f.expectEmptyStore()
}

func TestEntriesAfterTheLastCutAreKept(t *testing.T) {
	f := newFixture(t, Options{})
	writer := f.Create(t.Context(), 1)
	testutil.Must(t, addAll(writer, []pair{rowTombstone(testTable, "a")}))
	layers, _, err := writer.Finish()
	testutil.Must(t, err)
	if len(layers) != 1 || layers[0][0].Range != partition.Row(testTable, "a") {
		t.Errorf("got %v", layers)
	}
}

func TestScopeIsNotTrusted(t *testing.T) {
	f := newFixture(t, Options{})
	writer := f.Create(t.Context(), 1)
	var entry cell.Entry
	for _, row := range []string{"a", "b", "c"} {
		testutil.Must(t, entry.Parse([]byte(rowTombstone(testTable, row).key), nil))
		testutil.Must(t, entry.Parse([]byte(valueAt(testTable, row, "q", 1, "").key), nil))
		testutil.Must(t, writer.Add(&entry))
	}
	layers, _, err := writer.Finish()
	testutil.Must(t, err)
	if rows := layers[0].Stats().Rows; rows != 3 {
		t.Errorf("counted %d rows", rows)
	}
}

func TestFailedWriterCommitsNothing(t *testing.T) {
	pairs := evenRows(testutil.Rand(t), 500, 1000)
	last := pairs[len(pairs)-1]
	for name, fault := range map[string]func(*Writer, context.CancelFunc) error{
		"descending key": func(w *Writer, _ context.CancelFunc) error { return addAll(w, pairs[:1]) },
		"repeated key":   func(w *Writer, _ context.CancelFunc) error { return addAll(w, []pair{last}) },
		"cut inside a row": func(w *Writer, _ context.CancelFunc) error {
			w.Cut()
			return addAll(w, []pair{valueAt(testTable, rowName(998), "r", 1, "")})
		},
		"hidden entry": func(w *Writer, _ context.CancelFunc) error {
			return w.Add(&cell.Entry{Key: cell.AppendRow(nil, testTable, "z"), Kind: cell.Hidden})
		},
		"malformed key": func(w *Writer, _ context.CancelFunc) error { return w.Add(&cell.Entry{Key: []byte("zzzzz")}) },
		"aborted": func(w *Writer, _ context.CancelFunc) error {
			testutil.Must(t, w.Abort())
			return addAll(w, []pair{rowTombstone(testTable, "z")})
		},
		"cancelled": func(w *Writer, cancel context.CancelFunc) error {
			cancel()
			return addAll(w, []pair{valueAt(testTable, "z", "q", 1, string(make([]byte, sstable.BlockBytes)))})
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t, Options{})
			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			writer := f.Create(ctx, 1)
			testutil.Must(t, addAll(writer, pairs))
			if fault(writer, cancel) == nil {
				t.Error("Add succeeded")
			}
			writer.Cut()
			if _, _, err := writer.Finish(); err == nil {
				t.Error("Finish succeeded")
			}
			testutil.Must(t, writer.Abort())
			f.expectEmptyStore()
		})
	}
}

func TestSegmentIsNeverOverwritten(t *testing.T) {
	f := newFixture(t, Options{})
	pairs := evenRows(testutil.Rand(t), 10, 10)
	id := f.write(pairs).Segment
	writer := f.Create(t.Context(), id)
	testutil.Must(t, addAll(writer, pairs[:1]))
	if _, _, err := writer.Finish(); !errors.Is(err, objectstore.ErrExists) {
		t.Errorf("got %v", err)
	}
	f.expect(f, id, wholeTable, pairs)
}

func BenchmarkWrite(b *testing.B) {
	f := newFixture(b, Options{})
	pairs := evenRows(testutil.Rand(b), 100_000, 100)
	for b.Loop() {
		slice := f.write(pairs)
		b.SetBytes(slice.Stats.Bytes)
		testutil.Must(b, f.Delete(b.Context(), slice.Segment))
	}
}
