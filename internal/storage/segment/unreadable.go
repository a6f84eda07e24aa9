package segment

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/internal/storage/sstable"
	"github.com/spillway-db/spillway/partition"
)

// IsDamage reports whether err says that a segment is damaged or missing, which no retry will cure.
func IsDamage(err error) bool { return errors.Is(err, ErrDamaged) || errors.Is(err, ErrMissing) }

// unreadable is damage that stopped a read, with the rows of that read which it costs. A partition.Cursor
// uses its methods to read up to those rows, and past them if they have all been deleted.
type unreadable struct {
	error
	library *Library
	segment partition.SegmentID
	hole    hole
	rows    partition.Range
}

// locate adds the rows to an error that means damage.
func (l *Library) locate(err error, id partition.SegmentID, h hole, read partition.Range) error {
	if rows, overlaps := h.in(read); overlaps && IsDamage(err) {
		return &unreadable{error: err, library: l, segment: id, hole: h, rows: rows}
	}
	return err
}

func (u *unreadable) Error() string {
	rows := "the rows " + u.rows.String()
	if u.rows.IsRow() {
		rows = fmt.Sprintf("the row %+q", u.rows.Start)
	}
	return fmt.Sprintf("%v; %s cannot be read until a good copy of %s is put back in the segment store, or 'spillway repair' is run on the table",
		u.error, rows, Name(u.segment))
}

func (u *unreadable) Unwrap() error { return u.error }

// Unreadable returns the rows, as the segment knows them.
func (u *unreadable) Unreadable() partition.Range { return u.rows }

// Superseded reports whether every row of the damaged blocks is among those that deleted returns for a
// range, and if so the rows that a read may pass over.
//
// The blocks' keys are unknown, so it goes by two things that the segment records elsewhere. The deleted
// rows that pass the filter must be exactly as many as the marks count, and with the readable rows they
// must make up the whole filter. The first alone would let a false positive stand in for a live row.
func (u *unreadable) Superseded(ctx context.Context, deleted func(partition.Range) []string) (rows partition.Range, all bool) {
	if !u.hole.filtered() || len(deleted(u.rows)) == 0 {
		return rows, false
	}
	err := u.library.with(ctx, u.segment, func(f *file) error {
		lower, upper := u.hole.bounds()
		gaps, err := f.cells.Gaps(ctx, lower, upper)
		if err != nil || slices.ContainsFunc(gaps, func(gap sstable.Gap) bool { return gap.Page }) {
			return err
		}
		var known [][]byte
		for _, h := range holesOf(gaps) {
			within, _ := h.in(partition.Range{Table: u.rows.Table})
			var found [][]byte
			for _, row := range deleted(within) {
				if prefix := cell.AppendRow(nil, within.Table, row); h.mayHold(prefix) {
					found = append(found, prefix)
				}
			}
			if count, err := f.rowsIn(ctx, h); err != nil || count != int64(len(found)) {
				return err
			}
			if known = append(known, found...); within.Covers(u.rows) {
				rows = within
			}
		}
		// A row that is partly readable explains its own share of the filter, so it must be seen to be deleted.
		from, to := rows.Bounds()
		live := false
		all, err = f.cells.Explains(ctx, lower, upper, known, func(key []byte) []byte {
			row := key[:max(cell.RowPrefixLen(key), 0)]
			if bytes.Compare(row, from) >= 0 && bytes.Compare(row, to) < 0 {
				_, gone := slices.BinarySearchFunc(known, row, bytes.Compare)
				live = live || !gone
			}
			return row
		})
		all = all && !live
		return err
	})
	// Whatever stands in the way of the proof, the read reports the damage that it met.
	return rows, all && err == nil && rows.Covers(u.rows)
}
