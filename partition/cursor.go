package partition

import (
	"bytes"
	"errors"
	"math"

	"github.com/spillway-db/spillway/internal/base/cell"
)

// Cursor fuses sources into one stream in key order.
//
// It stops at every stored entry and marks the dead ones as cell.Hidden, so a caller can keep its
// time limits while it crosses a deleted range. Readers take the entries of kind cell.Value; a
// build takes all that are not hidden.
//
// The Skip and Seek methods say where the following Next lands. They act on the row of the current
// entry and never move backwards. A cursor that has skipped may have passed tombstones unreported,
// so it no longer suits a build.
type Cursor struct {
	merger  merger
	dead    tombstones
	entry   cell.Entry
	rows    Range
	target  []byte
	started bool
	// spent says that the merger's first entry has been returned. Stepping past it waits for the
	// next call, because the caller still holds its value.
	spent bool
	work  Work
	// met is the gap that the cursor has just crossed, or failed at.
	met *gap

	reversed bool
	// row is the prefix of the row that a reversed cursor is in.
	row []byte
}

// Work is what a cursor has read, dead or alive.
type Work struct{ Rows, Bytes int64 }

// NewCursor fuses sources that are bounded to rows, and closes them when it is closed. A reversed
// cursor takes rows from last to first, and each row's entries in the usual order.
func NewCursor(sources []Source, rows Range, reversed bool) *Cursor {
	return &Cursor{merger: merger{sources: sources}, rows: rows, reversed: reversed}
}

// Next returns the next entry, valid until the cursor is used again. It returns nil at the end or
// on a failure, which Err tells apart.
func (c *Cursor) Next() *cell.Entry {
	if !c.started {
		c.start()
	}
	c.release()
	for c.reversed && c.row != nil && !c.at(c.row) {
		c.enterRowBefore(c.row)
	}
	if !c.take() {
		return c.halt()
	}
	return &c.entry
}

// Err returns the failure that stopped the cursor, if one did.
func (c *Cursor) Err() error { return c.merger.err }

// Work returns what the cursor has read so far.
func (c *Cursor) Work() Work { return c.work }

// Close closes the sources.
func (c *Cursor) Close() error {
	var err error
	for _, source := range c.merger.sources {
		err = errors.Join(err, source.Close())
	}
	c.merger.sources, c.merger.heads = nil, nil
	return err
}

// SkipRow skips the rest of the row.
func (c *Cursor) SkipRow() { c.skipPast(c.entry.RowPrefix()) }

// SkipColumn skips the rest of the current value's column.
func (c *Cursor) SkipColumn() { c.skipPast(c.entry.ColumnPrefix()) }

// SkipFamily skips the rest of the family.
func (c *Cursor) SkipFamily() {
	if c.entry.Family == math.MaxUint32 {
		c.SkipRow()
		return
	}
	c.SeekColumn(c.entry.Family+1, nil)
}

// SeekColumn skips to the first column of the row at or after the one named.
func (c *Cursor) SeekColumn(family cell.FamilyID, qualifier []byte) {
	rowLen := len(c.entry.RowPrefix())
	c.target = cell.AppendColumn(append(c.target[:0], c.entry.RowPrefix()...), family, qualifier)
	// The family's tombstone lies before the target, and must not be skipped with the rest.
	familyKey := c.target[:cell.FamilyPrefixLen(rowLen)]
	c.skipTo(familyKey)
	if c.at(familyKey) && len(c.merger.heads[0].key) == len(familyKey) {
		c.take()
	}
	c.skipTo(c.target)
}

// SeekTimestamp skips to the first value of the current value's column at or before timestamp.
func (c *Cursor) SeekTimestamp(timestamp int64) {
	c.target = cell.AppendTimestamp(append(c.target[:0], c.entry.ColumnPrefix()...), timestamp)
	c.skipTo(c.target)
}

// SeekRow moves, in either direction, to the start of row or else of the row that would follow it.
func (c *Cursor) SeekRow(row string) {
	c.started = true
	c.target = cell.AppendRow(c.target[:0], c.rows.Table, row)
	if c.reversed {
		c.row = append(c.row[:0], c.target...)
	}
	c.restart(c.target)
}

func (c *Cursor) start() {
	c.started = true
	lower, upper := c.rows.Bounds()
	if c.reversed && !c.rows.IsRow() {
		c.enterRowBefore(upper)
		return
	}
	if c.reversed {
		// A lone row is entered from its start, which lets segments use their row filters.
		c.row = lower
	}
	c.restart(lower)
}

func (c *Cursor) restart(key []byte) {
	c.spent = false
	c.entry.Reset()
	c.merger.restart(key)
}

func (c *Cursor) enterRowBefore(key []byte) {
	found := c.merger.lastBefore(key)
	for c.merger.err == nil && gapAt(found.source) != nil {
		if c.cross(found.source.(*layerSource)); c.merger.err == nil {
			found = c.merger.lastBefore(key)
		}
	}
	last := found.key
	rowLen := cell.RowPrefixLen(last)
	if last != nil && rowLen < 0 && c.merger.err == nil {
		c.merger.err = cell.ErrMalformedKey
	}
	if last == nil || c.merger.err != nil {
		c.row = nil
		return
	}
	c.row = append(c.row[:0], last[:rowLen]...)
	c.restart(c.row)
}

// at reports whether the next entry starts with prefix.
func (c *Cursor) at(prefix []byte) bool {
	return len(c.merger.heads) > 0 && bytes.HasPrefix(c.merger.heads[0].key, prefix)
}

// take decodes the merger's first entry and decides whether it is hidden.
func (c *Cursor) take() bool {
	if c.merger.err != nil || len(c.merger.heads) == 0 {
		return false
	}
	first := c.merger.heads[0]
	// A value that cannot be read shows only in Err, and is then nil.
	value := first.source.Value()
	if value == nil && !c.readable(first.source) {
		return false
	}
	if c.merger.err = c.entry.Parse(first.key, value); c.merger.err != nil {
		return false
	}
	if c.dead.hides(&c.entry, first.source.Rank()) {
		c.entry.Kind = cell.Hidden
	}
	if c.entry.Scope == cell.NewRow {
		c.work.Rows++
	}
	c.work.Bytes += int64(len(first.key) + len(value))
	c.spent = true
	return true
}

// readable reports whether a source that has no value is on an entry all the same.
func (c *Cursor) readable(source Source) bool {
	if layer, ok := source.(*layerSource); ok && (gapAt(layer) != nil || layer.stumble(nil, false)) {
		c.cross(layer)
		return false
	}
	return c.merger.landed(source, source.Err() == nil)
}

func (c *Cursor) release() {
	if c.spent {
		c.spent = false
		c.merger.step()
	}
}

func (c *Cursor) skipPast(prefix []byte) {
	c.target = cell.AppendAfter(c.target[:0], prefix)
	c.skipTo(c.target)
}

func (c *Cursor) skipTo(key []byte) {
	c.release()
	c.merger.skipTo(key)
}
