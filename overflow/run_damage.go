package overflow

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/internal/storage/damage"
	"github.com/spillway-db/spillway/internal/storage/segment"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

// Repair rewrites the partition that holds row without the damaged rows that consent names, if it has any
// of those segments.
func (m *Manager) Repair(ctx context.Context, table cell.TableID, row string, consent *damage.Consent) (partition.Range, error) {
	return m.perform(ctx, table, row, func(_ *metadata.State, p *metadata.Partition) *Task {
		if !consent.Concerns(p.View) {
			return nil
		}
		return &Task{Action: metadata.Merge, Reason: "a repair was requested", Layers: p.View, consent: consent}
	})
}

// recallRemnants forgets those whose cause has been cured or collected. The caller holds mu.
func (m *Manager) recallRemnants(snapshot *Snapshot) {
	stale := func(left remnant) bool {
		file := snapshot.Index.Segment(left.slice.Segment)
		return !m.env.Segments.Suspects().Has(left.cause) || (file == nil && uint64(left.slice.Segment) <= snapshot.Index.LastID)
	}
	if slices.ContainsFunc(m.remnants, stale) {
		m.remnants = slices.DeleteFunc(slices.Clone(m.remnants), stale)
	}
	snapshot.remnants = m.remnants
}

func (m *Manager) knownRemnants() remnants {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.remnants
}

// mergeAnyway is a merge that damage does not stop. Whoever asked for it is told of the rows that it could
// not read.
func (r *run) mergeAnyway(ctx context.Context) error {
	// A plain merge comes first even in a repair, since a cache may hold the last good copy.
	if _, places := r.knownRemnants().sift(r.task.Layers); places == nil {
		if err := r.merge(ctx); !segment.IsDamage(err) {
			return err
		}
	}
	left, err := r.mergeAround(ctx, r.task.Layers)
	if err == nil && len(left) > 0 && r.answer != nil {
		return fmt.Errorf("everything else was merged, but %w", left[0].Err)
	}
	return err
}

// splitAnyway is a split that damage only delays. If that hides where to cut, a merge first sets it apart,
// and the planner then chooses the split again.
func (r *run) splitAnyway(ctx context.Context) error {
	err := r.onLane(ctx, r.split)
	if !segment.IsDamage(err) {
		return err
	}
	p, err := r.current(0)
	if err == nil {
		_, err = r.mergeAround(ctx, p.View)
	}
	return err
}

// mergeAround merges all that can be read of some adjacent layers, and returns the holes that it left.
func (r *run) mergeAround(ctx context.Context, inputs partition.View) (left []damage.Loss, err error) {
	p, err := r.current(0)
	if err != nil {
		return nil, err
	}
	if err := r.dropRepeatedLayer(ctx, p.View); err != nil {
		return nil, err
	}
	surveys, err := r.env.Segments.SurveyView(ctx, inputs)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, surveys.Close()) }()
	readable, left, err := r.settleLosses(ctx, surveys, inputs)
	if err != nil {
		return nil, err
	}
	// A commit puts one layer in the place of others, so the strata go in one at a time, oldest first, each
	// for the oldest input that is left. Every view on the way reads the same: the inputs that remain only
	// repeat, in their own order, what the strata under them already show.
	strata := stratify(readable, p.Range, left)
	for height, pieces := range strata {
		replaced := inputs[len(inputs)-1:]
		if height == len(strata)-1 {
			replaced = inputs
		}
		if err := r.lay(ctx, surveys, pieces, inputs, replaced); err != nil {
			return nil, err
		}
		inputs = inputs[:len(inputs)-1]
	}
	if damaged := surveys.Damaged(); len(damaged) > 0 {
		r.env.Logger.Warn("merged a partition that has damaged segments", "rows", p.Range, "segments", damaged,
			"unreadable_ranges", len(left), "repair", r.task.consent != nil)
	}
	return left, nil
}

