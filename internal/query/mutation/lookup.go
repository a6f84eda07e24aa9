package mutation

import (
	"bytes"
	"cmp"
	"strings"

	"github.com/spillway-db/spillway/internal/base/cell"
)

// column names a column of the row being written.
type column struct {
	family    cell.FamilyID
	qualifier string
}

func compareColumns(a, b column) int {
	return cmp.Or(cmp.Compare(a.family, b.family), strings.Compare(a.qualifier, b.qualifier))
}

// stored returns a column's newest value at or before timestamp, or nil. It seeks, so its cost does
// not grow with the row. The entry is valid until the cursor is used again.
func (e *evaluation) stored(family cell.FamilyID, qualifier []byte, timestamp int64) (*cell.Entry, error) {
	e.cursor.SeekRow(e.row)
	for entry := e.cursor.Next(); entry != nil; entry = e.cursor.Next() {
		switch order := cmp.Or(cmp.Compare(entry.Family, family), bytes.Compare(entry.Qualifier, qualifier)); {
		case order < 0:
			e.cursor.SeekColumn(family, qualifier)
		case order > 0:
			return nil, nil
		case entry.Kind != cell.Value:
		case entry.Timestamp > timestamp:
			e.cursor.SeekTimestamp(timestamp)
		default:
			return entry, nil
		}
	}
	return nil, e.cursor.Err()
}
