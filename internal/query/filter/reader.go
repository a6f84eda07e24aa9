package filter

import (
	"errors"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

// Cell is one cell of a filter's output. Its slices are valid only during the call that gets it.
type Cell struct {
	Family    *metadata.Family
	Qualifier []byte
	// Column changes whenever the row or the column does, which saves comparing them.
	Column    uint64
	Timestamp int64
	Value     []byte
	Label     string
}

// Output receives the cells that pass a filter.
type Output interface {
	Cell(*Cell) error
}

// Reader takes rows from cursors and filters them. It hides cell.SystemFamily and the families that
// the table no longer has.
type Reader struct {
	// RowsSeen and CellsSeen count the live data that the filter was shown, once each.
	RowsSeen, CellsSeen int64

	filter *Filter
	meter  *Meter
	cursor *partition.Cursor
	// entry is the cursor's current entry, or nil after its last or a failure.
	entry *cell.Entry
	// rowEnded says that entry is not of row.
	rowEnded bool
	// columnEnded says that a column has ended since the last live cell.
	columnEnded bool

	row                   []byte
	cell                  Cell
	rowSerial, passSerial uint64

	states       []state
	copies, sunk []cellCopy
	upstream     chain
}

// Reader returns a reader that charges its work to meter. Start gives it a cursor.
func (f *Filter) Reader(meter *Meter) Reader {
	return Reader{filter: f, meter: meter, states: make([]state, f.slots)}
}

// Start moves on to a new cursor.
func (r *Reader) Start(cursor *partition.Cursor) {
	r.cursor = cursor
	r.advance()
}

// DropValue lets go of the current value, whose cursor has been closed. It may lie in far larger memory.
func (r *Reader) DropValue() {
	if r.cell.Value = nil; r.entry != nil {
		r.entry.Value = nil
	}
}

// NextRow reports whether there is another row, which may turn out to have no live cell. After true,
// ReadRow must come next. After false, Err tells the end from a failure.
func (r *Reader) NextRow() bool {
	if r.entry == nil || r.meter.err != nil {
		return false
	}
	r.row = append(r.row[:0], r.entry.Row...)
	r.rowSerial++
	return true
}

// Row returns the key of the current row, valid until NextRow.
func (r *Reader) Row() []byte { return r.row }

// Err returns the failure that stopped the reader, if one did.
func (r *Reader) Err() error { return r.meter.err }

// ReadRow gives out those of the current row's cells that pass. If it fails, they may not be all.
func (r *Reader) ReadRow(out Output) error {
	root, seenBefore := r.filter.root, r.CellsSeen
	if r.filter.conditions > 0 {
		r.decide(root)
	}
	for r.startPass(); r.nextCell(); {
		r.CellsSeen++
		then := nextCell
		if root == nil {
			r.emit(out, cellCopy{})
		} else {
			then = r.filterCell(root)
			r.copies = append(r.copies, r.sunk...)
			for _, c := range r.copies {
				r.emit(out, c)
			}
		}
		r.leaveCell(then)
	}
	if r.CellsSeen > seenBefore {
		r.RowsSeen++
	}
	return r.meter.err
}

// startPass begins a pass over the row, whose first entry is the current one.
func (r *Reader) startPass() {
	r.passSerial++
	r.rowEnded = r.entry == nil
}

// nextCell moves on until the current entry is a live cell, and reports whether the row has one.
func (r *Reader) nextCell() bool {
	for !r.rowEnded && r.meter.Spend(1+len(r.entry.Value)/bytesPerUnit) {
		entry := r.entry
		if entry.Kind != cell.Value {
			r.advance()
			continue
		}
		if r.cell.Family == nil || r.cell.Family.ID != entry.Family {
			r.cell.Family = r.filter.table.Family(entry.Family)
		}
		if r.cell.Family == nil {
			r.cursor.SkipFamily()
			r.advance()
			continue
		}
		if r.columnEnded {
			r.columnEnded = false
			r.cell.Column++
		}
		return true
	}
	return false
}

func (r *Reader) filterCell(s stage) *skip {
	r.copies, r.sunk = append(r.copies[:0], cellCopy{}), r.sunk[:0]
	then := s.apply(r, 0)
	r.meter.Spend(r.filter.stages / stagesPerUnit)
	return then
}

func (r *Reader) emit(out Output, c cellCopy) {
	if r.meter.err != nil {
		return
	}
	r.cell.Qualifier, r.cell.Timestamp, r.cell.Value, r.cell.Label = r.entry.Qualifier, r.entry.Timestamp, r.entry.Value, c.label
	if c.stripped {
		r.cell.Value = nil
	}
	r.meter.err = out.Cell(&r.cell)
}

func (r *Reader) leaveCell(then *skip) {
	if r.meter.err != nil {
		return
	}
	if then != nextCell {
		if !r.meter.Spend(seekCost) {
			return
		}
		then.move(r.cursor)
	}
	r.advance()
}

func (r *Reader) advance() {
	if r.entry = r.cursor.Next(); r.entry == nil {
		r.rowEnded = true
		r.meter.fail(r.cursor.Err())
		return
	}
	r.rowEnded = r.entry.Scope == cell.NewRow
	r.columnEnded = r.columnEnded || r.entry.Scope >= cell.NewColumn
}

var errMatched = errors.New("the filter emitted a cell")

type stopAtFirst struct{}

func (stopAtFirst) Cell(*Cell) error { return errMatched }

// Matches reports whether the filter emits any cell from the one row that cursor covers. It reads no
// further than it must, and leaves the cursor open.
func (f *Filter) Matches(cursor *partition.Cursor) (bool, error) {
	reader := f.Reader(&Meter{})
	if reader.Start(cursor); !reader.NextRow() {
		return false, reader.Err()
	}
	err := reader.ReadRow(stopAtFirst{})
	if errors.Is(err, errMatched) {
		return true, nil
	}
	return false, err
}
