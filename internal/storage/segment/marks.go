package segment

import (
	"bytes"
	"encoding/binary"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/internal/storage/sstable"
	"github.com/spillway-db/spillway/partition"
)

// A row is marked when it takes the raw bytes since the last mark past the spacing. So a large row
// is always marked, and the unmarked rows between two marks are few enough to read.
const (
	markSpacing = 8 << 10
	// markSpacingInKeys keeps the marks small beside the cells when rows have long keys.
	markSpacingInKeys = 16
)

// totals counts a segment's entries from its start up to some point.
type totals struct {
	// raw is bytes of keys and values, and stored is the offset in the data blocks.
	raw, stored              int64
	rows, values, tombstones int64
}

func (t *totals) count(kind cell.Kind, key, value []byte) {
	t.raw += int64(len(key) + len(value))
	if kind == cell.Value {
		t.values++
	} else {
		t.tombstones++
	}
}

// mark holds the totals at the end of a row. Its key is the row's prefix.
type mark struct {
	totals
	// rowRaw and rowStored are those totals at the start of the row.
	rowRaw, rowStored int64
}

func (m *mark) fields() [7]*int64 {
	return [...]*int64{&m.raw, &m.stored, &m.rows, &m.values, &m.tombstones, &m.rowRaw, &m.rowStored}
}

func (m *mark) append(dst []byte) []byte {
	for _, field := range m.fields() {
		dst = binary.AppendUvarint(dst, uint64(*field))
	}
	return dst
}

func decodeMark(data []byte) (mark, error) {
	var m mark
	for _, field := range m.fields() {
		value, used := binary.Uvarint(data)
		if used <= 0 {
			return m, damage("a mark is malformed")
		}
		*field, data = int64(value), data[used:]
	}
	return m, nil
}

// between returns the stats of the entries from one point to a later one, without timestamps.
func (t trailer) between(from, to totals) partition.Stats {
	if from.raw == to.raw {
		return partition.Stats{}
	}
	return partition.Stats{
		Bytes:      max(t.share(to.stored)-t.share(from.stored), 1),
		Rows:       to.rows - from.rows,
		Values:     to.values - from.values,
		Tombstones: to.tombstones - from.tombstones,
	}
}

// interpolate returns the stored offset of a raw one that lies between two known points.
func interpolate(raw int64, from, to totals) int64 {
	return from.stored + scale(raw-from.raw, to.stored-from.stored, to.raw-from.raw)
}

type pendingMark struct {
	key []byte
	*mark
}

// markWriter builds the marks in memory while the cells stream out. A stored offset is not known
// until its block has been compressed, so marks wait for that.
type markWriter struct {
	table  *sstable.Writer
	buffer bytes.Buffer
	// flushed holds the raw and stored offsets at the end of the last data block.
	flushed totals
	// open is the mark of the row being written, should it come to need one.
	open    *mark
	pending []pendingMark
	scratch []byte
}

func newMarkWriter(id partition.SegmentID) *markWriter {
	w := new(markWriter)
	w.table = sstable.NewWriter(&w.buffer, marksSalt(id))
	return w
}

func (w *markWriter) startRow(m *mark, raw int64) { w.open, m.rowRaw = m, raw }

func (w *markWriter) add(rowPrefix []byte, m *mark) {
	w.pending = append(w.pending, pendingMark{bytes.Clone(rowPrefix), m})
}

// blockWritten spreads a block's stored bytes over its raw ones. The block holds every entry so
// far, so no mark is left waiting.
func (w *markWriter) blockWritten(raw, stored int64) error {
	from, to := w.flushed, totals{raw: raw, stored: stored}
	placeRow := func(m *mark) {
		if m.rowRaw >= from.raw {
			m.rowStored = interpolate(m.rowRaw, from, to)
		}
	}
	placeRow(w.open)
	for _, m := range w.pending {
		placeRow(m.mark)
		m.stored = interpolate(m.raw, from, to)
		w.scratch = m.append(w.scratch[:0])
		if err := w.table.Add(m.key, len(m.key), w.scratch); err != nil {
			return err
		}
	}
	w.flushed, w.pending = to, w.pending[:0]
	return nil
}

// finish takes the end of the last data block, and completes the sstable in buffer.
func (w *markWriter) finish(raw, stored int64) (sstable.Layout, error) {
	if err := w.blockWritten(raw, stored); err != nil {
		return sstable.Layout{}, err
	}
	return w.table.Finish()
}
