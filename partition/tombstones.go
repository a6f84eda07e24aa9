package partition

import "github.com/spillway-db/spillway/internal/base/cell"

// tombstones remembers the deletes that apply to the entry being read. Ranks start at one, so zero
// means none.
type tombstones struct {
	rowRank, familyRank uint64
	// waiting holds the column's tombstones, newest end first, until the descending timestamps of
	// its values reach them; active holds them until those timestamps have passed.
	waiting, active []columnTombstone
	reached         int
}

type columnTombstone struct {
	oldest, newest int64
	rank           uint64
}

// hides reports whether something newer overwrote or deleted entry, and notes entry if it is a
// tombstone that still counts. It must see a row's entries in key order.
func (t *tombstones) hides(entry *cell.Entry, rank uint64) bool {
	if entry.Scope == cell.SameKey {
		return true
	}
	t.enter(entry.Scope)
	if rank < t.familyRank || (rank < t.rowRank && entry.Family != cell.SystemFamily) {
		return true
	}
	switch entry.Kind {
	case cell.RowTombstone:
		t.rowRank = rank
	case cell.FamilyTombstone:
		t.familyRank = rank
	case cell.ColumnTombstone:
		t.waiting = append(t.waiting, columnTombstone{entry.Oldest, entry.Timestamp, rank})
	default:
		return len(t.waiting) > 0 && rank < t.columnRank(entry.Timestamp)
	}
	return false
}

func (t *tombstones) enter(scope cell.Scope) {
	if scope >= cell.NewColumn {
		t.waiting, t.active, t.reached = t.waiting[:0], t.active[:0], 0
	}
	if scope >= cell.NewFamily {
		t.familyRank = 0
	}
	if scope == cell.NewRow {
		t.rowRank = 0
	}
}

// columnRank returns the highest rank among the column's tombstones that cover timestamp.
func (t *tombstones) columnRank(timestamp int64) uint64 {
	for ; t.reached < len(t.waiting) && t.waiting[t.reached].newest >= timestamp; t.reached++ {
		t.active = append(t.active, t.waiting[t.reached])
	}
	var rank uint64
	covering := t.active[:0]
	for _, tombstone := range t.active {
		if tombstone.oldest <= timestamp {
			covering = append(covering, tombstone)
			rank = max(rank, tombstone.rank)
		}
	}
	t.active = covering
	return rank
}
