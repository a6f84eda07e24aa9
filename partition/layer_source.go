package partition

import (
	"bytes"
	"context"
	"sort"

	"github.com/spillway-db/spillway/internal/base/cell"
)

// Segments opens stored segments for reading.
type Segments interface {
	// Iterate returns an iterator over the entries that the segment holds in rows.
	Iterate(ctx context.Context, id SegmentID, rows Range) (cell.Iterator, error)
}

// Sources returns a source for each layer that overlaps rows, ranked below any journal's. They open
// segments only when a read reaches them.
func (v View) Sources(ctx context.Context, segments Segments, rows Range) []Source {
	sources := make([]Source, 0, len(v))
	for i, layer := range v {
		if within := layer.within(rows); len(within) > 0 {
			sources = append(sources, &layerSource{
				ctx: ctx, segments: segments, slices: within, rows: rows, rank: uint64(len(v) - i),
			})
		}
	}
	return sources
}

// layerSource reads a layer's slices as one run, keeping one of them open at a time.
type layerSource struct {
	cell.Iterator // over slices[at], or nil

	ctx      context.Context
	segments Segments
	slices   Layer
	rows     Range
	rank     uint64
	at       int
	err      error
}

func (s *layerSource) Rank() uint64 { return s.rank }

func (s *layerSource) SeekGE(key []byte) bool { return s.seekForward(s.sliceFor(key), key) }

func (s *layerSource) Next() bool {
	return s.Iterator.Next() || s.stumble(nil, false) || s.seekForward(s.at+1, nil)
}

func (s *layerSource) seekForward(from int, key []byte) bool {
	for at := from; at < len(s.slices) && s.err == nil; at++ {
		if (s.open(at) && s.Iterator.SeekGE(key)) || s.stumble(key, false) {
			return true
		}
	}
	return false
}

func (s *layerSource) SeekLT(key []byte) bool {
	for at := min(s.sliceFor(key), len(s.slices)-1); at >= 0 && s.err == nil; at-- {
		if (s.open(at) && s.Iterator.SeekLT(key)) || s.stumble(key, true) {
			return true
		}
	}
	return false
}

// sliceFor returns the first slice that ends after key, or else the last.
func (s *layerSource) sliceFor(key []byte) int {
	return sort.Search(len(s.slices)-1, func(i int) bool {
		_, upper := s.slices[i].Range.Bounds()
		return bytes.Compare(key, upper) < 0
	})
}

func (s *layerSource) open(at int) bool {
	if s.Err() != nil {
		return false
	}
	if s.Iterator != nil && s.at == at && gapAt(s) == nil {
		return true
	}
	if s.err = s.Close(); s.err != nil {
		return false
	}
	s.at = at
	slice := s.slices[at]
	slice.Range, _ = slice.Range.Intersect(s.rows)
	iterator, err := slice.iterate(s.ctx, s.segments)
	if err != nil {
		s.err = err
		return false
	}
	s.Iterator = iterator
	return true
}

func (s *layerSource) Err() error {
	if s.err == nil && s.Iterator != nil {
		s.err = s.Iterator.Err()
	}
	return s.err
}

func (s *layerSource) Close() error {
	open := s.Iterator
	if open == nil {
		return nil
	}
	s.Iterator = nil
	return open.Close()
}
