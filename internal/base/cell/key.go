// Package cell defines how cells and tombstones are keyed in journals and segments.
//
// Keys sort bytewise. A tombstone's key is a prefix of the keys that it hides, or sorts before them
// in their column, so a reader meets it first:
//
//	row tombstone     table row
//	family tombstone  table row family
//	column tombstone  table row family qualifier 0x00 ^newest ^oldest
//	value             table row family qualifier 0x01 ^timestamp
//
// Ids are four bytes and timestamps eight, big-endian. Rows and qualifiers write 0x00 as 0x00 0xff
// and end with 0x00 0x01.
package cell

import (
	"bytes"
	"encoding/binary"
	"errors"
	"strings"
	"time"
)

// TableID names a table in stored keys. Ids are never reused.
type TableID uint32

// FamilyID names a column family within its table. Ids are never reused.
type FamilyID uint32

// SystemFamily holds a row's bookkeeping. Clients never see it and row tombstones do not hide it.
const SystemFamily FamilyID = 0

// SystemValueLife is how long merges keep a value of the system family, and so how long an idempotency
// token counts.
const SystemValueLife = 15 * time.Minute

const (
	idSize        = 4
	timestampSize = 8

	escape      = 0x00
	escapedZero = 0xff
	terminator  = 0x01

	tagColumnTombstone = 0x00
	tagValue           = 0x01
)

// ErrMalformedKey reports bytes that no function in this package could have produced.
var ErrMalformedKey = errors.New("malformed cell key")

// AppendTable appends the prefix shared by every key of a table.
func AppendTable(dst []byte, table TableID) []byte {
	return binary.BigEndian.AppendUint32(dst, uint32(table))
}

// AppendRow appends the prefix shared by every key of a row, which is also its tombstone's key.
func AppendRow(dst []byte, table TableID, row string) []byte {
	return appendEscaped(AppendTable(dst, table), row)
}

// AppendFamily extends a row prefix to a family prefix, which is also the family tombstone's key.
func AppendFamily(rowPrefix []byte, family FamilyID) []byte {
	return binary.BigEndian.AppendUint32(rowPrefix, uint32(family))
}

// AppendColumn extends a row prefix to a column prefix.
func AppendColumn(rowPrefix []byte, family FamilyID, qualifier []byte) []byte {
	return appendEscaped(AppendFamily(rowPrefix, family), string(qualifier))
}

// AppendTimestamp extends a column prefix to the key of a value.
func AppendTimestamp(columnPrefix []byte, timestamp int64) []byte {
	return binary.BigEndian.AppendUint64(append(columnPrefix, tagValue), ^uint64(timestamp))
}

// AppendColumnTombstone extends a column prefix to the key of a tombstone for the timestamps from
// oldest to newest, both included.
func AppendColumnTombstone(columnPrefix []byte, oldest, newest int64) []byte {
	key := binary.BigEndian.AppendUint64(append(columnPrefix, tagColumnTombstone), ^uint64(newest))
	return binary.BigEndian.AppendUint64(key, ^uint64(oldest))
}

// AppendAfter appends the least key beyond all those that start with a row or column prefix.
func AppendAfter(dst, prefix []byte) []byte {
	dst = append(dst, prefix...)
	dst[len(dst)-1] = terminator + 1
	return dst
}

// RowPrefixLen returns the length of key's row prefix, or -1 if key holds no whole row.
func RowPrefixLen(key []byte) int {
	if len(key) < idSize {
		return -1
	}
	return escapedEnd(key, idSize)
}

// FamilyPrefixLen returns the length of a family prefix, given that of its row prefix.
func FamilyPrefixLen(rowPrefixLen int) int { return rowPrefixLen + idSize }

// ParseRow returns the table and row that key belongs to.
func ParseRow(key []byte) (TableID, string, error) {
	end := RowPrefixLen(key)
	if end < 0 {
		return 0, "", ErrMalformedKey
	}
	return TableID(binary.BigEndian.Uint32(key)), string(appendUnescaped(nil, key[idSize:end])), nil
}

func appendEscaped(dst []byte, text string) []byte {
	for {
		zero := strings.IndexByte(text, escape)
		if zero < 0 {
			return append(append(dst, text...), escape, terminator)
		}
		dst = append(append(dst, text[:zero]...), escape, escapedZero)
		text = text[zero+1:]
	}
}

// escapedEnd returns the offset just past the escaped field that starts at from, or -1.
func escapedEnd(key []byte, from int) int {
	for {
		zero := bytes.IndexByte(key[from:], escape)
		if zero < 0 || from+zero+1 == len(key) {
			return -1
		}
		from += zero + 2
		switch key[from-1] {
		case terminator:
			return from
		case escapedZero:
		default:
			return -1
		}
	}
}

// appendUnescaped decodes a field that escapedEnd has accepted, terminator included.
func appendUnescaped(dst, field []byte) []byte {
	field = field[:len(field)-2]
	for {
		zero := bytes.IndexByte(field, escape)
		if zero < 0 {
			return append(dst, field...)
		}
		dst = append(dst, field[:zero+1]...)
		field = field[zero+2:]
	}
}
