package partition_test

import (
	"bytes"
	"cmp"
	"errors"
	"math"
	"math/rand/v2"
	"slices"
	"sort"
	"strconv"
	"strings"
	"testing"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/internal/storage/objectstore"
	"github.com/spillway-db/spillway/internal/storage/segment"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/partition"
)

var (
	families   = []cell.FamilyID{cell.SystemFamily, 1, 2, math.MaxUint32}
	qualifiers = []string{"", "\x00", "\x00\xff", "\xff"}
	timestamps = []int64{0, 1, 2, 3, 4, 5, 6, math.MaxInt64}
)

// modelCell is a live value.
type modelCell struct {
	row       string
	family    cell.FamilyID
	qualifier string
	timestamp int64
	value     string
}

func (c modelCell) compareColumn(family cell.FamilyID, qualifier string) int {
	return cmp.Or(cmp.Compare(c.family, family), cmp.Compare(c.qualifier, qualifier))
}

// world is one history of writes, kept twice: as a plain list of the cells that are left, and as a
// journal over layers of real segments.
type world struct {
	t       *testing.T
	random  *rand.Rand
	library *segment.Library
	lastID  partition.SegmentID

	cells   []modelCell
	journal []logged
	view    partition.View
	// readAs is the table that the view belongs to, which is another once it has been lent.
	readAs cell.TableID
}

type logged struct {
	key, value []byte
	rank       uint64
}

func newWorld(t *testing.T, random *rand.Rand) *world {
	store, err := objectstore.Open(t.Context(), t.TempDir(), objectstore.Options{})
	testutil.Must(t, err)
	w := &world{t: t, readAs: table, random: random, library: segment.NewLibrary(store, segment.Options{BlockCacheBytes: 8 << 20})}
	t.Cleanup(func() { testutil.Must(t, errors.Join(w.library.Close(), store.Close())) })
	for range 1 + random.IntN(4) {
		w.write()
		w.view, w.journal = w.view.Prepend(w.store(w.journalSources, true)), nil
	}
	if random.IntN(4) > 0 {
		w.write()
	}
	return w
}

// write makes a run of changes: a few or many, to some of the rows, so that layers differ in shape.
func (w *world) write() {
	rows := edges[1:]
	if w.random.IntN(2) == 0 {
		rows = []string{pick(w.random, rows...), pick(w.random, rows...)}
	}
	for range pick(w.random, 3, 40, 300) {
		w.change(pick(w.random, rows...))
	}
	slices.SortFunc(w.journal, func(a, b logged) int { return cmp.Or(bytes.Compare(a.key, b.key), cmp.Compare(b.rank, a.rank)) })
}

func (w *world) change(row string) {
	at := modelCell{row, pick(w.random, families...), pick(w.random, qualifiers...), pick(w.random, timestamps...), ""}
	key := cell.AppendRow(nil, table, row)
	column := cell.AppendColumn(slices.Clone(key), at.family, []byte(at.qualifier))
	remove := func(dead func(modelCell) bool) {
		w.cells = slices.DeleteFunc(w.cells, func(c modelCell) bool { return c.row == row && dead(c) })
	}
	removeVersions := func(oldest, newest int64) {
		remove(func(c modelCell) bool {
			return c.compareColumn(at.family, at.qualifier) == 0 && oldest <= c.timestamp && c.timestamp <= newest
		})
	}
	switch roll := w.random.IntN(100); {
	case roll < 2:
		remove(func(c modelCell) bool { return c.family != cell.SystemFamily })
	case roll < 7:
		key = cell.AppendFamily(key, at.family)
		remove(func(c modelCell) bool { return c.family == at.family })
	case roll < 27:
		other := pick(w.random, timestamps...)
		key = cell.AppendColumnTombstone(column, min(at.timestamp, other), max(at.timestamp, other))
		removeVersions(min(at.timestamp, other), max(at.timestamp, other))
	default:
		key, at.value = cell.AppendTimestamp(column, at.timestamp), strings.Repeat(strconv.Itoa(w.random.Int()), pick(w.random, 0, 1, 1, 30))
		removeVersions(at.timestamp, at.timestamp)
		w.cells = append(w.cells, at)
	}
	w.journal = append(w.journal, logged{key, []byte(at.value), 1000 + uint64(len(w.journal))})
}

// store builds a layer from sources, as several slices of one or more segments.
func (w *world) store(sources func(partition.Range) []partition.Source, keepTombstones bool) (layer partition.Layer) {
	for pieces := range slices.Chunk(randomPieces(w.random), 3) {
		w.lastID++
		writer := w.library.Create(w.t.Context(), w.lastID)
		for _, rows := range pieces {
			cursor := partition.NewCursor(sources(rows), rows, false)
			for entry := cursor.Next(); entry != nil; entry = cursor.Next() {
				if entry.Kind == cell.Value || (keepTombstones && entry.Kind != cell.Hidden) {
					testutil.Must(w.t, writer.Add(entry))
				}
			}
			testutil.Must(w.t, errors.Join(cursor.Err(), cursor.Close()))
			writer.Cut()
		}
		parts, _, err := writer.Finish()
		testutil.Must(w.t, err)
		layer = append(layer, slices.Concat(parts...)...)
	}
	return layer
}

func (w *world) journalSources(rows partition.Range) []partition.Source {
	lower, upper := rows.Bounds()
	all := &journalSource{entries: w.journal}
	start := all.search(lower)
	return []partition.Source{&journalSource{entries: w.journal[start:max(start, all.search(upper))]}}
}

// expected returns the live cells of rows in a cursor's order.
func (w *world) expected(rows partition.Range, reversed bool) []modelCell {
	cells := slices.DeleteFunc(slices.Clone(w.cells), func(c modelCell) bool { return !rows.Contains(c.row) })
	slices.SortFunc(cells, func(a, b modelCell) int {
		return cmp.Or(compareRows(a.row, b.row, reversed), a.compareColumn(b.family, b.qualifier), cmp.Compare(b.timestamp, a.timestamp))
	})
	return cells
}

func compareRows(a, b string, reversed bool) int {
	if reversed {
		a, b = b, a
	}
	return cmp.Compare(a, b)
}

// journalSource holds every change, with a rank of its own.
type journalSource struct {
	entries []logged
	at      int
}

func (s *journalSource) search(key []byte) int {
	return sort.Search(len(s.entries), func(i int) bool { return bytes.Compare(s.entries[i].key, key) >= 0 })
}

func (s *journalSource) move(to int) bool {
	s.at = to
	return to >= 0 && to < len(s.entries)
}

func (s *journalSource) SeekGE(key []byte) bool { return s.move(s.search(key)) }
func (s *journalSource) SeekLT(key []byte) bool { return s.move(s.search(key) - 1) }
func (s *journalSource) Next() bool             { return s.move(s.at + 1) }
func (s *journalSource) Key() []byte            { return s.entries[s.at].key }
func (s *journalSource) Value() []byte          { return s.entries[s.at].value }
func (s *journalSource) Rank() uint64           { return s.entries[s.at].rank }
func (s *journalSource) Err() error             { return nil }
func (s *journalSource) Close() error           { return nil }
