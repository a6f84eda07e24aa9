package segment

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/internal/storage/objectstore"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/partition"
)

const testTable cell.TableID = 7

var wholeTable = partition.Range{Table: testTable}

type pair struct{ key, value string }

// watchedStore counts what is asked of a real store, and can fail its reads.
type watchedStore struct {
	objectstore.Store
	opens, open, reads, bytesRead atomic.Int64
	down                          atomic.Bool
}

func (s *watchedStore) Open(ctx context.Context, name string) (objectstore.Object, error) {
	object, err := s.Store.Open(ctx, name)
	if err != nil {
		return nil, err
	}
	s.opens.Add(1)
	s.open.Add(1)
	return watchedObject{object, s}, nil
}

type watchedObject struct {
	objectstore.Object
	store *watchedStore
}

func (o watchedObject) ReadAt(ctx context.Context, p []byte, offset int64) error {
	if o.store.down.Load() {
		return objectstore.ErrUnavailable
	}
	o.store.reads.Add(1)
	o.store.bytesRead.Add(int64(len(p)))
	return o.Object.ReadAt(ctx, p, offset)
}

func (o watchedObject) Close() error {
	o.store.open.Add(-1)
	return o.Object.Close()
}

type fixture struct {
	*Library
	t      testing.TB
	store  *watchedStore
	lastID partition.SegmentID
}

func newFixture(t testing.TB, options Options) *fixture {
	store, err := objectstore.Open(t.Context(), t.TempDir(), objectstore.Options{})
	testutil.Must(t, err)
	return fixtureOn(t, store, options)
}

func fixtureOn(t testing.TB, store objectstore.Store, options Options) *fixture {
	f := &fixture{t: t, store: &watchedStore{Store: store}}
	f.Library = NewLibrary(f.store, options)
	t.Cleanup(func() {
		testutil.Must(t, errors.Join(f.Close(), store.Close()))
		if open := f.store.open.Load(); open != 0 {
			t.Errorf("%d objects are still open", open)
		}
	})
	return f
}

func (f *fixture) path(id partition.SegmentID) string {
	return filepath.Join(f.store.Location(), Name(id))
}

func (f *fixture) contents(id partition.SegmentID) []byte {
	data, err := os.ReadFile(f.path(id))
	testutil.Must(f.t, err)
	return data
}

// write stores pairs as a segment of one part.
func (f *fixture) write(pairs []pair) partition.Slice {
	f.t.Helper()
	f.lastID++
	writer := f.Create(f.t.Context(), f.lastID)
	testutil.Must(f.t, addAll(writer, pairs))
	writer.Cut()
	layers, _, err := writer.Finish()
	testutil.Must(f.t, err)
	return layers[0][0]
}

func addAll(writer *Writer, pairs []pair) error {
	var entry cell.Entry
	for _, p := range pairs {
		if err := entry.Parse([]byte(p.key), []byte(p.value)); err != nil {
			return err
		}
		if err := writer.Add(&entry); err != nil {
			return err
		}
	}
	return nil
}

func scan(ctx context.Context, segments partition.Segments, id partition.SegmentID, rows partition.Range) ([]pair, error) {
	iterator, err := segments.Iterate(ctx, id, rows)
	if err != nil {
		return nil, err
	}
	var pairs []pair
	for ok := iterator.SeekGE(nil); ok; ok = iterator.Next() {
		pairs = append(pairs, pair{string(iterator.Key()), string(iterator.Value())})
	}
	return pairs, errors.Join(iterator.Err(), iterator.Close())
}

func (f *fixture) expect(segments partition.Segments, id partition.SegmentID, rows partition.Range, want []pair) {
	f.t.Helper()
	got, err := scan(f.t.Context(), segments, id, rows)
	testutil.Must(f.t, err)
	if !slices.Equal(got, want) {
		f.t.Fatalf("segment %d in %v: got %d entries that differ from the %d written", id, rows, len(got), len(want))
	}
}

func rowName(n int) string { return fmt.Sprintf("row%07d", n) }

func valueAt(table cell.TableID, row, qualifier string, timestamp int64, value string) pair {
	column := cell.AppendColumn(cell.AppendRow(nil, table, row), 1, []byte(qualifier))
	return pair{string(cell.AppendTimestamp(column, timestamp)), value}
}

func rowTombstone(table cell.TableID, row string) pair {
	return pair{key: string(cell.AppendRow(nil, table, row))}
}

// noise returns bytes that do not compress.
func noise(random *rand.Rand, size int) string {
	data := make([]byte, size+8)
	for i := 0; i < size; i += 8 {
		binary.LittleEndian.PutUint64(data[i:], random.Uint64())
	}
	return string(data[:size])
}

// evenRows returns count rows of one value each, numbered 0, 2, 4 and so on.
func evenRows(random *rand.Rand, count, valueSize int) []pair {
	pairs := make([]pair, count)
	for i := range pairs {
		pairs[i] = valueAt(testTable, rowName(2*i), "q", 1, noise(random, valueSize))
	}
	return pairs
}

// search returns the index of the first pair at or after key.
func search(pairs []pair, key []byte) int {
	at, _ := slices.BinarySearchFunc(pairs, string(key), func(p pair, key string) int { return cmp.Compare(p.key, key) })
	return at
}

func within(pairs []pair, rows partition.Range) []pair {
	lower, upper := rows.Bounds()
	first := search(pairs, lower)
	return pairs[first:max(first, search(pairs, upper))]
}
