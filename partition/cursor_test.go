package partition_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/partition"
)

// reading steps a cursor and the model together.
type reading struct {
	*partition.Cursor
	random   *rand.Rand
	reversed bool
	// all is the live cells in order, and left those that the cursor has yet to return.
	all, left []modelCell
	history   []string
}

// read checks one read against the model, making up to jumps skips and seeks on the way. It returns
// the cursor's own failure, before which every cell must have been right.
func (w *world) read(segments partition.Segments, random *rand.Rand, jumps int) error {
	rows := pick(random, wholeTable, wholeTable,
		partition.Row(table, pick(random, edges...)),
		partition.Range{Table: table, Start: pick(random, edges...), End: pick(random, edges...)})
	rows.Table = w.readAs
	r := reading{random: random, reversed: random.IntN(2) == 0}
	r.all = w.expected(rows, r.reversed)
	r.left = r.all
	r.Cursor = partition.NewCursor(append(w.view.Sources(w.t.Context(), segments, rows), w.journalSources(rows)...), rows, r.reversed)
	for {
		if jumps > 0 && random.IntN(40) == 0 {
			jumps--
			r.seekRow(pick(random, edges...))
		}
		entry := r.Next()
		if entry == nil && jumps > 0 && random.IntN(2) == 0 && (r.Err() != nil || len(r.left) == 0) {
			jumps--
			r.seekRow(pick(random, edges...))
			continue
		}
		if entry == nil {
			break
		}
		at := modelCell{string(entry.Row), entry.Family, string(entry.Qualifier), entry.Timestamp, string(entry.Value)}
		if entry.Kind == cell.Value {
			if len(r.left) == 0 || at != r.left[0] {
				w.t.Fatalf("%v, reversed %v, after %q: got %#v, want %#v", rows, r.reversed, r.history, at, r.left[:min(1, len(r.left))])
			}
			r.left = r.left[1:]
		}
		if jumps > 0 && random.IntN(3) == 0 {
			jumps--
			r.jump(at, entry.Kind == cell.Value)
		}
	}
	if r.Err() == nil && len(r.left) > 0 {
		w.t.Fatalf("%v, reversed %v, after %q: ended before %#v", rows, r.reversed, r.history, r.left[0])
	}
	return errors.Join(r.Err(), r.Close())
}

func (r *reading) seekRow(row string) {
	r.SeekRow(row)
	r.restartAt(row)
}

func (r *reading) restartAt(row string) {
	r.history = append(r.history, "restart at "+row)
	for r.left = r.all; len(r.left) > 0 && compareRows(r.left[0].row, row, r.reversed) < 0; {
		r.left = r.left[1:]
	}
}

// jump makes one skip from the entry at, which may be a tombstone or hidden.
func (r *reading) jump(at modelCell, isValue bool) {
	family, qualifier, timestamp := pick(r.random, families...), pick(r.random, qualifiers...), pick(r.random, timestamps...)
	inColumn := func(c modelCell) bool { return c.compareColumn(at.family, at.qualifier) == 0 }
	var skipped func(modelCell) bool
	move := pick(r.random, "row", "family", "rewind", "to column", "to column", "column", "to timestamp")
	switch {
	case move == "rewind":
		r.SeekRow(at.row)
		r.restartAt(at.row)
		return
	case move == "row":
		r.SkipRow()
		skipped = func(modelCell) bool { return true }
	case move == "family":
		r.SkipFamily()
		skipped = func(c modelCell) bool { return c.family == at.family }
	case move == "column" && isValue:
		r.SkipColumn()
		skipped = inColumn
	case move == "to timestamp" && isValue:
		r.SeekTimestamp(timestamp)
		skipped = func(c modelCell) bool { return inColumn(c) && c.timestamp > timestamp }
	default:
		r.SeekColumn(family, []byte(qualifier))
		skipped = func(c modelCell) bool { return c.compareColumn(family, qualifier) < 0 }
	}
	r.history = append(r.history, fmt.Sprint(move, " ", family, " ", qualifier, " ", timestamp))
	for len(r.left) > 0 && r.left[0].row == at.row && skipped(r.left[0]) {
		r.left = r.left[1:]
	}
}

func (w *world) check(reads int) {
	testutil.Must(w.t, w.view.Validate(partition.Range{Table: w.readAs}))
	for range reads {
		testutil.Must(w.t, w.read(w.library, w.random, pick(w.random, 0, 5, 50)))
	}
}

func TestCursorAgreesWithModel(t *testing.T) {
	random := testutil.Rand(t)
	for range 25 {
		newWorld(t, random).check(150)
	}
}

func TestLentViewReadsAsItsNewTable(t *testing.T) {
	random := testutil.Rand(t)
	for range 4 {
		w := newWorld(t, random)
		w.view, w.journal = w.view.Prepend(w.store(w.journalSources, true)), nil
		for _, w.readAs = range []cell.TableID{table + 300, table + 1, table} {
			w.view = w.view.Lend(w.readAs)
			w.check(40)
		}
	}
}