// settleLosses cuts from a view the holes that cost nothing or that the task may give up, and returns the others.
func (r *run) settleLosses(ctx context.Context, surveys *segment.Surveys, view partition.View) (_ partition.View, left []damage.Loss, err error) {
	losses := damage.Losses(ctx, surveys, view)
	if consent := r.task.consent; consent != nil {
		if slices.ContainsFunc(losses, func(loss damage.Loss) bool { return !consent.Covers(loss) }) {
			return nil, nil, errors.Join(ctx.Err(), damage.ErrUnconfirmed)
		}
		view, _, err = damage.GiveUp(ctx, surveys, view, losses, consent.KeepOlder)
		return view, nil, err
	}
	for _, loss := range losses {
		if loss.Harmless {
			view = damage.Without(view, loss.Layer, loss.Layer+1, loss.Range)
		} else {
			left = append(left, loss)
		}
	}
	return view, left, nil
}

// dropRepeatedLayer removes the older of two equal layers, which a merge that was cut short between its
// strata can leave, and which a commit could not tell apart. The task must then be planned again.
func (r *run) dropRepeatedLayer(ctx context.Context, view partition.View) error {
	for at, layer := range view {
		if !slices.ContainsFunc(view[:at], func(newer partition.Layer) bool { return slices.Equal(newer, layer) }) {
			continue
		}
		return errors.Join(errOvertaken, r.transact(ctx, r.claimingToMerge(0), func(open attempt) error {
			return r.commit(ctx, open, 0, metadata.Commit{Merge: &metadata.Merged{Inputs: view[at-1 : at+1], Output: view[at-1]}})
		}))
	}
	return nil
}

func (r *run) claimingToMerge(segments int) metadata.Begin {
	begin := r.claiming(segments)
	if begin.Action != metadata.Merge {
		begin.Action, begin.Reason = metadata.Merge, "damage must be set apart ahead of a split: "+begin.Reason
	}
	return begin
}

// lay commits a stratum in the place of replaced, which are the last of inputs.
func (r *run) lay(ctx context.Context, surveys *segment.Surveys, pieces stratum, inputs, replaced partition.View) error {
	return r.transact(ctx, r.claimingToMerge(1), func(open attempt) error {
		sieve, err := r.sieveFor(inputs, open)
		if err != nil {
			return err
		}
		var cursors []*partition.Cursor
		for _, p := range pieces {
			if p.damaged == 0 {
				cursors = append(cursors, partition.NewCursor(p.layers.Sources(ctx, surveys, p.rows), p.rows, false))
			}
			// A stratum's written pieces either all lie on a hole, or are all the lowest of their stacks.
			sieve.bottom = sieve.bottom && p.above == 0
		}
		written, size, err := r.writeSegment(ctx, open.segment, sieve.keeps, cursors...)
		if err != nil {
			return err
		}
		output, left, err := r.assemble(ctx, pieces, written)
		if err == nil {
			err = r.commit(ctx, open, size, metadata.Commit{Merge: &metadata.Merged{Inputs: replaced, Output: output}})
		}
		if err == nil {
			r.mu.Lock()
			defer r.mu.Unlock()
			r.remnants = slices.Concat(r.remnants, slices.DeleteFunc(left, func(one remnant) bool { return r.remnants.has(one.slice) }))
		}
		return err
	})
}

// assemble makes one layer of a stratum's kept pieces and the layers written for its others.
func (r *run) assemble(ctx context.Context, pieces stratum, written []partition.Layer) (output partition.Layer, left remnants, err error) {
	for _, p := range pieces {
		var part partition.Layer
		if p.damaged == 0 {
			part, written = written[0], written[1:]
		} else {
			kept, err := r.clip(ctx, p.layers, p.rows)
			if err != nil {
				return nil, nil, err
			}
			part = kept[0]
		}
		output = append(output, part...)
		if cause := max(p.damaged, p.above); cause != 0 {
			for _, slice := range part {
				left = append(left, remnant{slice, cause})
			}
		}
	}
	return output, left, nil
}

// estimate sizes the part of a slice that damage keeps from being measured.
func estimate(whole partition.Slice, kept partition.Range) partition.Stats {
	stats, share := whole.Stats, covered(whole.Range, kept)
	for _, figure := range []*int64{&stats.Bytes, &stats.Rows, &stats.Values, &stats.Tombstones} {
		*figure = min(*figure, int64(share*float64(*figure))+1)
	}
	return stats
}
