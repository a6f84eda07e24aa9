package segment

import (
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/internal/storage/sstable"
	"github.com/spillway-db/spillway/partition"
)

// Surveys holds the surveys of some damaged segments. It reads those through their surveys, and any others
// as Background does. It must be closed.
type Surveys struct {
	library *Library
	damaged map[partition.SegmentID]*Survey
}

// SurveyView surveys the slices of a view.
func (l *Library) SurveyView(ctx context.Context, view partition.View) (*Surveys, error) {
	within := make(map[partition.SegmentID][]partition.Slice)
	for slice := range view.Slices {
		within[slice.Segment] = append(within[slice.Segment], slice)
	}
	return l.surveyEach(ctx, slices.Sorted(maps.Keys(within)), within)
}

// SurveyAll surveys whole segments.
func (l *Library) SurveyAll(ctx context.Context, ids ...partition.SegmentID) (*Surveys, error) {
	return l.surveyEach(ctx, ids, nil)
}

func (l *Library) surveyEach(ctx context.Context, ids []partition.SegmentID, within map[partition.SegmentID][]partition.Slice) (*Surveys, error) {
	all := &Surveys{library: l, damaged: make(map[partition.SegmentID]*Survey)}
	for _, id := range ids {
		survey, err := l.Survey(ctx, id, within[id]...)
		if err == nil && survey.Err != nil {
			all.damaged[id] = survey
		} else if err == nil {
			err = survey.Close()
		}
		if err != nil {
			return nil, errors.Join(err, all.Close())
		}
	}
	return all, nil
}

// Damaged returns the segments in which damage was found, in order.
func (all *Surveys) Damaged() []partition.SegmentID { return slices.Sorted(maps.Keys(all.damaged)) }

// Of returns a segment's survey, or nil if no damage was found in it.
func (all *Surveys) Of(id partition.SegmentID) *Survey { return all.damaged[id] }

// Iterate implements partition.Segments. It fails in every lost hole, even if a cache has the rows.
func (all *Surveys) Iterate(ctx context.Context, id partition.SegmentID, rows partition.Range) (cell.Iterator, error) {
	survey := all.damaged[id]
	if survey == nil {
		return all.library.Background().Iterate(ctx, id, rows)
	}
	if survey.cells == nil {
		return nil, all.library.locate(survey.Err, id, everything, rows)
	}
	it := &salvageIterator{survey: survey, rows: rows}
	lower, upper := appendBounds(nil, nil, rows)
	it.Open(ctx, survey.cells, lower, upper, sstable.Background)
	return it, nil
}

// Close must follow that of every iterator.
func (all *Surveys) Close() (err error) {
	for _, survey := range all.damaged {
		err = errors.Join(err, survey.Close())
	}
	return err
}

type salvageIterator struct {
	sstable.Iterator
	survey *Survey
	rows   partition.Range
}

func (it *salvageIterator) Err() error {
	err := it.Iterator.Err()
	if err == nil {
		return nil
	}
	return it.survey.library.locate(readError(it.survey.id, err), it.survey.id, holeOf(it.Gap()), it.rows)
}

func (it *salvageIterator) Close() error {
	it.Iterator.Close()
	return nil
}