func TestMergesSplitsAndJoinsChangeNoAnswer(t *testing.T) {
	random := testutil.Rand(t)
	for range 12 {
		w := newWorld(t, random)
		for len(w.view) > 1 {
			w.splitAndJoin()
			w.check(20)
			w.merge()
			w.check(20)
		}
	}
}

// merge rebuilds some adjacent layers as one, keeping their tombstones if anything lies beneath.
func (w *world) merge() {
	start := w.random.IntN(len(w.view))
	end := start + 1 + w.random.IntN(len(w.view)-start)
	inputs := w.view[start:end]
	output := w.store(func(rows partition.Range) []partition.Source {
		return inputs.Sources(w.t.Context(), w.library.Background(), rows)
	}, inputs.Overlaps(w.view[end:]))
	var replaced bool
	if w.view, replaced = w.view.Replace(inputs, output); !replaced {
		w.t.Fatal("the view lost its layers")
	}
}

// splitAndJoin merges within each piece, so that segments keep dead cells just beyond their clips.
func (w *world) splitAndJoin() {
	whole, joined := w.view, partition.View{}
	for _, piece := range randomPieces(w.random) {
		w.view = whole.Clip(func(slice partition.Slice, kept partition.Range) partition.Stats {
			stats, err := w.library.Measure(w.t.Context(), slice, kept)
			testutil.Must(w.t, err)
			return stats
		}, piece)
		if len(w.view) > 0 && w.random.IntN(3) == 0 {
			w.merge()
		}
		joined = joined.Join(w.view)
	}
	w.view = joined
}

var errInjected = errors.New("injected")

// faultySegments fails one call, whichever kind it is, and counts the iterators left open.
type faultySegments struct {
	partition.Segments
	callsLeft, open int
}

func (s *faultySegments) fail() error {
	if s.callsLeft--; s.callsLeft == -1 {
		return errInjected
	}
	return nil
}

func (s *faultySegments) Iterate(ctx context.Context, id partition.SegmentID, rows partition.Range) (cell.Iterator, error) {
	if err := s.fail(); err != nil {
		return nil, err
	}
	iterator, err := s.Segments.Iterate(ctx, id, rows)
	s.open++
	return &faultyIterator{Iterator: iterator, segments: s}, err
}

// faultyIterator forgets its failure at the next move, so the cursor must be the one to remember.
type faultyIterator struct {
	cell.Iterator
	segments *faultySegments
	err      error
}

func (i *faultyIterator) works() bool {
	i.err = i.segments.fail()
	return i.err == nil
}

func (i *faultyIterator) SeekGE(key []byte) bool { return i.works() && i.Iterator.SeekGE(key) }
func (i *faultyIterator) SeekLT(key []byte) bool { return i.works() && i.Iterator.SeekLT(key) }
func (i *faultyIterator) Next() bool             { return i.works() && i.Iterator.Next() }
func (i *faultyIterator) Err() error             { return i.err }

func (i *faultyIterator) Value() []byte {
	if !i.works() {
		return nil
	}
	return slices.Clone(i.Iterator.Value())
}

func (i *faultyIterator) Close() error {
	i.segments.open--
	return errors.Join(i.segments.fail(), i.Iterator.Close())
}

func TestNoFailureIsSwallowed(t *testing.T) {
	random := testutil.Rand(t)
	for range 5 {
		w := newWorld(t, random)
		for range 4 {
			// The same read is made again and again, failing at each early call and at a sample of the rest.
			seed := random.Uint64()
			for call := 0; ; call += 1 + call/40 {
				segments := &faultySegments{Segments: w.library, callsLeft: call}
				err := w.read(segments, rand.New(rand.NewPCG(seed, 0)), 20)
				failed := segments.callsLeft < 0
				if errors.Is(err, errInjected) != failed || segments.open != 0 {
					t.Fatalf("failing call %d gave %v, and left %d iterators open", call, err, segments.open)
				}
				if !failed {
					testutil.Must(t, err)
					break
				}
			}
		}
	}
}

func TestMalformedKeyStopsTheCursor(t *testing.T) {
	for _, reversed := range []bool{false, true} {
		source := &journalSource{entries: []logged{{key: append(cell.AppendTable(nil, table), "no end"...), rank: 1}}}
		cursor := partition.NewCursor([]partition.Source{source}, wholeTable, reversed)
		if entry := cursor.Next(); entry != nil || !errors.Is(cursor.Err(), cell.ErrMalformedKey) {
			t.Errorf("reversed %v: got %v, %v", reversed, entry, cursor.Err())
		}
		testutil.Must(t, cursor.Close())
	}
}
