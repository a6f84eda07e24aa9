// Package readtest holds what the tests of the read path share: a partition in memory, and a strict
// reader of ReadRows responses.
package readtest

import (
	"bytes"
	"context"
	"slices"
	"sort"
	"sync/atomic"
	"time"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

// The families of Table, and one that it has dropped.
const (
	F       cell.FamilyID = 1
	Dropped cell.FamilyID = 2
	G       cell.FamilyID = 3
	H       cell.FamilyID = 4
)

// Table is the table that a Store holds.
var Table = &metadata.Table{
	ID: 7, Name: "projects/p/instances/i/tables/t", LastFamily: H,
	Families: []metadata.Family{{ID: F, Name: "f"}, {ID: G, Name: "g"}, {ID: H, Name: "h"}},
}

// Store is stored entries in the order they were written. It must not change while it is read.
type Store struct {
	// Moves counts the steps and seeks of all its cursors, and Pins its open snapshots.
	Moves, Pins atomic.Int64
	// Fail, if set, is asked before each move whether the move fails.
	Fail func() error

	entries []entry
	sorted  bool
}

type entry struct {
	key, value []byte
	rank       uint64
}

func rowKey(row string) []byte { return cell.AppendRow(nil, Table.ID, row) }

func (s *Store) add(key, value []byte) {
	s.entries, s.sorted = append(s.entries, entry{key, value, uint64(len(s.entries) + 1)}), false
}

// Set writes a value.
func (s *Store) Set(row string, family cell.FamilyID, qualifier string, timestamp int64, value string) {
	s.add(cell.AppendTimestamp(cell.AppendColumn(rowKey(row), family, []byte(qualifier)), timestamp), []byte(value))
}

// DeleteColumn deletes timestamps from oldest to newest, both included.
func (s *Store) DeleteColumn(row string, family cell.FamilyID, qualifier string, oldest, newest int64) {
	s.add(cell.AppendColumnTombstone(cell.AppendColumn(rowKey(row), family, []byte(qualifier)), oldest, newest), nil)
}

// DeleteFamily deletes a row's cells in one family.
func (s *Store) DeleteFamily(row string, family cell.FamilyID) {
	s.add(cell.AppendFamily(rowKey(row), family), nil)
}

// DeleteRow deletes a row's cells.
func (s *Store) DeleteRow(row string) { s.add(rowKey(row), nil) }

// Snapshot returns a partitionscan.Snapshot of rows. The first call after a write must not race with another.
func (s *Store) Snapshot(rows partition.Range) *Snapshot {
	if !s.sorted {
		slices.SortFunc(s.entries, func(a, b entry) int {
			if order := bytes.Compare(a.key, b.key); order != 0 {
				return order
			}
			return int(b.rank) - int(a.rank)
		})
		s.sorted = true
	}
	s.Pins.Add(1)
	return &Snapshot{store: s, rows: rows}
}

// Snapshot is a range of a Store.
type Snapshot struct {
	store  *Store
	rows   partition.Range
	cursor *partition.Cursor
}

// Range returns the snapshot's rows.
func (s *Snapshot) Range() partition.Range { return s.rows }

// Fresh returns the zero time, as an owner does.
func (s *Snapshot) Fresh() time.Time { return time.Time{} }

// Close gives up the snapshot's pin, and closes its last cursor.
func (s *Snapshot) Close() error {
	s.store.Pins.Add(-1)
	if s.cursor == nil {
		return nil
	}
	return s.cursor.Close()
}

// Cursor reads rows. Cursors in memory hold nothing, so it only forgets the one before.
func (s *Snapshot) Cursor(_ context.Context, rows partition.Range, reversed bool) *partition.Cursor {
	lower, upper := rows.Bounds()
	all := s.store.entries
	s.cursor = partition.NewCursor([]partition.Source{&source{store: s.store, entries: all[search(all, lower):search(all, upper)]}}, rows, reversed)
	return s.cursor
}

func search(entries []entry, key []byte) int {
	return sort.Search(len(entries), func(i int) bool { return bytes.Compare(entries[i].key, key) >= 0 })
}

type source struct {
	store   *Store
	entries []entry
	at      int
	err     error
	closed  bool
}

func (s *source) moveTo(at int) bool {
	if s.closed {
		panic("a closed source was moved")
	}
	s.store.Moves.Add(1)
	if s.store.Fail != nil && s.err == nil {
		s.err = s.store.Fail()
	}
	s.at = at
	return s.err == nil && at >= 0 && at < len(s.entries)
}

func (s *source) SeekGE(key []byte) bool { return s.moveTo(search(s.entries, key)) }
func (s *source) SeekLT(key []byte) bool { return s.moveTo(search(s.entries, key) - 1) }
func (s *source) Next() bool             { return s.moveTo(s.at + 1) }
func (s *source) Key() []byte            { return s.entries[s.at].key }
func (s *source) Value() []byte          { return s.entries[s.at].value }
func (s *source) Rank() uint64           { return s.entries[s.at].rank }
func (s *source) Err() error             { return s.err }

func (s *source) Close() error {
	s.closed = true
	return nil
}
