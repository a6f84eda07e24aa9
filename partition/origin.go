package partition

import (
	"bytes"
	"context"
	"slices"

	"github.com/spillway-db/spillway/internal/base/cell"
)

// Lend returns the view as one of another table, which is how a backup is restored without
// rewriting a segment. The segments' keys still carry the old table's id, so each slice notes it as
// its Origin. Merges write the new id, and so end the loan.
func (v View) Lend(table cell.TableID) View {
	lent := make(View, len(v))
	for i, layer := range v {
		lent[i] = slices.Clone(layer)
		for j := range layer {
			slice := &lent[i][j]
			slice.Origin, slice.Range.Table = slice.Stored().Table, table
		}
	}
	return lent
}

// Stored returns the slice's range as its segment knows it. Whatever looks into the segment must
// use this, and not Range.
func (s Slice) Stored() Range {
	stored := s.Range
	if s.Origin != 0 {
		stored.Table = s.Origin
	}
	return stored
}

// iterate opens the slice, with keys that name the table of its Range.
func (s Slice) iterate(ctx context.Context, segments Segments) (cell.Iterator, error) {
	iterator, err := segments.Iterate(ctx, s.Segment, s.Stored())
	if err != nil || s.Origin == 0 {
		return iterator, err
	}
	return &lentIterator{
		Iterator: iterator,
		table:    cell.AppendTable(nil, s.Range.Table),
		origin:   cell.AppendTable(nil, s.Origin),
		beyond:   cell.AppendTable(nil, s.Origin+1),
	}, nil
}

// lentIterator shows one table's stored keys as another's.
type lentIterator struct {
	cell.Iterator

	// These are key prefixes. beyond is the least key after all of origin's.
	table, origin, beyond []byte
	key, target           []byte
}

func (l *lentIterator) SeekGE(key []byte) bool { return l.rename(l.Iterator.SeekGE(l.stored(key))) }
func (l *lentIterator) SeekLT(key []byte) bool { return l.rename(l.Iterator.SeekLT(l.stored(key))) }
func (l *lentIterator) Next() bool             { return l.rename(l.Iterator.Next()) }
func (l *lentIterator) Key() []byte            { return l.key }

// stored translates a key to seek. One outside the table goes to the same side of the origin.
func (l *lentIterator) stored(key []byte) []byte {
	switch rest, inside := bytes.CutPrefix(key, l.table); {
	case inside:
		l.target = append(append(l.target[:0], l.origin...), rest...)
		return l.target
	case bytes.Compare(key, l.table) < 0:
		return l.origin
	default:
		return l.beyond
	}
}

func (l *lentIterator) rename(landed bool) bool {
	if landed {
		l.key = append(l.key[:0], l.Iterator.Key()...)
		copy(l.key, l.table)
	}
	return landed
}
