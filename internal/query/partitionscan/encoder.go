package partitionscan

import (
	"context"

	"github.com/spillway-db/spillway/internal/base/grant"
	"github.com/spillway-db/spillway/internal/query/filter"
	"github.com/spillway-db/spillway/metadata"
)

const (
	// firstBatchBytes is where batches of whole rows start. They double from there, so that the first
	// rows come soon and a reader that stops early has cost little.
	firstBatchBytes = 64 << 10
	// minPieceBytes keeps a value moving under a size limit that leaves it no room.
	minPieceBytes = 64
)

// encoder turns cells into batches of at most limit bytes.
//
// It cuts between rows where it can, so a row comes in parts only if it is over the limit by itself
// or outlasts a heartbeat. A commit rides on a row's last chunk, so the newest chunk of an open row
// stays behind until another follows it.
type encoder struct {
	ctx           context.Context
	sink          Sink
	limit, target int

	// chunks[:whole] is whole rows and the rest is of the open row, whose newest chunk starts at newest.
	chunks        []byte
	whole, newest int
	head          []byte

	row      []byte
	rowCells int64
	// parted says that the first row in chunks began in an earlier batch.
	parted bool
	family *metadata.Family
	column uint64

	// next collects what the next batch will say.
	next Batch
}

// startRow must come before the row's cells. row must stay as it is until endRow.
func (e *encoder) startRow(row []byte) error {
	e.row = row
	if !e.parted && e.whole < e.target {
		return nil
	}
	e.target = min(2*e.target, e.limit)
	return e.send(e.whole)
}

// Cell adds a cell to the open row.
func (e *encoder) Cell(c *filter.Cell) error {
	if len(c.Value) > grant.LargeBytes {
		// One that lies in a journal has not been paid for yet. It outlives the snapshot while a send waits.
		if err := grant.From(e.ctx).Hold(grant.Value, len(c.Value)); err != nil {
			return err
		}
	}
	e.describe(c)
	size := len(e.head) + len(c.Value) + chunkOverhead
	for len(e.chunks) > 0 && len(e.chunks)+size > e.limit {
		if err := e.sendUpTo(len(e.chunks)); err != nil {
			return err
		}
	}
	value := c.Value
	for {
		room := max(e.limit-len(e.head)-chunkOverhead, minPieceBytes)
		if len(value) <= room {
			break
		}
		e.head = appendNumber(e.head, tagValueSize, int64(len(c.Value)))
		e.chunks = appendChunk(e.chunks, e.head, value[:room])
		if err := e.send(len(e.chunks)); err != nil {
			return err
		}
		e.head, value = e.head[:0], value[room:]
	}
	e.newest = len(e.chunks)
	e.chunks = appendChunk(e.chunks, e.head, value)
	return nil
}

// describe puts in head the fields that the cell does not inherit from the one before.
func (e *encoder) describe(c *filter.Cell) {
	head, first := e.head[:0], e.rowCells == 0
	if first {
		head = appendField(head, tagRowKey, e.row)
	}
	if first || c.Family != e.family {
		head = appendWrapped(head, tagFamily, c.Family.Name)
	}
	if first || c.Column != e.column {
		head = appendWrapped(head, tagQualifier, c.Qualifier)
	}
	if c.Timestamp != 0 {
		head = appendNumber(head, tagTimestamp, c.Timestamp)
	}
	if c.Label != "" {
		head = appendField(head, tagLabel, c.Label)
	}
	e.head, e.family, e.column = head, c.Family, c.Column
	e.rowCells++
}

// endRow commits the open row, and reports whether it had any cells.
func (e *encoder) endRow() bool {
	returned := e.rowCells > 0
	if returned {
		e.chunks = commitChunk(e.chunks, e.newest)
		e.whole, e.newest = len(e.chunks), len(e.chunks)
		e.next.Stats.RowsReturned++
		e.next.Stats.CellsReturned += e.rowCells
		e.rowCells = 0
	}
	e.next.Scanned, e.next.Skipped = append(e.next.Scanned[:0], e.row...), !returned
	return returned
}

// passOver notes that the scan has finished with a row that does not exist.
func (e *encoder) passOver(row string) {
	e.next.Scanned, e.next.Skipped = append(e.next.Scanned[:0], row...), true
}

// beat sends whatever can be sent, even if that is nothing.
func (e *encoder) beat() error { return e.sendUpTo(e.newest) }

// sendUpTo sends the whole rows or, if there are none, the open row's chunks before end.
func (e *encoder) sendUpTo(end int) error {
	if e.whole > 0 {
		end = e.whole
	}
	return e.send(end)
}

func (e *encoder) send(end int) error {
	e.parted = e.whole == 0 && (e.parted || end > 0)
	e.next.Chunks, e.next.Open = e.chunks[:end], e.parted
	err := e.sink.Send(&e.next)
	e.next = Batch{Scanned: e.next.Scanned[:0]}

	rest := e.chunks[end:]
	if cap(e.chunks) > 4*max(e.limit, firstBatchBytes) {
		// The limit has been lowered to save memory.
		e.chunks = nil
	}
	e.chunks = append(e.chunks[:0], rest...)
	e.whole, e.newest = 0, max(e.newest-end, 0)
	return err
}
