package salvage

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sort"
	"time"

	"github.com/spillway-db/spillway/internal/storage/recovery"
	"github.com/spillway-db/spillway/journal"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

// stretch is rows whose stored data is one view. It is a whole partition, unless the store is too old for
// that partition's view, which is then made up of the store's own.
type stretch struct {
	// Partition gives the rows, their view, and the stay and the floor up to which the view holds their writes.
	metadata.Partition
	// known is the revision that the view is from. It holds nothing of the stays that were granted later.
	known metadata.Revision
	// flushed is a time before which the view holds every acknowledged write.
	flushed time.Time
	// fallback says that the view is older than the index.
	fallback bool

	layers []layer
	trace  trace
	end    ending
	losses []recovery.Loss
	// suspicion is set if the floor may hide writes that the view lacks.
	suspicion *suspicion
}

// layer is new cells, with their place among those of the same rows.
type layer struct {
	partition.Layer
	// grant is that of a stay which the view does not know, or else zero.
	grant metadata.Revision
	// early says that the cells were logged before the journal's snapshot.
	early bool
}

// covers reports whether the view was last built from a stay with this grant at service. A join keeps the
// lower grant of its halves, and its floor hides any earlier stay of the other.
func (s *stretch) covers(service metadata.ServiceID, grant metadata.Revision) bool {
	return service == s.Owner && grant >= s.Grant && grant <= s.known
}

// floorFor returns the index above which the view lacks a stay's cells, unless it has them all.
func (s *stretch) floorFor(service metadata.ServiceID, stay journal.Stay) (floor uint64, lacks bool) {
	if s.covers(service, stay.Grant) {
		if s.rescues() {
			return max(s.suspicion.index-1, stay.Adopted), true
		}
		return max(s.Floor, stay.Adopted), true
	}
	return stay.Adopted, stay.Grant > s.known
}

// stretches is in key order, without overlap.
type stretches []*stretch

func (all stretches) overlapping(rows partition.Range) stretches {
	first := sort.Search(len(all), func(i int) bool { return !all[i].Range.Before(rows) })
	end := first
	for end < len(all) && !rows.Before(all[end].Range) {
		end++
	}
	return all[first:end]
}

// layOut finds a view for every row.
func (r *rebuild) layOut(ctx context.Context) error {
	tables := slices.SortedFunc(r.index.Tables(""), func(a, b *metadata.Table) int { return cmp.Compare(a.ID, b.ID) })
	fallbacks := 0
	for _, table := range tables {
		for p := range r.index.Partitions(table.Range()) {
			if !r.newerThanStore(p.View) {
				r.stretches = append(r.stretches, stretchOf(r.index.State, p))
				continue
			}
			fallbacks++
			if err := r.fallBack(ctx, p); err != nil {
				return err
			}
		}
	}
	if fallbacks > 0 {
		r.notes = append(r.notes, fmt.Sprintf("the segment store is older than %s, and lacks segments of %d of its partitions; "+
			"if there is a newer copy of the store, give that as --segments instead", theIndex, fallbacks))
	}
	for backup := range r.index.Backups("") {
		for _, piece := range backup.Pieces {
			if r.newerThanStore(piece.View) {
				r.lostBackups = append(r.lostBackups, backup.Info.Name)
				break
			}
		}
	}
	return nil
}

func stretchOf(index *metadata.State, p *metadata.Partition) *stretch {
	return &stretch{Partition: *p, known: index.Revision, flushed: later(index.Service(p.Owner).Flushed, index.Table(p.Range.Table).Created)}
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

// newerThanStore reports whether a view needs a segment that the store never had. One that the store's own
// snapshot needs has been lost instead, and is reported as damage.
func (r *rebuild) newerThanStore(view partition.View) bool {
	for slice := range view.Slices {
		if r.store.Index == nil || r.store.Has(slice.Segment) {
			continue
		}
		if file := r.store.Index.Segment(slice.Segment); file == nil || file.Refs == 0 {
			return true
		}
	}
	return false
}

// fallBack covers p's rows with the views that the store's snapshot has for them.
func (r *rebuild) fallBack(ctx context.Context, p *metadata.Partition) error {
	old := r.store.Index
	if old.Table(p.Range.Table) == nil {
		// The oldest layers of a restored table are its backup's, which the store may have.
		s := stretchOf(r.index.State, p)
		for r.newerThanStore(s.View) {
			s.View = s.View[1:]
		}
		s.Floor, s.flushed, s.fallback = 0, r.index.Table(p.Range.Table).Created, true
		r.stretches = append(r.stretches, s)
		return nil
	}
	var failed error
	for before := range old.Partitions(p.Range) {
		s := stretchOf(old, before)
		s.Range, _ = before.Range.Intersect(p.Range)
		s.ID, s.fallback = p.ID, true
		s.View = before.View.Clip(func(whole partition.Slice, kept partition.Range) partition.Stats {
			stats, err := r.store.Measure(ctx, whole, kept)
			failed = cmp.Or(failed, err)
			return stats
		}, s.Range)
		for slice := range s.View.Slices {
			r.segments = append(r.segments, old.Segment(slice.Segment))
		}
		r.stretches = append(r.stretches, s)
	}
	return failed
}

// view returns the stretch's view with its new layers. A later stay's cells go above an earlier one's.
func (s *stretch) view() partition.View {
	view := s.View
	for _, added := range slices.SortedStableFunc(slices.Values(s.layers), func(a, b layer) int {
		switch {
		case a.grant != b.grant || a.early == b.early:
			return cmp.Compare(a.grant, b.grant)
		case a.early:
			return -1
		}
		return 1
	}) {
		view = view.Prepend(added.Layer)
	}
	return view
}

// result returns the index with the new views. Recovery discards its floors, attempts and counts of references.
func (r *rebuild) result() *metadata.State {
	state := r.index.Snapshot()
	change := &metadata.Change{Header: state.Header}
	change.Backups.Deleted, change.Segments.Put = r.lostBackups, r.segments
	flushed := make(map[metadata.ServiceID]time.Time)
	used := make(map[partition.SegmentID]int64)
	var current *metadata.Partition
	for _, s := range r.stretches {
		if current == nil || current.ID != s.ID {
			current = new(*state.Partition(s.ID))
			current.View, change.Partitions.Put = nil, append(change.Partitions.Put, current)
		}
		view := s.view()
		current.View = current.View.Join(view)
		for slice := range view.Slices {
			used[slice.Segment] += slice.Stats.Bytes
		}
		if earliest, found := flushed[current.Owner]; s.fallback && (!found || s.flushed.Before(earliest)) {
			flushed[current.Owner] = s.flushed
		}
	}
	for id, earliest := range flushed {
		if service := *state.Service(id); earliest.Before(service.Flushed) {
			service.Flushed, change.Services.Put = earliest, append(change.Services.Put, &service)
		}
	}
	state.Install(change)

	recount := &metadata.Change{Header: state.Header}
	for stored := range state.Segments {
		if file := *stored; file.Used != used[file.ID] {
			file.Used, recount.Segments.Put = used[file.ID], append(recount.Segments.Put, &file)
		}
	}
	state.Install(recount)
	return state
}
