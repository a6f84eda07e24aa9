package segment

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/internal/storage/objectstore"
	"github.com/spillway-db/spillway/internal/storage/sstable"
	"github.com/spillway-db/spillway/partition"
)

var tablePrefixLen = len(cell.AppendTable(nil, 0))

var errWriterEnded = errors.New("the writer has finished or been aborted")

// Writer streams one segment to the store. It is not safe for concurrent use. After a failure,
// every call fails and the segment is never committed.
type Writer struct {
	ctx   context.Context
	store objectstore.Store
	id    partition.SegmentID
	err   error

	// These are nil until the first entry.
	upload objectstore.Upload
	output *sink
	cells  *sstable.Writer
	marks  *markWriter

	totals totals
	// row is the prefix of the last row added, and current gathers its mark while it is open.
	row       []byte
	current   *mark
	markedRaw int64

	// runs is the future slices. The last takes the next row if inRun is set.
	runs  []run
	inRun bool
	parts int
}

// run is the rows that one part has in one table.
type run struct {
	part           int
	rows           partition.Range
	oldest, newest int64
	hasValues      bool
	end            *mark
}

// Create returns a writer of a new segment. The caller must Finish or Abort it.
func (l *Library) Create(ctx context.Context, id partition.SegmentID) *Writer {
	return &Writer{ctx: ctx, store: l.store, id: id, current: new(mark)}
}

// Add appends an entry, which must not be hidden and must follow the one before in key order.
func (w *Writer) Add(entry *cell.Entry) error {
	if w.err == nil {
		w.fail(w.add(entry))
	}
	return w.err
}

func (w *Writer) fail(err error) {
	if err != nil && w.err == nil {
		w.err = &Error{Segment: w.id, Err: err}
	}
}

func (w *Writer) add(entry *cell.Entry) error {
	if entry.Kind == cell.Hidden {
		return fmt.Errorf("key %q is hidden, and storing it would revive it", entry.Key)
	}
	if w.upload == nil {
		if err := w.start(); err != nil {
			return err
		}
	}
	if !w.inRun || !bytes.HasPrefix(entry.Key, w.row) {
		if err := w.startRow(entry.Key); err != nil {
			return err
		}
	}
	if entry.Kind == cell.Value {
		w.runs[len(w.runs)-1].note(entry.Timestamp)
	}
	if len(entry.Value) > sstable.StreamedBytes {
		// Its block is written at once, and the marks must hear of the one before first.
		if err := w.markBlock(w.cells.EndBlock()); err != nil {
			return err
		}
		w.totals.count(entry.Kind, entry.Key, entry.Value)
		return w.markBlock(w.cells.Add(entry.Key, len(w.row), entry.Value))
	}
	err := w.markBlock(w.cells.Add(entry.Key, len(w.row), entry.Value))
	w.totals.count(entry.Kind, entry.Key, entry.Value)
	return err
}

// markBlock follows a step that returned err, and may have written out the entries counted so far.
func (w *Writer) markBlock(err error) error {
	if err != nil || w.output.size == w.marks.flushed.stored {
		return err
	}
	return w.marks.blockWritten(w.totals.raw, w.output.size)
}

func (r *run) note(timestamp int64) {
	if !r.hasValues {
		r.hasValues, r.oldest, r.newest = true, timestamp, timestamp
	}
	r.oldest, r.newest = min(r.oldest, timestamp), max(r.newest, timestamp)
}

func (w *Writer) start() error {
	upload, err := w.store.Create(w.ctx, Name(w.id))
	if err != nil {
		return err
	}
	w.upload, w.output, w.marks = upload, &sink{to: upload}, newMarkWriter(w.id)
	w.cells = sstable.NewWriter(w.output, cellsSalt(w.id))
	return nil
}

func (w *Writer) startRow(key []byte) error {
	length := cell.RowPrefixLen(key)
	if length < 0 {
		return cell.ErrMalformedKey
	}
	if bytes.Equal(key[:length], w.row) {
		return fmt.Errorf("a part was cut inside the row of key %q", key)
	}
	if w.inRun && !bytes.HasPrefix(key, w.row[:tablePrefixLen]) {
		w.endRun()
	}
	if !w.inRun {
		table, row, err := cell.ParseRow(key)
		if err != nil {
			return err
		}
		w.runs, w.inRun = append(w.runs, run{part: w.parts, rows: partition.Range{Table: table, Start: row}}), true
	} else if w.totals.raw-w.markedRaw >= int64(max(markSpacing, markSpacingInKeys*len(w.row))) {
		w.markRow()
	}
	w.row = append(w.row[:0], key[:length]...)
	w.totals.rows++
	w.marks.startRow(w.current, w.totals.raw)
	return nil
}

// markRow marks the row that has just ended.
func (w *Writer) markRow() *mark {
	m := w.current
	m.totals = w.totals
	w.marks.add(w.row, m)
	w.current, w.markedRaw = new(mark), w.totals.raw
	return m
}

func (w *Writer) endRun() {
	last := &w.runs[len(w.runs)-1]
	_, row, err := cell.ParseRow(w.row)
	w.fail(err)
	last.rows.End, last.end, w.inRun = row+"\x00", w.markRow(), false
}

// Cut ends the current part. The next entry must start a new row.
func (w *Writer) Cut() {
	if w.inRun && w.err == nil {
		w.endRun()
	}
	w.parts++
}

// Finish makes the segment durable, and returns its size and a layer for each Cut; entries after
// the last Cut make one more. A layer has a slice for each table in its part, clipped to the rows
// it holds. With no entries at all, nothing is stored and the size is zero.
func (w *Writer) Finish() (layers []partition.Layer, size int64, err error) {
	if w.inRun {
		w.Cut()
	}
	var end trailer
	if w.err == nil && w.upload != nil {
		end, err = w.commit()
		w.fail(err)
		size = end.fileSize()
	}
	if err := w.err; err != nil {
		return nil, 0, errors.Join(err, w.Abort())
	}
	w.fail(errWriterEnded)

	layers = make([]partition.Layer, w.parts)
	var from totals
	for _, r := range w.runs {
		stats := end.between(from, r.end.totals)
		stats.Oldest, stats.Newest = r.oldest, r.newest
		layers[r.part] = append(layers[r.part], partition.Slice{Segment: w.id, Range: r.rows, Stats: stats})
		from = r.end.totals
	}
	return layers, size, nil
}

func (w *Writer) commit() (end trailer, err error) {
	end.ID = w.id
	if end.Cells, err = w.cells.Finish(); err != nil {
		return end, err
	}
	if end.Marks, err = w.marks.finish(w.totals.raw, end.Cells.Blocks); err != nil {
		return end, err
	}
	if _, err := w.marks.buffer.WriteTo(w.output); err != nil {
		return end, err
	}
	end.Body = w.output.checksum

	encoded, err := end.encode(formatVersion)
	if err != nil {
		return end, err
	}
	if _, err := w.output.Write(encoded); err != nil {
		return end, err
	}
	return end, w.upload.Commit()
}

// Abort discards the segment. It does nothing after Finish.
func (w *Writer) Abort() error {
	w.fail(errWriterEnded)
	if w.upload == nil {
		return nil
	}
	return w.upload.Abort()
}

// sink counts and checksums what passes through it.
type sink struct {
	to       io.Writer
	size     int64
	checksum uint32
}

func (s *sink) Write(p []byte) (int, error) {
	s.size += int64(len(p))
	s.checksum = crc32.Update(s.checksum, castagnoli, p)
	return s.to.Write(p)
}
