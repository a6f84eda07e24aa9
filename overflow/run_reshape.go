package overflow

import (
	"context"
	"errors"

	"github.com/spillway-db/spillway/internal/storage/segment"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

// split divides a partition by clipping its view. It writes no segment of its own and leaves the
// journal alone, so writers do not notice it.
func (r *run) split(ctx context.Context) error {
	if r.task.Rows == nil {
		// Boundaries come from stored data, so the sealed cells are stored first.
		if _, err := r.buildIfOver(ctx, "ahead of a split: "+r.task.Reason, r.env.Journal.State().SealedThrough(), 0); err != nil {
			return err
		}
	}
	p, err := r.current(0)
	if err != nil {
		return err
	}
	stored := p.View.Stats().Bytes
	if r.task.Over > 0 && stored <= r.task.Over {
		return nil
	}
	rows, err := r.boundaries(ctx, p)
	if err != nil {
		return err
	}
	if len(rows) == 0 {
		r.unsplittable = max(stored, 1)
		return nil
	}
	ranges, err := p.Range.Cut(rows)
	if err != nil {
		return err
	}
	divided := &metadata.Divided{Base: p.View, Cause: r.task.Cause, Pieces: make([]metadata.Piece, len(ranges))}
	for i, rows := range ranges {
		divided.Pieces[i].Range = rows
		if divided.Pieces[i].View, err = r.clip(ctx, p.View, rows); err != nil {
			return err
		}
		if i < len(r.task.Destinations) {
			divided.Pieces[i].Destination = r.task.Destinations[i]
		}
	}
	return r.transact(ctx, r.claiming(0), func(open attempt) error {
		return r.commit(ctx, open, 0, metadata.Commit{Split: divided})
	})
}

// boundaries returns the rows at which the task cuts p. There are none in a single row.
func (r *run) boundaries(ctx context.Context, p *metadata.Partition) ([]string, error) {
	view := r.knownRemnants().measurable(p.View)
	switch {
	case r.task.Rows != nil:
		return r.task.Rows, nil
	case len(view) == 0:
		return nil, nil
	case r.task.Action != metadata.TailSplit:
		return r.env.Segments.SplitRows(ctx, view, r.task.Pieces)
	}
	last, err := r.env.Segments.LastRow(ctx, view)
	if tail := last + "\x00"; err == nil && last != "" && p.Range.Contains(tail) {
		return []string{tail}, nil
	}
	return nil, err
}

func (r *run) clip(ctx context.Context, view partition.View, ranges ...partition.Range) (partition.View, error) {
	var failed error
	clipped := view.Clip(func(whole partition.Slice, kept partition.Range) partition.Stats {
		stats, err := r.env.Segments.Measure(ctx, whole, kept)
		if segment.IsDamage(err) {
			return estimate(whole, kept)
		}
		failed = errors.Join(failed, err)
		return stats
	}, ranges...)
	return clipped, failed
}

// join builds both siblings to one index, so that one floor serves the result, and then joins their views.
func (r *run) join(ctx context.Context) error {
	return r.transact(ctx, r.claiming(0), func(open attempt) error {
		left, leftErr := r.current(0)
		right, rightErr := r.current(1)
		if err := errors.Join(leftErr, rightErr); err != nil {
			return err
		}
		if _, err := r.build(ctx, "both sides of a join need the same floor", r.env.Journal.State().Index(), left, right); err != nil {
			return err
		}
		return r.commit(ctx, open, 0, metadata.Commit{})
	})
}

// drop builds a partition and cuts a range out of its view, at a cost that does not grow with the
// number of stored rows. It needs a fence, or a conditional write could copy a doomed cell above the floor.
func (r *run) drop(ctx context.Context) error {
	const reason = "rows are dropped from segments alone"
	begin := r.claiming(0)
	begin.Request = r.task.drop.Request
	return r.transact(ctx, begin, func(open attempt) error {
		if _, err := r.buildIfOver(ctx, reason, r.env.Journal.State().Index(), fenceBytes); err != nil {
			return err
		}
		return r.behindFence(ctx, open, func(ctx context.Context, through uint64) error {
			if _, err := r.buildIfOver(ctx, reason, through, 0); err != nil {
				return err
			}
			p, err := r.current(0)
			if err != nil {
				return err
			}
			dropped := &metadata.Dropped{Base: p.View, Rows: r.task.drop.Rows}
			if dropped.Kept, err = r.clip(ctx, p.View, p.Range.Subtract(dropped.Rows)...); err != nil {
				return err
			}
			return r.commit(ctx, open, 0, metadata.Commit{Drop: dropped})
		})
	})
}
