package recovery

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/spillway-db/spillway/internal/storage/objectstore"
	"github.com/spillway-db/spillway/internal/storage/segment"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

const (
	// idLeap is more ids than the old federation can have given out since its snapshot, or will if it is
	// still running: a year's worth, at a hundred a second.
	idLeap        = 1 << 32
	verifyAtOnce  = 8
	verifierCache = 8 << 20
	// maxLooks bounds the pursuit of a federation that keeps replacing its snapshot.
	maxLooks = 4
)

// ErrDamage says that segments which the snapshot needs are missing or damaged.
var ErrDamage = errors.New("segments are missing or damaged")

var errRestless = errors.New("the recovery snapshot keeps changing, so the federation is still running")

// Options says how to recover.
type Options struct {
	// Quick checks only that the segments exist, and not their checksums.
	Quick bool
	// AllowDamage goes ahead without some segments. Reads that need them fail.
	AllowDamage bool
	// Survivors, if set, add to what the store holds.
	Survivors Survivors
	// Progress, if set, is told how many bytes have been verified.
	Progress func(done, total int64)
}

// Plan is a snapshot whose segments have been looked for.
type Plan struct {
	Report
	store   objectstore.Store
	options Options
	// owner is the federation that the store's marker named, if it had one.
	owner string
	// marked is the marker's level, which is above the snapshot's just after an upgrade is finished.
	marked metadata.Level
	began  time.Time
	// stored is the store's snapshot, and from is that with what the survivors know.
	stored, from snapshot
	notes        []string
	// checked holds what is wrong with each segment that has been looked at, which may be nil.
	checked map[partition.SegmentID]error
	highest partition.SegmentID
}

// Inspect changes nothing, and is safe while the federation runs.
func Inspect(ctx context.Context, store objectstore.Store, options Options) (*Plan, error) {
	p, err := newPlan(ctx, store, options)
	if err != nil {
		return nil, err
	}
	return p, p.look(ctx)
}

func newPlan(ctx context.Context, store objectstore.Store, options Options) (p *Plan, err error) {
	p = &Plan{store: store, options: options, began: time.Now().UTC(), checked: make(map[partition.SegmentID]error)}
	if p.owner, p.marked, err = objectstore.Marker(ctx, store); errors.Is(err, objectstore.ErrNotFound) || errors.Is(err, objectstore.ErrDamagedNote) {
		p.notes, err = append(p.notes, err.Error()), nil
	}
	return p, err
}

// look brings the plan up to the newest snapshot. One that has been replaced may rightly lack segments.
func (p *Plan) look(ctx context.Context) error {
	for range maxLooks {
		found, passed, err := p.newest(ctx)
		if errors.Is(err, objectstore.ErrNotFound) {
			continue
		} else if err != nil {
			return err
		}
		if p.from.State != nil && (found.State == nil || (p.stored.State != nil && stem(p.stored.State) == stem(found.State))) {
			return nil
		}
		p.stored, p.from, p.notes = found, found, append(p.notes, passed...)
		if err := p.assess(ctx, false); err != nil || len(p.Problems) == 0 {
			return err
		}
	}
	return errRestless
}

// assess works out the index to recover and its report. If write is set, it stores the survivors' cells.
func (p *Plan) assess(ctx context.Context, write bool) error {
	var rebuilt *Rebuilt
	if p.options.Survivors != nil {
		made, err := p.rebuild(ctx, write)
		if err != nil {
			return err
		}
		rebuilt, p.from = &made, snapshot{made.Index, p.stored.taken}
	}
	if _, err := refound(p.from.State, metadata.Node{}, p.from.taken); err != nil {
		return err
	}
	if err := p.verify(ctx); err != nil {
		return err
	}
	p.Report = p.describe(rebuilt)
	return nil
}

// verify checks the snapshot's segments that have not been checked yet.
func (p *Plan) verify(ctx context.Context) (err error) {
	library := segment.NewLibrary(p.store, segment.Options{BlockCacheBytes: verifierCache})
	defer func() { err = errors.Join(err, library.Close()) }()
	stored, err := library.List(ctx)
	if err != nil {
		return err
	}
	p.highest = slices.Max(append(stored, p.highest))
	var mu sync.Mutex
	var done, total int64
	var unread []*metadata.Segment
	for _, slice := range holders(p.from.State) {
		if _, seen := p.checked[slice.Segment]; seen {
			continue
		}
		file := p.from.Segment(slice.Segment)
		p.checked[file.ID] = nil
		if _, present := slices.BinarySearch(stored, file.ID); !present || !p.options.Quick {
			unread, total = append(unread, file), total+file.Bytes
		}
	}
	readers, ctx := errgroup.WithContext(ctx)
	readers.SetLimit(verifyAtOnce)
	for _, file := range unread {
		readers.Go(func() error {
			fault := library.Verify(ctx, file.ID, file.Bytes)
			if fault != nil && !errors.Is(fault, segment.ErrDamaged) && !errors.Is(fault, segment.ErrMissing) {
				return fault
			}
			mu.Lock()
			defer mu.Unlock()
			if p.checked[file.ID], done = fault, done+file.Bytes; p.options.Progress != nil {
				p.options.Progress(done, total)
			}
			return nil
		})
	}
	return readers.Wait()
}

// Relocate has the plan go on in a copy of the store that was inspected.
func (p *Plan) Relocate(copied objectstore.Store) { p.store = copied }

// Check returns ErrDamage if the plan has problems that have not been accepted.
func (p *Plan) Check() error {
	if len(p.Problems) > 0 && !p.options.AllowDamage {
		return fmt.Errorf("%w; put them back, or give --allow-damage to recover the rest", ErrDamage)
	}
	return nil
}

// TakeOver gives the store to a new federation, and returns the file for Seed. It may update the
// report. After a failure at any step, the store can be recovered again to the same data.
func (p *Plan) TakeOver(ctx context.Context, federation string) ([]byte, error) {
	if err := p.Check(); err != nil {
		return nil, err
	}
	// From here on the old federation deletes nothing, so the snapshot that is newest now stays whole.
	if err := objectstore.Release(ctx, p.store); err != nil {
		return nil, err
	}
	if err := p.look(ctx); err != nil {
		return nil, err
	}
	if err := p.Check(); err != nil {
		return nil, err
	}
	if p.options.Survivors != nil {
		if err := p.assess(ctx, true); err != nil {
			return nil, err
		}
		if err := p.Check(); err != nil {
			return nil, err
		}
	}
	// The store has the successor's snapshot before it has its name, so it is never without one.
	successor := snapshot{p.from.Snapshot(), p.from.taken}
	successor.Federation.ID, successor.LastID = federation, max(successor.LastID, uint64(p.highest))+idLeap
	successor.Federation.StoredLevel = max(successor.Level(), p.marked).Stored()
	if err := successor.write(ctx, p.store); err != nil {
		return nil, err
	}
	if err := objectstore.Inherit(ctx, p.store, federation); err != nil {
		return nil, err
	}
	return successor.encode(), objectstore.Raise(ctx, p.store, federation, successor.Level())
}
