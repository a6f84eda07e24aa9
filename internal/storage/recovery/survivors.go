package recovery

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/spillway-db/spillway/internal/storage/objectstore"
	"github.com/spillway-db/spillway/internal/storage/segment"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

// Survivors is what the data directories of stopped nodes hold.
type Survivors interface {
	Federation() string
	// KnownTo reports whether an index has any of their nodes.
	KnownTo(*metadata.State) bool
	// Rebuild returns the newest index, with views that also hold the writes in their journals.
	Rebuild(context.Context, Stored) (Rebuilt, error)
}

// Stored is the store, as Survivors use it.
type Stored struct {
	// Index is the store's snapshot, or nil.
	Index *metadata.State
	Taken time.Time
	Has   func(partition.SegmentID) bool
	// Measure sizes part of a slice.
	Measure func(ctx context.Context, whole partition.Slice, kept partition.Range) (partition.Stats, error)
	// Create starts a new segment. If it is nil, nothing is to be written.
	Create func(context.Context) (partition.SegmentID, *segment.Writer)
}

// Rebuilt is the result of a Rebuild.
type Rebuilt struct {
	Index *metadata.State
	// Changes counts the cells and deletions that came from journals.
	Changes int64
	Missing []Loss
	Notes   []string
}

// Latest returns the snapshot that a recovery would start from and when it was taken. With survivors, which
// may be nil, it refuses another federation's store, and returns nil if the store has no snapshot.
func Latest(ctx context.Context, store objectstore.Store, survivors Survivors) (*metadata.State, time.Time, error) {
	p, err := newPlan(ctx, store, Options{Survivors: survivors})
	if err != nil {
		return nil, time.Time{}, err
	}
	for range maxLooks {
		if found, _, err := p.newest(ctx); !errors.Is(err, objectstore.ErrNotFound) {
			return found.State, found.taken, err
		}
	}
	return nil, time.Time{}, errRestless
}

// newest returns the snapshot to start from. With survivors there may be none.
func (p *Plan) newest(ctx context.Context) (found snapshot, notes []string, err error) {
	survivors := p.options.Survivors
	found, notes, err = newest(ctx, p.store, p.owner)
	if survivors == nil || (err != nil && !errors.Is(err, errNoSnapshot)) {
		return found, notes, err
	}
	owner := p.owner
	if found.State != nil {
		owner = found.Federation.ID
	}
	if owner != "" && owner != survivors.Federation() {
		// A successor keeps the old nodes in its snapshot until its first node has started.
		if found.State == nil || !survivors.KnownTo(found.State) {
			return found, nil, fmt.Errorf("%w: %s belongs to federation %s, and the --from directories to federation %s; "+
				"give the store and the directories of one federation, and not those of one that has been recovered and started since",
				objectstore.ErrWrongStore, p.store.Location(), owner, survivors.Federation())
		}
		p.highest = max(p.highest, partition.SegmentID(found.LastID))
		found, notes, err = newest(ctx, p.store, survivors.Federation())
	}
	if errors.Is(err, errNoSnapshot) {
		return snapshot{}, []string{p.store.Location() + " has no intact recovery snapshot, so the index comes from the directories alone"}, nil
	}
	return found, notes, err
}

// rebuild returns what the survivors make of the plan's snapshot. If write is set, it stores their cells
// under ids that the old federation will never reach.
func (p *Plan) rebuild(ctx context.Context, write bool) (rebuilt Rebuilt, err error) {
	library := segment.NewLibrary(p.store, segment.Options{BlockCacheBytes: verifierCache})
	defer func() { err = errors.Join(err, library.Close()) }()
	listed, err := library.List(ctx)
	if err != nil {
		return rebuilt, err
	}
	stored := Stored{Index: p.stored.State, Taken: p.stored.taken}
	stored.Has = func(id partition.SegmentID) bool { _, found := slices.BinarySearch(listed, id); return found }
	stored.Measure = func(ctx context.Context, whole partition.Slice, kept partition.Range) (partition.Stats, error) {
		stats, err := library.Measure(ctx, whole, kept)
		if errors.Is(err, segment.ErrDamaged) || errors.Is(err, segment.ErrMissing) {
			// The check of the segments reports it.
			return whole.Stats, nil
		}
		return stats, err
	}
	if write {
		p.highest = slices.Max(append(slices.Clone(listed), p.highest, partition.SegmentID(p.from.LastID))) + idLeap
		stored.Create = func(ctx context.Context) (partition.SegmentID, *segment.Writer) {
			p.highest++
			return p.highest, library.Create(ctx, p.highest)
		}
	}
	return p.options.Survivors.Rebuild(ctx, stored)
}
