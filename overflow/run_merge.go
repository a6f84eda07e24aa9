package overflow

import (
	"context"
	"math"
	"slices"
	"time"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

// merge rewrites adjacent layers as one. It needs no lane: builds only prepend, and its claim keeps
// every other task away.
func (r *run) merge(ctx context.Context) error {
	return r.transact(ctx, r.claiming(1), func(open attempt) error {
		inputs, rows := r.task.Layers, r.task.Partitions[0].Range
		sieve, err := r.sieveFor(inputs, open)
		if err != nil {
			return err
		}
		cursor := partition.NewCursor(inputs.Sources(ctx, r.env.Segments.Background(), rows), rows, false)
		layers, size, err := r.writeSegment(ctx, open.segment, sieve.keeps, cursor)
		if err != nil {
			return err
		}
		return r.commit(ctx, open, size, metadata.Commit{Merge: &metadata.Merged{Inputs: inputs, Output: layers[0]}})
	})
}

func (r *run) sieveFor(inputs partition.View, open attempt) (*sieve, error) {
	p, err := r.current(0)
	if err != nil {
		return nil, err
	}
	table := r.env.Index.State().Table(p.Range.Table)
	last := slices.IndexFunc(p.View, func(layer partition.Layer) bool { return slices.Equal(layer, inputs[len(inputs)-1]) })
	if last < 0 || table == nil {
		return nil, errOvertaken
	}
	return &sieve{table: table, now: r.sweepTime(open.segment), bottom: !inputs.Overlaps(p.View[last+1:])}, nil
}

// sieve decides what a merge keeps. It must see every entry, in order.
type sieve struct {
	table *metadata.Table
	now   int64
	// bottom says that no older layer overlaps the inputs. Only then can tombstones go, and only then
	// expired values, which might be covering older values of the same timestamp.
	bottom bool

	family *metadata.Family
	// newer counts the column's values so far.
	newer int
}

func (s *sieve) keeps(entry *cell.Entry) bool {
	if entry.Scope >= cell.NewFamily {
		s.family = s.table.Family(entry.Family)
	}
	if entry.Scope >= cell.NewColumn {
		s.newer = 0
	}
	dropped := s.family == nil && entry.Family != cell.SystemFamily && entry.Family <= s.table.LastFamily
	switch {
	case entry.Kind == cell.Hidden || dropped:
		return false
	case !s.bottom:
		return true
	case entry.Kind != cell.Value:
		return false
	}
	const longest = math.MaxInt64 / int64(time.Microsecond)
	age := time.Duration(max(s.now-entry.Timestamp, -longest)) * time.Microsecond
	if entry.Family == cell.SystemFamily {
		return age <= cell.SystemValueLife
	}
	s.newer++
	return s.family == nil || !s.family.GC.Expires(s.newer-1, age)
}
