package overflow

import (
	"context"
	"errors"
	"slices"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/journal"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

// overflow builds the chosen partitions' sealed cells and releases the sealed generations.
func (r *run) overflow(ctx context.Context) error {
	// A split or join may have had the lane first, so the plan is followed by range.
	var chosen []*metadata.Partition
	index := r.env.Index.State()
	seen := make(map[metadata.PartitionID]bool)
	for _, planned := range r.task.Partitions {
		for p := range index.Partitions(planned.Range) {
			if p.Owner == r.env.Service && p.Floor < r.sealedThrough && !seen[p.ID] {
				chosen, seen[p.ID] = append(chosen, p), true
			}
		}
	}
	slices.SortFunc(chosen, func(a, b *metadata.Partition) int {
		if a.Range.Before(b.Range) {
			return -1
		}
		return 1
	})
	if len(chosen) > 0 {
		if _, err := r.build(ctx, r.task.Reason, r.sealedThrough, chosen...); err != nil {
			return err
		}
	}
	return r.release()
}

func (r *run) release() error {
	// Otherwise the cells of a range that has just left would be carried forward.
	index := r.env.Index.State()
	if err := r.Reconcile(); err != nil {
		return err
	}
	var floors []journal.Floor
	for p := range index.Owned(r.env.Service) {
		if p.Floor > 0 {
			floors = append(floors, journal.Floor{Range: p.Range, Index: p.Floor})
		}
	}
	return r.env.Journal.Release(r.sealedThrough, floors)
}

// build packs the journal's cells of partitions, which are in key order, into one segment, and raises
// their floors to through. It returns their new layers. The caller is on the lane.
func (r *run) build(ctx context.Context, reason string, through uint64, partitions ...*metadata.Partition) ([]partition.Layer, error) {
	var layers []partition.Layer
	err := r.transact(ctx, metadata.Begin{Action: metadata.Build, Reason: reason, Segments: 1}, func(open attempt) error {
		var (
			size int64
			err  error
		)
		if layers, size, err = r.writeJournal(ctx, open.segment, through, partitions); err != nil {
			return err
		}
		built := make([]metadata.Built, len(partitions))
		for i, p := range partitions {
			built[i] = metadata.Built{Partition: p.Ref(), From: p.Floor, Through: through, Layer: layers[i]}
		}
		return r.commit(ctx, open, size, metadata.Commit{Build: built})
	})
	return layers, err
}

// buildIfOver builds the task's partition if it has more than bytes in the journal up to through. It
// returns the new layer, if there is one.
func (r *run) buildIfOver(ctx context.Context, reason string, through uint64, bytes int64) (partition.Layer, error) {
	p, err := r.current(0)
	if err != nil {
		return nil, err
	}
	share, adopted := r.env.Journal.State().Share(p)
	if !adopted {
		return nil, errOvertaken
	}
	if held, _ := share.Measure(through); held <= bytes {
		return nil, nil
	}
	layers, err := r.build(ctx, reason, through, p)
	if err != nil {
		return nil, err
	}
	return layers[0], nil
}

// writeJournal stores the partitions' cells up to through, tombstones included, as one layer each.
func (r *run) writeJournal(ctx context.Context, id partition.SegmentID, through uint64, partitions []*metadata.Partition) ([]partition.Layer, int64, error) {
	state := r.env.Journal.State()
	cursors := make([]*partition.Cursor, len(partitions))
	for i, p := range partitions {
		share, adopted := state.Share(p)
		if !adopted {
			return nil, 0, errOvertaken
		}
		cursors[i] = partition.NewCursor(share.Sources(nil, p.Range, through), p.Range, false)
	}
	return r.writeSegment(ctx, id, func(entry *cell.Entry) bool { return entry.Kind != cell.Hidden }, cursors...)
}

// writeSegment stores the entries that keep accepts, as one layer for each cursor, and closes the cursors.
func (r *run) writeSegment(ctx context.Context, id partition.SegmentID, keep func(*cell.Entry) bool, cursors ...*partition.Cursor) (layers []partition.Layer, size int64, err error) {
	writer := r.env.Segments.Create(ctx, id)
	defer func() {
		err = errors.Join(err, writer.Abort())
		for _, cursor := range cursors {
			err = errors.Join(err, cursor.Close())
		}
	}()
	pace := r.pacing.start(r.urgent)
	defer pace.stop()
	for _, cursor := range cursors {
		for entry := cursor.Next(); entry != nil; entry = cursor.Next() {
			if err := pace.copied(ctx, len(entry.Key)+len(entry.Value)); err != nil {
				return nil, 0, err
			}
			if !keep(entry) {
				continue
			}
			if err := writer.Add(entry); err != nil {
				return nil, 0, err
			}
		}
		if err := cursor.Err(); err != nil {
			return nil, 0, err
		}
		writer.Cut()
	}
	return writer.Finish()
}
