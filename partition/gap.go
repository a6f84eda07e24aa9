package partition

import (
	"bytes"
	"context"
	"errors"
	"slices"

	"github.com/spillway-db/spillway/internal/base/cell"
)

// maxRowsSearched bounds the search of one source for the deletes that make a gap harmless.
const maxRowsSearched = 1 << 16

// damage is a failure of Segments that costs only some rows, and that no retry will cure.
type damage interface {
	error
	// Unreadable returns those rows, as far as the failed iterator covered them.
	Unreadable() Range
	// Superseded reports whether all that is stored in them is among the rows that deleted returns for a
	// range. If so it returns the rows that may be passed over, which can be more.
	Superseded(ctx context.Context, deleted func(Range) []string) (Range, bool)
}

// gap stands in a layer's place for rows that it cannot read, as one entry before them all. So a read fails
// only once it needs those rows, and not when the layer first looks ahead to them.
type gap struct {
	damage damage
	rows   Range
	key    []byte
}

func (g *gap) SeekGE([]byte) bool { return false }
func (g *gap) SeekLT([]byte) bool { return false }
func (g *gap) Next() bool         { return true }
func (g *gap) Key() []byte        { return g.key }
func (g *gap) Value() []byte      { return nil }
func (g *gap) Err() error         { return nil }
func (g *gap) Close() error       { return nil }

func gapAt(source Source) *gap {
	if layer, ok := source.(*layerSource); ok {
		g, _ := layer.Iterator.(*gap)
		return g
	}
	return nil
}

// stumble turns a failure that is damage into a gap, and reports whether the source is now on one. The
// failed move was to the first entry at or after key or, if backwards, to the last before it.
func (s *layerSource) stumble(key []byte, backwards bool) bool {
	err := s.Err()
	if err == nil {
		return false
	}
	failure, ok := errors.AsType[damage](err)
	if !ok {
		return false
	}
	g := &gap{damage: failure, rows: failure.Unreadable()}
	g.rows.Table = s.rows.Table
	lower, upper := g.rows.Bounds()
	var met bool
	if backwards {
		if g.rows.End != "" {
			// Without its terminator, it comes before the tombstone of the row that follows the gap.
			upper = upper[:len(upper)-2]
		}
		met, g.key = bytes.Compare(key, lower) > 0, slices.Clone(slices.MinFunc([][]byte{key, upper}, bytes.Compare))
	} else {
		met, g.key = bytes.Compare(key, upper) < 0, slices.Clone(slices.MaxFunc([][]byte{key, lower}, bytes.Compare))
	}
	// A slice that did not open is all gap, so a move that misses it loses nothing. An open one has other rows.
	if !met && s.Iterator != nil {
		return false
	}
	if s.err = s.Close(); s.err != nil || !met {
		return false
	}
	s.Iterator = g
	return true
}

// leaveOut stops the source, which is on a gap, from reading rows in that slice.
func (s *layerSource) leaveOut(rows Range) {
	var left Layer
	for _, kept := range s.slices[s.at].Range.Subtract(rows) {
		piece := s.slices[s.at]
		piece.Range = kept
		left = append(left, piece)
	}
	s.slices, s.Iterator = slices.Concat(s.slices[:s.at], left.within(s.rows), s.slices[s.at+1:]), nil
}

// cross has a layer pass over its gap if newer sources have deleted every row there. If not, the cursor fails.
func (c *Cursor) cross(layer *layerSource) {
	g := gapAt(layer)
	c.met = g
	// The search moves the other sources, which must then be put back.
	heads := slices.Clone(c.merger.heads)
	for i := range heads {
		if heads[i].source == Source(layer) {
			heads[i].key = g.key
		}
		heads[i].key = slices.Clone(heads[i].key)
	}
	deleted := func(rows Range) []string { return c.deletedAbove(layer, rows) }
	rows, superseded := g.rows, g.rows.IsRow() && len(deleted(g.rows)) > 0
	if !g.rows.IsRow() {
		rows, superseded = g.damage.Superseded(layer.ctx, deleted)
	}
	if !superseded {
		c.merger.err = g.damage
		return
	}
	rows.Table = g.rows.Table
	layer.leaveOut(rows)
	c.merger.heads = c.merger.heads[:0]
	for _, h := range heads {
		if g := gapAt(h.source); (g != nil && bytes.Equal(g.key, h.key)) || c.merger.landed(h.source, h.source.SeekGE(h.key)) {
			c.merger.heads = append(c.merger.heads, head{h.source, h.source.Key()})
		}
	}
	slices.SortFunc(c.merger.heads, compareHeads)
}

// deletedAbove returns the rows of a range that have a tombstone in a source newer than layer. It may miss some.
func (c *Cursor) deletedAbove(layer *layerSource, rows Range) (deleted []string) {
	rows.Table = c.rows.Table
	lower, upper := rows.Bounds()
	for _, source := range c.merger.sources {
		if other, ok := source.(*layerSource); ok {
			if other.rank <= layer.rank {
				continue
			}
			// A copy meets gaps of its own without disturbing the read.
			searcher := *other
			searcher.Iterator = nil
			source = &searcher
			defer func() { c.merger.fail(searcher.Close()) }()
		}
		key := lower
		for range maxRowsSearched {
			if !source.SeekGE(key) || gapAt(source) != nil || bytes.Compare(source.Key(), upper) >= 0 {
				break
			}
			_, row, err := cell.ParseRow(source.Key())
			if err != nil {
				break
			}
			length := cell.RowPrefixLen(source.Key())
			if len(source.Key()) == length {
				deleted = append(deleted, row)
			}
			key = cell.AppendAfter(nil, source.Key()[:length])
		}
	}
	slices.Sort(deleted)
	return slices.Compact(deleted)
}

// halt is what Next returns when no entry could be taken.
func (c *Cursor) halt() *cell.Entry {
	met := c.met
	c.met = nil
	switch {
	case met == nil:
		return nil
	case c.merger.err == nil:
		return c.Next()
	case !errors.Is(c.merger.err, met.damage) || met.rows.Contains(string(c.entry.Row)):
		return nil
	}
	// The start of another row tells the caller that the last one is whole.
	c.entry.Reset()
	if c.entry.Parse(cell.AppendRow(nil, met.rows.Table, met.rows.Start), nil) != nil {
		return nil
	}
	c.entry.Kind = cell.Hidden
	return &c.entry
}
