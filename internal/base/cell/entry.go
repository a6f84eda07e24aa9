package cell

import (
	"bytes"
	"encoding/binary"
)

// Kind says what an entry is.
type Kind uint8

// The kinds of entry. Hidden is never stored: a fused read gives it to entries that a newer one
// overwrote or deleted.
const (
	Value Kind = iota
	RowTombstone
	FamilyTombstone
	ColumnTombstone
	Hidden
)

// Scope says how much of its key an entry does not share with the entry before it.
type Scope uint8

// The scopes, narrowest first, so that a new row is also a new family and a new column.
const (
	SameKey Scope = iota
	SameColumn
	NewColumn
	NewFamily
	NewRow
)

// Entry is a decoded key and its value. Parse reuses its buffers, so copy what must outlive the
// next call. The zero Entry is ready for Parse.
type Entry struct {
	Key   []byte
	Value []byte
	Kind  Kind
	Scope Scope

	Row       []byte
	Family    FamilyID
	Qualifier []byte
	// Timestamp is a value's timestamp, or the newest that a column tombstone hides.
	Timestamp int64
	// Oldest is the oldest timestamp that a column tombstone hides.
	Oldest int64

	rowEnd, columnEnd int
}

// RowPrefix returns the part of Key that the whole row shares.
func (e *Entry) RowPrefix() []byte { return e.Key[:e.rowEnd:e.rowEnd] }

// ColumnPrefix returns the part of Key that the whole column shares. It is empty for row and family
// tombstones.
func (e *Entry) ColumnPrefix() []byte { return e.Key[:e.columnEnd:e.columnEnd] }

// Reset forgets the previous key, so that the next entry starts a new row.
func (e *Entry) Reset() { e.Key, e.rowEnd, e.columnEnd = e.Key[:0], 0, 0 }

// Parse decodes key, skipping the fields that it shares with the previous one. It keeps value
// without copying it.
func (e *Entry) Parse(key, value []byte) error {
	e.Scope = e.scopeOf(key)
	e.Key, e.Value = append(e.Key[:0], key...), value
	if !e.decode() {
		e.Reset()
		return ErrMalformedKey
	}
	return nil
}

func (e *Entry) scopeOf(key []byte) Scope {
	familyEnd := FamilyPrefixLen(e.rowEnd)
	switch {
	case e.rowEnd == 0 || !bytes.HasPrefix(key, e.Key[:e.rowEnd]):
		return NewRow
	case bytes.Equal(key, e.Key):
		return SameKey
	case len(e.Key) < familyEnd || !bytes.HasPrefix(key[e.rowEnd:], e.Key[e.rowEnd:familyEnd]):
		return NewFamily
	case e.columnEnd == 0 || !bytes.HasPrefix(key[familyEnd:], e.Key[familyEnd:e.columnEnd]):
		return NewColumn
	default:
		return SameColumn
	}
}

func (e *Entry) decode() bool {
	key := e.Key
	if e.Scope == NewRow {
		if e.rowEnd = RowPrefixLen(key); e.rowEnd < 0 {
			return false
		}
		e.Row = appendUnescaped(e.Row[:0], key[idSize:e.rowEnd])
	}
	if e.Scope >= NewColumn {
		e.Qualifier, e.columnEnd = e.Qualifier[:0], 0
	}
	e.Timestamp, e.Oldest = 0, 0
	if len(key) == e.rowEnd {
		e.Kind, e.Family = RowTombstone, SystemFamily
		return true
	}
	familyEnd := FamilyPrefixLen(e.rowEnd)
	if len(key) < familyEnd {
		return false
	}
	e.Family = FamilyID(binary.BigEndian.Uint32(key[e.rowEnd:]))
	if len(key) == familyEnd {
		e.Kind = FamilyTombstone
		return true
	}
	if e.Scope >= NewColumn {
		if e.columnEnd = escapedEnd(key, familyEnd); e.columnEnd < 0 {
			return false
		}
		e.Qualifier = appendUnescaped(e.Qualifier, key[familyEnd:e.columnEnd])
	}
	return e.decodeTimestamps(key[e.columnEnd:])
}

func (e *Entry) decodeTimestamps(tail []byte) bool {
	switch {
	case len(tail) == 1+timestampSize && tail[0] == tagValue:
		e.Kind = Value
	case len(tail) == 1+2*timestampSize && tail[0] == tagColumnTombstone:
		e.Kind = ColumnTombstone
		e.Oldest = int64(^binary.BigEndian.Uint64(tail[1+timestampSize:]))
	default:
		return false
	}
	e.Timestamp = int64(^binary.BigEndian.Uint64(tail[1:]))
	return e.Oldest >= 0 && e.Timestamp >= e.Oldest
}

// Iterator walks the stored entries of one source in key order, within bounds fixed when it was
// opened. It starts unpositioned. Each move reports whether it landed on an entry; after false, Err
// tells the end from a failure. Key and Value are valid until the next move.
type Iterator interface {
	// SeekGE moves to the first entry at or after key, in either direction.
	SeekGE(key []byte) bool
	// SeekLT moves to the last entry before key. Only Key or another seek may follow.
	SeekLT(key []byte) bool
	Next() bool
	Key() []byte
	Value() []byte
	Err() error
	Close() error
}
