package readtest

import (
	"errors"
	"fmt"
	"strings"

	"cloud.google.com/go/bigtable/apiv2/bigtablepb"
)

// Cell is a cell as a client sees it.
type Cell struct {
	Row, Family, Qualifier string
	Timestamp              int64
	Value, Label           string
}

// Reader puts responses back together, and refuses whatever any official client would, apart from a
// response that ends inside a row.
type Reader struct {
	Reversed bool
	// Cells holds the cells of the committed rows.
	Cells []Cell
	// Rows, Resets, Heartbeats and Cursors count what has been read. A heartbeat may carry a cursor.
	Rows, Resets, Heartbeats, Cursors int
	// Last is the last row key or cursor.
	Last string

	open []Cell
	// value collects the newest open cell's pieces, until it has size bytes.
	value []byte
	size  int
}

// Open reports whether the last response ended inside a row.
func (r *Reader) Open() bool { return len(r.open) > 0 }

// Read takes the next response.
func (r *Reader) Read(response *bigtablepb.ReadRowsResponse) error {
	if len(response.GetChunks()) == 0 && response.GetRequestStats() == nil {
		r.Heartbeats++
	}
	if key := response.GetLastScannedRowKey(); len(key) > 0 {
		if r.Open() || len(response.GetChunks()) > 0 {
			return errors.New("a cursor came inside a row, or beside chunks")
		}
		r.Cursors++
		return r.advance(string(key))
	}
	for _, chunk := range response.GetChunks() {
		if err := r.readChunk(chunk); err != nil {
			return err
		}
	}
	return nil
}

func (r *Reader) advance(row string) error {
	if r.Last != "" && (row == r.Last || (row < r.Last) != r.Reversed) {
		return fmt.Errorf("row %q came after %q", row, r.Last)
	}
	r.Last = row
	return nil
}

func (r *Reader) readChunk(chunk *bigtablepb.ReadRowsResponse_CellChunk) error {
	keyed := chunk.RowKey != nil || chunk.FamilyName != nil || chunk.Qualifier != nil || chunk.TimestampMicros != 0 || chunk.Labels != nil
	switch {
	case chunk.GetResetRow() && (!r.Open() || keyed || len(chunk.Value) > 0):
		return errors.New("a reset came between rows, or not alone")
	case chunk.GetResetRow():
		r.open, r.size = nil, 0
		r.Resets++
		return nil
	case r.size > 0 && keyed:
		return errors.New("a key came inside a value")
	case r.size == 0:
		if err := r.startCell(chunk); err != nil {
			return err
		}
	}
	r.value = append(r.value, chunk.Value...)
	if chunk.ValueSize > 0 {
		if int(chunk.ValueSize) != r.size || len(chunk.Value) == 0 || chunk.GetCommitRow() {
			return errors.New("a piece of a value is empty, changes its size or commits")
		}
		return nil
	}
	if r.size > 0 && len(r.value) != r.size {
		return fmt.Errorf("a value of %d bytes was announced as %d", len(r.value), r.size)
	}
	r.open[len(r.open)-1].Value, r.size = string(r.value), 0
	if !chunk.GetCommitRow() {
		return nil
	}
	row := r.open[0].Row
	r.Cells, r.open = append(r.Cells, r.open...), nil
	r.Rows++
	return r.advance(row)
}

func (r *Reader) startCell(chunk *bigtablepb.ReadRowsResponse_CellChunk) error {
	var next Cell
	switch {
	case r.Open() && (chunk.RowKey != nil || (chunk.FamilyName != nil && chunk.Qualifier == nil)):
		return errors.New("a row key came inside a row, or a family without a qualifier")
	case r.Open():
		next = r.open[len(r.open)-1]
	case len(chunk.RowKey) == 0 || chunk.FamilyName == nil || chunk.Qualifier == nil:
		return errors.New("a row began without its key, family or qualifier")
	default:
		next.Row = string(chunk.RowKey)
	}
	if chunk.FamilyName != nil {
		next.Family = chunk.FamilyName.Value
	}
	if chunk.Qualifier != nil {
		next.Qualifier = string(chunk.Qualifier.Value)
	}
	next.Timestamp, next.Label = chunk.TimestampMicros, strings.Join(chunk.Labels, ",")
	r.open, r.value, r.size = append(r.open, next), r.value[:0], int(chunk.ValueSize)
	return nil
}
