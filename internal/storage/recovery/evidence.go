package recovery

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spillway-db/spillway/internal/base/clock"
	"github.com/spillway-db/spillway/internal/storage/objectstore"
	"github.com/spillway-db/spillway/internal/storage/segment"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

// The ways in which the index and the store can fail to belong together.
var (
	ErrIndexBehind = errors.New("the metadata index is older than the segment store")
	ErrStoreBehind = errors.New("the segment store is older than the metadata index")
	ErrDiverged    = errors.New("the metadata index and the segment store have different histories")
)

// Evidence is what a store's names say of the index, which gave out each of them before it was used.
type Evidence struct {
	store      objectstore.Store
	federation string
	// snapshot is the stem of the newest one, or empty.
	snapshot string
	segments []string
}

// Observe lists a store.
func Observe(ctx context.Context, store objectstore.Store, federation string) (*Evidence, error) {
	snapshot, err := newestStem(ctx, store, federation)
	if err != nil {
		return nil, err
	}
	segments, err := store.List(ctx, objectstore.SegmentPrefix)
	return &Evidence{store: store, federation: federation, snapshot: snapshot, segments: segments}, err
}

func newestStem(ctx context.Context, store objectstore.Store, federation string) (string, error) {
	stored, err := store.List(ctx, snapshotPrefix)
	for _, name := range slices.Backward(stored) {
		if federationOf(name) == federation {
			return stemOf(name), err
		}
	}
	return "", err
}

func stemOf(name string) string { return name[:strings.LastIndexByte(name, '.')+1] }

// Judge fails with one of the errors above if state, which was current at some time after Observe, does not
// belong with the store. latest returns a state that is current when it is called. Other errors mean that
// there is no verdict.
func (e *Evidence) Judge(ctx context.Context, state *metadata.State, latest func(context.Context) (*metadata.State, error)) error {
	if err := e.outruns(state); err != nil {
		return err
	}
	known := metadata.NewState()
	if e.snapshot != "" {
		found, passed, err := newest(ctx, e.store, e.federation)
		// The keeper may have replaced the snapshot between the listing and the read.
		for look := 1; look < maxLooks && errors.Is(err, objectstore.ErrNotFound); look++ {
			found, passed, err = newest(ctx, e.store, e.federation)
		}
		if errors.Is(err, objectstore.ErrNotFound) || errors.Is(err, objectstore.ErrUnavailable) || ctx.Err() != nil {
			return errors.Join(err, ctx.Err())
		}
		if known = found.State; known == nil || len(passed) >= copies {
			// Without a readable snapshot, a segment that is missing counts as damage.
			return nil
		}
	}
	earlier, later := known, state
	if stem(known) > stem(state) {
		earlier, later = state, known
	}
	for file := range earlier.Segments {
		// An older index that has run on can have reached the same revision, but not the same segments.
		if other := later.Segment(file.ID); other != nil && !mayBecome(file, other) {
			return fmt.Errorf("%w: %s is a different file to the index and to the recovery snapshot in %s", ErrDiverged, segment.Name(file.ID), e.store.Location())
		}
	}
	return e.lacks(ctx, state, known, latest)
}

// mayBecome reports whether one history can hold both records of a segment, in that order. Its size is set
// once, and its date changes only when the index corrects one that a wrong clock has put in the future.
func mayBecome(earlier, later *metadata.Segment) bool {
	redated := earlier.Written-later.Written > clock.Tolerance.Microseconds()
	return earlier.Written == later.Written || (redated && (earlier.Bytes == 0 || earlier.Bytes == later.Bytes))
}

func (e *Evidence) outruns(state *metadata.State) error {
	var lastID uint64
	var revision metadata.Revision
	if _, err := fmt.Sscanf(e.snapshot, snapshotPrefix+"%d-%d-", &lastID, &revision); err == nil &&
		(lastID > state.LastID || (lastID == state.LastID && revision > state.Revision)) {
		return fmt.Errorf("%w: the index ends at revision %d, and %s has a recovery snapshot of revision %d", ErrIndexBehind, state.Revision, e.store.Location(), revision)
	}
	for _, name := range slices.Backward(e.segments) {
		var id partition.SegmentID
		if _, err := fmt.Sscanf(name, objectstore.SegmentPrefix+"%d", &id); err == nil && name == segment.Name(id) && uint64(id) > state.LastID {
			return fmt.Errorf("%w: the index has given out ids up to %d, and %s holds %s", ErrIndexBehind, state.LastID, e.store.Location(), name)
		}
	}
	return nil
}

// lacks looks for a segment that the index needs, and that the store neither has nor has heard of. One that
// its snapshot lists was there and has been lost, which is damage, and costs only its own rows.
func (e *Evidence) lacks(ctx context.Context, state, known *metadata.State, latest func(context.Context) (*metadata.State, error)) error {
	for file := range state.Segments {
		name, heard := segment.Name(file.ID), known.Segment(file.ID)
		if _, listed := slices.BinarySearch(e.segments, name); listed || file.Refs == 0 || (heard != nil && heard.Bytes > 0) {
			continue
		}
		object, err := e.store.OpenUncached(ctx, name)
		if err == nil {
			err = object.Close()
		} else if errors.Is(err, objectstore.ErrNotFound) {
			// It may have been merged away and collected since.
			var now *metadata.State
			if now, err = latest(ctx); err == nil && now.Segment(file.ID) != nil && now.Segment(file.ID).Refs > 0 {
				return fmt.Errorf("%w: the index, at revision %d, needs %s, which is neither in %s nor in its recovery snapshot of revision %d",
					ErrStoreBehind, state.Revision, name, e.store.Location(), known.Revision)
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Watched returns the store for one Keeper. A new snapshot would destroy the evidence of a store that had been
// swapped, so audit must pass before the first, and before any that does not follow on from the one before.
func Watched(store objectstore.Store, audit func(context.Context) error) objectstore.Store {
	return &watched{Store: store, audit: audit}
}

type watched struct {
	objectstore.Store
	audit func(context.Context) error
	// last is the stem of the last snapshot that was begun.
	last string
}

func (w *watched) Create(ctx context.Context, name string) (objectstore.Upload, error) {
	if federation := federationOf(name); federation != "" && stemOf(name) != w.last {
		found, err := newestStem(ctx, w.Store, federation)
		if err == nil && (found != w.last || found == "") {
			err = w.audit(ctx)
		}
		if err != nil {
			return nil, err
		}
		w.last = stemOf(name)
	}
	return w.Store.Create(ctx, name)
}
