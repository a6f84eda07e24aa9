package recovery

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"log/slog"
	"slices"
	"sync/atomic"
	"time"

	"github.com/spillway-db/spillway/internal/base/health"
	"github.com/spillway-db/spillway/internal/base/notify"
	"github.com/spillway-db/spillway/internal/storage/collector"
	"github.com/spillway-db/spillway/internal/storage/headroom"
	"github.com/spillway-db/spillway/internal/storage/objectstore"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

const (
	// Snapshots come once in minInterval on average, at most. Slow ones are spaced out to one part in
	// dutyShare of the time, but only as far as maxInterval, since collection waits for them. The slack
	// of burst lets the last steps of a flush be stored at once.
	minInterval = time.Second
	maxInterval = 5 * time.Second
	dutyShare   = 10
	burst       = 3 * time.Second
	maxRetry    = 10 * time.Second
	// idleInterval is how often a snapshot is written only to say that it is still complete.
	idleInterval = 10 * time.Minute
	// partingLimit bounds the last snapshot of a term, which delays a stop or the next term.
	partingLimit = 2 * time.Second
)

// Index is the leader's copy of the metadata index.
type Index interface {
	State() *metadata.State
	Changed() <-chan struct{}
}

// Keeper keeps a snapshot in the store current, for one term of the index's leader.
type Keeper struct {
	Index  Index
	Store  objectstore.Store
	Health *health.Board
	Logger *slog.Logger

	horizon atomic.Uint64
	saved   snapshot
	// altered is when the data last differed from the snapshot's, and listed when the store was last listed.
	altered, listed time.Time
}

// Horizon returns a revision such that no snapshot needs what had retired by then.
func (k *Keeper) Horizon() metadata.Revision { return metadata.Revision(k.horizon.Load()) }

// Run writes snapshots until ctx ends.
func (k *Keeper) Run(ctx context.Context) {
	topic := health.Topic{Kind: health.RecoverySnapshot, Subject: "recovery snapshots cannot be stored, so collection waits and a recovery would lose more"}
	defer k.Health.Clear(topic)
	var allowed time.Time
	var failure error
	for retry := minInterval; notify.Wait(ctx, nil, time.Until(allowed)) == nil; {
		changed, started := k.Index.Changed(), time.Now()
		var wrote bool
		wrote, failure = k.keep(ctx, started)
		k.Health.Report(topic, failure, "Make sure that the node may write, list and delete in the segment store. It is tried again by itself.")
		if failure != nil && ctx.Err() == nil {
			k.Logger.Warn("could not store a recovery snapshot", "error", failure)
			allowed, retry = time.Now().Add(retry), min(2*retry, maxRetry)
			continue
		}
		took := time.Since(started)
		cost := max(min(dutyShare*took, maxInterval), 2*took)
		if wrote {
			cost = max(cost, minInterval)
		}
		allowed, retry = later(allowed, started.Add(-burst)).Add(cost), minInterval
		if notify.Wait(ctx, changed, idleInterval) != nil {
			break
		}
	}
	if failure == nil || errors.Is(failure, ctx.Err()) {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), partingLimit)
		defer cancel()
		if _, err := k.keep(ctx, time.Now()); err != nil {
			k.Logger.Info("the latest changes are left for the next leader's recovery snapshot", "error", err)
		}
	}
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

// keep writes a snapshot if one is due, and moves the horizon up.
func (k *Keeper) keep(ctx context.Context, now time.Time) (wrote bool, err error) {
	state := k.Index.State()
	if k.saved.State == nil || !sameData(k.saved.State, state) {
		k.altered, wrote = now, true
	} else {
		wrote = k.fresher(state, now)
	}
	if wrote {
		err = k.replace(ctx, snapshot{state, now})
	}
	// In a full store, only collection can make room for the next snapshot.
	if err == nil || headroom.IsNoSpace(err) {
		k.horizon.Store(uint64(state.Revision))
	}
	return wrote, err
}

// fresher reports whether a state with the snapshot's data is worth storing for its flush times. They
// advance for ever, so only those that first pass the last change are stored promptly.
func (k *Keeper) fresher(state *metadata.State, now time.Time) bool {
	for before := range k.saved.Services {
		service := state.Service(before.ID)
		if service != nil && service.Flushed.Before(before.Flushed) {
			// The stored time came from a wrong clock, and promises too much.
			return true
		}
		if service != nil && service.Flushed.After(before.Flushed) && state.Holdings(service.ID).Partitions > 0 &&
			(before.Flushed.Before(k.altered) || now.Sub(k.saved.taken) >= idleInterval) {
			return true
		}
	}
	return false
}

// sameData reports whether recovery would make the same of both states. A record that has not changed
// is shared between them.
func sameData(a, b *metadata.State) bool {
	if a.Level() != b.Level() || !same(a.Tables(""), b.Tables("")) || !same(a.Backups(""), b.Backups("")) || !same(a.Profiles(""), b.Profiles("")) {
		return false
	}
	// Recovery looks for signs of life at these addresses.
	if !slices.EqualFunc(slices.Collect(a.Nodes), slices.Collect(b.Nodes), func(m, n *metadata.Node) bool { return m.Peer == n.Peer }) {
		return false
	}
	for table := range a.Tables("") {
		if !slices.EqualFunc(slices.Collect(a.Partitions(table.Range())), slices.Collect(b.Partitions(table.Range())), func(p, q *metadata.Partition) bool {
			return p == q || (p.Range == q.Range && p.View.Equal(q.View))
		}) {
			return false
		}
	}
	return true
}

func same[R comparable](a, b iter.Seq[R]) bool {
	return slices.Equal(slices.Collect(a), slices.Collect(b))
}

// replace stores next, and only then deletes what came before it.
func (k *Keeper) replace(ctx context.Context, next snapshot) (err error) {
	var before []string
	listing := k.saved.State == nil || next.taken.Sub(k.listed) >= idleInterval
	if !listing {
		before = names(k.saved.State)
	} else if before, err = k.Store.List(ctx, snapshotPrefix); err != nil {
		return err
	}
	// Checking after the listing means that nothing listed is a successor's.
	if err := objectstore.Verify(ctx, k.Store, next.Federation.ID); err != nil {
		return err
	}
	if err := next.write(ctx, k.Store); err != nil {
		// One copy may have been left as the newest, so the old snapshot no longer says what is needed.
		k.saved = snapshot{}
		return err
	}
	if k.saved = next; listing {
		k.listed = next.taken
	}
	for _, name := range before {
		if owner := federationOf(name); owner == "" || (owner == next.Federation.ID && name > stem(next.State)) {
			continue
		}
		if err := k.Store.Delete(ctx, name); err != nil {
			k.listed = time.Time{}
			return err
		}
	}
	return nil
}

// Fence returns segments as the collector may use them: it deletes nothing once the store has been
// taken over, however long this process was paused or cut off.
func (k *Keeper) Fence(segments collector.Store) collector.Store { return fenced{segments, k} }

type fenced struct {
	collector.Store
	keeper *Keeper
}

func (f fenced) Delete(ctx context.Context, id partition.SegmentID) error {
	if err := objectstore.Verify(ctx, f.keeper.Store, f.keeper.Index.State().Federation.ID); err != nil {
		return fmt.Errorf("%w: %w", objectstore.ErrUnavailable, err)
	}
	return f.Store.Delete(ctx, id)
}
