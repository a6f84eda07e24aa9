package dataservice

import (
	"context"
	"errors"
	"iter"

	"github.com/spillway-db/spillway/journal"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

// Reading is one partition at one instant. It stays readable until Close, even if the partition is
// split, merged or moved meanwhile. It is for one goroutine.
type Reading struct {
	Partition *metadata.Partition

	table   *metadata.Table
	service *service
	share   journal.Share
	index   uint64
	// cursor is the one that is open, and first the row at which it starts.
	cursor *partition.Cursor
	first  string
	err    error
}

// Read opens the first partition that overlaps rows, or the last if reversed. The reading has every
// write acknowledged before the call. It fails with ErrNotServing unless this node serves the
// partition from the data service id.
func (h *Host) Read(ctx context.Context, id metadata.ServiceID, rows partition.Range, reversed bool) (*Reading, error) {
	s := h.service(id)
	if s == nil {
		return nil, ErrNotServing
	}
	if err := s.journal.Confirm(ctx); err != nil {
		if ctx.Err() != nil {
			return nil, Status(ctx.Err())
		}
		return nil, ErrNotServing
	}
	return s.open(rows, reversed)
}

// open does not check that this node still leads.
func (s *service) open(rows partition.Range, reversed bool) (*Reading, error) {
	state := s.journal.State()
	index, p := s.Pins.Pin(func(index *metadata.State) *metadata.Partition { return index.LocateFirst(rows, reversed) })
	if p == nil {
		return nil, ErrNotServing
	}
	share, adopted := state.Share(p)
	// Once the term is over, state may show a later leader's releases, which the index need not have yet.
	if p.Owner != s.id || !adopted || share.Fenced || state.Term() > s.journal.Term() {
		s.Pins.Unpin(p)
		return nil, ErrNotServing
	}
	return &Reading{Partition: p, table: index.Table(rows.Table), service: s, share: share, index: state.Index()}, nil
}

// Cursor returns a cursor over the partition's part of rows. It closes the one before, so a reading
// has one at a time.
func (r *Reading) Cursor(ctx context.Context, rows partition.Range, reversed bool) *partition.Cursor {
	r.closeCursor()
	var sources []partition.Source
	rows, overlaps := rows.Intersect(r.Partition.Range)
	if overlaps {
		sources = r.share.Sources(r.Partition.View.Sources(ctx, r.service.Segments, rows), rows, r.index)
	}
	r.cursor, r.first = partition.NewCursor(sources, rows, reversed), rows.Start
	return r.cursor
}

func (r *Reading) closeCursor() {
	if r.cursor == nil {
		return
	}
	r.service.manager.Read(r.Partition, r.first, r.cursor.Work())
	r.err, r.cursor = errors.Join(r.err, r.cursor.Close()), nil
}

// Pinned yields the generations that the journal has released and the reading still holds. It may be called
// from any goroutine before Close.
func (r *Reading) Pinned() iter.Seq2[any, int64] { return r.service.journal.Pinned(r.share) }

// Close releases the reading's segments, its share of the journal and its last cursor.
func (r *Reading) Close() error {
	if r.service != nil {
		r.closeCursor()
		r.service.Pins.Unpin(r.Partition)
		r.service, r.share = nil, journal.Share{}
	}
	return r.err
}
