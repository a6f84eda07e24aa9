package filter

import (
	"bytes"
	"cmp"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/partition"
)

// distance classes the skips, shortest first.
type distance uint8

const (
	toNextCell distance = iota
	toTimestamp
	toNextColumn
	toColumn
	toNextRow
	// beyondAny is farther than any skip. A stage with this tolerance must see every cell.
	beyondAny
)

// skip is a stage's promise that it will emit nothing between the current cell and a later place in
// the row, and that nothing it is given on the way matters once it is there.
type skip struct {
	distance  distance
	family    cell.FamilyID
	qualifier []byte
	timestamp int64
}

var (
	nextCell   = &skip{distance: toNextCell}
	nextColumn = &skip{distance: toNextColumn}
	nextRow    = &skip{distance: toNextRow}
)

func (s *skip) fartherThan(other *skip) bool {
	switch {
	case s.distance != other.distance:
		return s.distance > other.distance
	case s.distance == toTimestamp:
		return s.timestamp < other.timestamp
	case s.distance == toColumn:
		return cmp.Or(cmp.Compare(s.family, other.family), bytes.Compare(s.qualifier, other.qualifier)) > 0
	default:
		return false
	}
}

func (s *skip) move(cursor *partition.Cursor) {
	switch s.distance {
	case toTimestamp:
		cursor.SeekTimestamp(s.timestamp)
	case toNextColumn:
		cursor.SkipColumn()
	case toColumn:
		cursor.SeekColumn(s.family, s.qualifier)
	case toNextRow:
		cursor.SkipRow()
	}
}

// tolerance returns the shortest skip that all of stages can bear.
func tolerance(stages ...stage) distance {
	var shortest distance
	for _, s := range stages {
		shortest = max(shortest, s.bears())
	}
	return shortest
}
