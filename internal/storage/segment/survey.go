package segment

import (
	"context"
	"errors"
	"slices"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/internal/storage/sstable"
	"github.com/spillway-db/spillway/partition"
)

// Survey says where a segment is damaged, and reads the rest of it. Its holes can still be had after Close.
type Survey struct {
	// Err is the first damage that was found, or nil.
	Err error

	library *Library
	id      partition.SegmentID
	// unreadable is what ordinary reads fail on. lost is the part of that which cells fails on too.
	unreadable, lost []hole
	// counts has the rows of each lost hole, or zero if that is not known.
	counts []int64

	// file is nil if the segment is missing. cells does without the file's own index where that is damaged.
	file  *file
	cells *sstable.Reader
}

// Hole is rows of a slice that damage keeps from being read.
type Hole struct {
	Range partition.Range
	// Rows is how many the segment has there, or zero if that is not known.
	Rows int64
	// Err is what a read of them fails with.
	Err error

	hole   hole
	stored cell.TableID
}

// Filtered reports whether MayHold can tell rows apart.
func (h Hole) Filtered() bool { return h.hole.filtered() }

// MayHold reports whether the segment may have cells of a row in the hole's range.
func (h Hole) MayHold(row string) bool { return h.hole.mayHold(cell.AppendRow(nil, h.stored, row)) }

// Survey checks each frame of a segment that has to do with the slices, or all of them if there are none,
// past all caches. It fails only if it cannot tell, as when the store is unavailable.
func (l *Library) Survey(ctx context.Context, id partition.SegmentID, within ...partition.Slice) (*Survey, error) {
	span := everything
	for i, slice := range within {
		rows := slice.Stored()
		from, to := place{rows.Table, rows.Start}, place{rows.Table, rows.End}
		if rows.End == "" {
			to.table++
		}
		if i == 0 || from.compare(span.from) < 0 {
			span.from = from
		}
		if i == 0 || to.compare(span.to) > 0 {
			span.to = to
		}
	}
	s := &Survey{library: l, id: id}
	if err := s.take(ctx, span); err != nil {
		return nil, errors.Join(readError(id, err), s.Close())
	}
	// The caches are left alone, since they may hold the last good copy.
	s.Err = l.suspects.Note(id, readError(id, s.Err))
	return s, nil
}

func (s *Survey) take(ctx context.Context, span hole) error {
	lower, upper := span.bounds()
	object, err := s.library.store.OpenUncached(ctx, Name(s.id))
	if err = fromStore(err); errors.Is(err, ErrMissing) {
		s.Err, s.unreadable, s.lost, s.counts = err, []hole{everything}, []hole{everything}, []int64{0}
		return nil
	} else if err != nil {
		return err
	}
	f := &file{object: object}
	s.file = f
	var gaps []sstable.Gap
	if err = f.open(ctx, s.id, s.library.cache); errors.Is(err, ErrDamaged) {
		s.Err, s.unreadable = err, []hole{everything}
	} else if err != nil {
		return err
	} else if gaps, err = s.inspect(ctx, lower, upper); err != nil {
		return err
	}

	switch s.cells = f.cells; {
	case f.cells == nil:
		s.cells, err = sstable.Reindex(ctx, section{object, 0}, cellsSalt(s.id), object.Size(), s.library.cache)
	case f.marks == nil || slices.ContainsFunc(gaps, func(gap sstable.Gap) bool { return gap.Page }):
		s.cells, err = f.cells.Reindex(ctx)
	}
	if err == nil && s.cells != f.cells {
		gaps, err = s.cells.Gaps(ctx, lower, upper)
	}
	if err != nil {
		return err
	}
	s.lost = holesOf(gaps)
	return s.count(ctx)
}

// inspect returns the gaps in the cells of a file that has opened.
func (s *Survey) inspect(ctx context.Context, lower, upper []byte) ([]sstable.Gap, error) {
	gaps, err := s.file.cells.Gaps(ctx, lower, upper)
	if err != nil {
		return nil, err
	}
	marks, err := s.file.marks.Gaps(ctx, lower, upper)
	if all := slices.Concat(gaps, marks); len(all) > 0 {
		s.Err, s.unreadable = all[0].Err, holesOf(gaps)
	}
	return gaps, err
}

func (s *Survey) count(ctx context.Context) error {
	s.counts = make([]int64, len(s.lost))
	if s.file.marks == nil {
		return nil
	}
	salvaged := &file{cells: s.cells, marks: s.file.marks}
	for i, h := range s.lost {
		if count, err := salvaged.rowsIn(ctx, h); err == nil {
			s.counts[i] = count
		} else if !errors.Is(err, ErrDamaged) {
			return err
		}
	}
	return nil
}

// Close lets go of the file.
func (s *Survey) Close() error {
	if s.cells != nil {
		s.cells.Close()
	}
	f := s.file
	if s.file, s.cells = nil, nil; f == nil {
		return nil
	}
	return f.close()
}

// Unreadable returns the rows of a slice on which reads fail.
func (s *Survey) Unreadable(slice partition.Slice) []Hole { return s.holesIn(s.unreadable, nil, slice) }

// Lost returns the rows of a slice that not even the survey can read. The other unreadable ones have only
// lost their index, and a merge saves them.
func (s *Survey) Lost(slice partition.Slice) []Hole { return s.holesIn(s.lost, s.counts, slice) }

func (s *Survey) holesIn(holes []hole, counts []int64, slice partition.Slice) (found []Hole) {
	for i, h := range holes {
		rows, overlaps := h.in(slice.Stored())
		if !overlaps {
			continue
		}
		one := Hole{Range: rows, Err: s.library.locate(s.Err, s.id, h, rows), hole: h, stored: rows.Table}
		if one.Range.Table = slice.Range.Table; counts != nil {
			one.Rows = counts[i]
		}
		found = append(found, one)
	}
	return found
}

// Persists reports, at the cost of a few reads, whether the survey's first hole is still there. If there
// was none, it takes a new survey to tell whether the segment is sound.
func (s *Survey) Persists(ctx context.Context) (bool, error) {
	l := s.library
	object, err := l.store.OpenUncached(ctx, Name(s.id))
	if err = fromStore(err); err != nil {
		missing := errors.Is(err, ErrMissing)
		if missing {
			err = nil
		}
		return missing && errors.Is(s.Err, ErrMissing), readError(s.id, err)
	}
	f := &file{object: object}
	var gaps []sstable.Gap
	if err = f.open(ctx, s.id, l.cache); err == nil {
		if len(s.unreadable) > 0 && len(s.unreadable[0].gaps) > 0 {
			first := s.unreadable[0].gaps[0]
			gaps, err = f.cells.Gaps(ctx, first.Lower, append(slices.Clone(first.Lower), 0))
		} else if len(s.unreadable) == 0 {
			gaps, err = f.marks.Gaps(ctx, nil, afterAllKeys)
		}
	}
	if len(gaps) > 0 {
		err = gaps[0].Err
	}
	if errors.Is(err, ErrDamaged) {
		return s.Err != nil && readError(s.id, err).Error() == s.Err.Error(), f.close()
	}
	return false, errors.Join(readError(s.id, err), f.close())
}
