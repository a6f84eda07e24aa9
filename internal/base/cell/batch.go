package cell

import (
	"encoding/binary"
	"errors"
	"fmt"
	"sync"
)

// Batch is an ordered list of changes to one or more rows of a table. It is encoded once, then
// forwarded and logged as it stands. Rows concatenate: appending one Batch to another is valid.
//
//	batch  = row...
//	row    = field(row key) field(change...)
//	change = stamp field(key after the row prefix) field(value)
//	field  = uvarint(length) bytes
type Batch []byte

// Stamp says whether a value takes the journal's clock as its timestamp. One clock orders a row's
// server timestamps, whichever nodes the requests came through.
type Stamp byte

// The stamps.
const (
	stampNone Stamp = iota
	StampMillis
	StampMicros
)

// Known reports whether this release can apply a change that has the stamp.
func (s Stamp) Known() bool { return s <= StampMicros }

// Limits that keep any stored key within the 64 KiB that a journal can index.
const (
	MaxRowKeySize    = 4 << 10
	MaxQualifierSize = 16 << 10

	maxSuffixSize = idSize + 2*MaxQualifierSize + 2 + 1 + 2*timestampSize
)

// errMalformedBatch reports bytes that RowBuilder could not have produced.
var errMalformedBatch = errors.New("malformed batch")

// RowBuilder collects the changes to one row. They apply in the order given.
type RowBuilder struct {
	changes, suffix []byte
}

// Set writes a value.
func (b *RowBuilder) Set(family FamilyID, qualifier []byte, timestamp int64, value []byte) {
	b.suffix = AppendTimestamp(AppendColumn(b.suffix[:0], family, qualifier), timestamp)
	b.add(stampNone, value)
}

// SetNow writes a value at the time when the journal logs it.
func (b *RowBuilder) SetNow(family FamilyID, qualifier []byte, stamp Stamp, value []byte) {
	b.suffix = AppendTimestamp(AppendColumn(b.suffix[:0], family, qualifier), 0)
	b.add(stamp, value)
}

// DeleteColumn deletes a column's timestamps from oldest to newest, both included.
func (b *RowBuilder) DeleteColumn(family FamilyID, qualifier []byte, oldest, newest int64) {
	b.suffix = AppendColumnTombstone(AppendColumn(b.suffix[:0], family, qualifier), oldest, newest)
	b.add(stampNone, nil)
}

// DeleteFamily deletes the row's cells in one family.
func (b *RowBuilder) DeleteFamily(family FamilyID) {
	b.suffix = AppendFamily(b.suffix[:0], family)
	b.add(stampNone, nil)
}

// DeleteRow deletes all the row's cells.
func (b *RowBuilder) DeleteRow() {
	b.suffix = b.suffix[:0]
	b.add(stampNone, nil)
}

// Reset discards the collected changes.
func (b *RowBuilder) Reset() { b.changes = b.changes[:0] }

// Finish appends the collected changes to dst as those of row, and resets the builder.
func (b *RowBuilder) Finish(dst Batch, row []byte) Batch {
	dst = AppendField(AppendField(dst, row), b.changes)
	b.Reset()
	return dst
}

func (b *RowBuilder) add(stamp Stamp, value []byte) {
	b.changes = AppendField(AppendField(append(b.changes, byte(stamp)), b.suffix), value)
}

// AppendField appends a length and then field.
func AppendField(dst, field []byte) []byte {
	return append(binary.AppendUvarint(dst, uint64(len(field))), field...)
}

// CutField undoes AppendField.
func CutField(data []byte) (field, rest []byte, ok bool) {
	length, used := binary.Uvarint(data)
	if used <= 0 || length > uint64(len(data)-used) {
		return nil, nil, false
	}
	end := used + int(length)
	return data[used:end:end], data[end:], true
}

// Changes is the encoded changes to one row of a Batch.
type Changes []byte

// Rows yields each row key with its changes. It stops early in a batch that Measure refuses.
func (b Batch) Rows(yield func(row []byte, changes Changes) bool) {
	for len(b) > 0 {
		row, changes, rest, ok := b.cutRow()
		if !ok || !yield(row, changes) {
			return
		}
		b = rest
	}
}

func (b Batch) cutRow() (row []byte, changes Changes, rest Batch, ok bool) {
	if row, rest, ok = CutField(b); ok {
		changes, rest, ok = CutField(rest)
	}
	return row, changes, rest, ok
}

// Next decodes the first change, appending the remainder of its key to rowPrefix. A stamped value
// gets nowMicros as its timestamp.
func (c Changes) Next(rowPrefix []byte, nowMicros int64) (key, value []byte, rest Changes, ok bool) {
	if len(c) == 0 || !Stamp(c[0]).Known() {
		return nil, nil, nil, false
	}
	suffix, rest, ok := CutField(c[1:])
	if !ok || len(suffix) > maxSuffixSize {
		return nil, nil, nil, false
	}
	if value, rest, ok = CutField(rest); !ok {
		return nil, nil, nil, false
	}
	key = append(rowPrefix, suffix...) //nolint:gocritic // The caller reuses its prefix for every change.
	if stamp := Stamp(c[0]); stamp != stampNone {
		if len(suffix) < timestampSize {
			return nil, nil, nil, false
		}
		if stamp == StampMillis {
			nowMicros -= nowMicros % 1000
		}
		binary.BigEndian.PutUint64(key[len(key)-timestampSize:], ^uint64(nowMicros))
	}
	return key, value, rest, true
}

// OnlyDeletes reports whether the batch stores no value, other than a row's bookkeeping.
func (b Batch) OnlyDeletes() bool {
	var entry Entry
	for row, changes := range b.Rows {
		for prefix := AppendRow(nil, 0, string(row)); len(changes) > 0; {
			key, value, rest, ok := changes.Next(prefix, 0)
			if !ok || entry.Parse(key, value) != nil || (entry.Kind == Value && entry.Family != SystemFamily) {
				return false
			}
			changes = rest
		}
	}
	return true
}

// Size is what a batch amounts to once each change carries its whole key.
type Size struct {
	Changes int
	Bytes   int64
}

// measuringRoom spares each small write the growing of an entry's buffers.
type measuringRoom struct {
	entry  Entry
	prefix [256]byte
}

var measuringRooms = sync.Pool{New: func() any { return new(measuringRoom) }}

// Measure checks that the batch is well formed, and sizes it.
func (b Batch) Measure() (Size, error) {
	room := measuringRooms.Get().(*measuringRoom)
	defer measuringRooms.Put(room)
	var size Size
	entry, prefix := &room.entry, room.prefix[:0]
	for len(b) > 0 {
		row, changes, rest, ok := b.cutRow()
		if !ok || len(row) == 0 || len(row) > MaxRowKeySize {
			return Size{}, errMalformedBatch
		}
		b, prefix = rest, AppendRow(prefix[:0], 0, string(row))
		for len(changes) > 0 {
			stamped := Stamp(changes[0]) != stampNone
			key, value, more, ok := changes.Next(prefix, 0)
			if !ok || entry.Parse(key, nil) != nil || (entry.Kind != Value && (stamped || len(value) > 0)) {
				return Size{}, fmt.Errorf("%w: bad change to row %q", errMalformedBatch, row)
			}
			changes = more
			size.Changes++
			size.Bytes += int64(len(key) + len(value))
		}
	}
	return size, nil
}
