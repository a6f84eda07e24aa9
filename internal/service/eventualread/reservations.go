package eventualread

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strconv"
	"sync"
	"time"

	"golang.org/x/sync/singleflight"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/base/health"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

const (
	// maxLag is how old the server's last word from the metadata index may be when a scan starts. A
	// server that is cut off must refuse scans, or a flush could stay unseen for ever.
	maxLag = 2 * time.Second
	// indexTimeout is how long a scan waits for the index before it is sent elsewhere.
	indexTimeout = 3 * time.Second
	// maxCached bounds the reservations that are kept while no scan uses them.
	maxCached = 4096
	// reserveTries allows for a partition that is reshaped while it is being reserved.
	reserveTries = 3
)

// reservation is a view that the server may read.
type reservation struct {
	*metadata.Reservation
	users    int
	lastUsed time.Time
}

// reservations shares leases on views among scans. The server keeps an old view of a partition for as
// long as a scan is in it, and gives new scans the current one.
type reservations struct {
	Config
	// calls lets scans that need the same thing from the index share one call.
	calls singleflight.Group

	mu     sync.Mutex
	all    map[metadata.ReservationID]*reservation
	newest map[metadata.PartitionID]*reservation
	synced time.Time
}

func newReservations(config Config) *reservations {
	return &reservations{
		Config: config,
		all:    make(map[metadata.ReservationID]*reservation),
		newest: make(map[metadata.PartitionID]*reservation),
	}
}

// acquire returns the view in which a scan of rows begins, and a time before which it has every write.
func (r *reservations) acquire(ctx context.Context, rows partition.Range, reversed bool) (*reservation, time.Time, error) {
	if err := r.catchUp(ctx); err != nil {
		return nil, time.Time{}, err
	}
	for range reserveTries {
		state := r.Index.State()
		current := state.LocateFirst(rows, reversed)
		if current == nil {
			return nil, time.Time{}, status.Error(codes.NotFound, "the table has been deleted")
		}
		if held := r.reuse(state, current); held != nil {
			// An unchanged view grows fresher as its owner reports that it has nothing to add.
			return held, state.Service(current.Owner).Flushed, nil
		}
		held, err := r.share(ctx, strconv.FormatUint(uint64(current.ID), 10), func(ctx context.Context) (*reservation, error) {
			return r.reserve(ctx, rows, reversed)
		})
		if err != nil {
			return nil, time.Time{}, err
		}
		if held != nil && held.Partition.ID == current.ID && r.use(held) {
			return held, held.Flushed, nil
		}
	}
	return nil, time.Time{}, status.Error(codes.Aborted, "the partition kept changing while it was being reserved")
}

func (r *reservations) catchUp(ctx context.Context) error {
	r.mu.Lock()
	recent := time.Since(r.synced) < maxLag
	r.mu.Unlock()
	if recent {
		return nil
	}
	_, err := r.share(ctx, "sync", func(ctx context.Context) (*reservation, error) {
		asked := time.Now()
		if err := r.Index.Sync(ctx); err != nil {
			return nil, err
		}
		r.mu.Lock()
		defer r.mu.Unlock()
		r.synced = asked
		return nil, nil
	})
	return err
}

// share makes one call for all the scans that ask under key, and lets none of them cancel it.
func (r *reservations) share(ctx context.Context, key string, call func(context.Context) (*reservation, error)) (*reservation, error) {
	select {
	case result := <-r.calls.DoChan(key, func() (any, error) {
		detached, cancel := context.WithTimeout(context.WithoutCancel(ctx), indexTimeout)
		defer cancel()
		return call(detached)
	}):
		if result.Err != nil {
			return nil, status.Errorf(codes.Unavailable, "the scan server cannot reach the metadata index: %v", result.Err)
		}
		return result.Val.(*reservation), nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// reserve returns nil if the table or the reservation is already gone.
func (r *reservations) reserve(ctx context.Context, rows partition.Range, reversed bool) (*reservation, error) {
	result, err := r.Index.Propose(ctx, metadata.Command{Reserve: &metadata.Reserve{Holder: r.Node, Rows: rows, Reversed: reversed, Lease: r.Lease}})
	if err != nil && !errors.Is(err, metadata.ErrNotFound) {
		return nil, err
	}
	record := r.Index.State().Reservation(metadata.ReservationID(result.ID))
	if record == nil {
		return nil, nil
	}
	held := &reservation{Reservation: record, lastUsed: time.Now()}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.all[held.ID], r.newest[held.Partition.ID] = held, held
	return held, nil
}

// isCurrent reports whether, in state, the lease stands and the partition has no newer view.
func (held *reservation) isCurrent(state *metadata.State) bool {
	current := state.Partition(held.Partition.ID)
	return current != nil && state.Reservation(held.ID) != nil && current.View.Equal(held.Partition.View)
}

func (r *reservations) reuse(state *metadata.State, current *metadata.Partition) *reservation {
	r.mu.Lock()
	defer r.mu.Unlock()
	held := r.newest[current.ID]
	if held == nil || !held.isCurrent(state) {
		return nil
	}
	held.users++
	return held
}

// use reports false if the reservation has been given up.
func (r *reservations) use(held *reservation) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	held.users++
	return r.all[held.ID] != nil
}

func (r *reservations) release(held *reservation) {
	r.mu.Lock()
	defer r.mu.Unlock()
	held.users--
	held.lastUsed = time.Now()
}

// lapsed reports whether the lease may have run out, so that a missing segment is no sign of damage.
func (r *reservations) lapsed(held *reservation) bool {
	record := r.Index.State().Reservation(held.ID)
	return record == nil || time.Now().After(record.Expires)
}

// keep renews the leases that are needed and gives up the rest, until ctx ends.
func (r *reservations) keep(ctx context.Context) {
	ticker := time.NewTicker(min(time.Second, r.Lease/6, r.Unused))
	defer ticker.Stop()
	for renewed := time.Now(); ; {
		select {
		case <-ticker.C:
		case <-ctx.Done():
			r.giveUpUnused(context.WithoutCancel(ctx))
			return
		}
		kept, dropped := r.sort(r.Unused)
		r.renew(ctx, dropped, 0)
		if now := time.Now(); now.Sub(renewed) >= r.Lease/3 && r.renew(ctx, kept, r.Lease) {
			renewed = now
		}
	}
}

func (r *reservations) giveUpUnused(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	_, dropped := r.sort(0)
	r.renew(ctx, dropped, 0)
}

// sort forgets the reservations that no scan is in and that are stale or have lain unused that long.
func (r *reservations) sort(unused time.Duration) (kept, dropped []metadata.ReservationID) {
	r.mu.Lock()
	defer r.mu.Unlock()
	state := r.Index.State()
	byRecency := slices.SortedFunc(maps.Values(r.all), func(a, b *reservation) int { return b.lastUsed.Compare(a.lastUsed) })
	for i, held := range byRecency {
		newest := r.newest[held.Partition.ID] == held
		if held.users > 0 || (newest && i < maxCached && time.Since(held.lastUsed) < unused && held.isCurrent(state)) {
			kept = append(kept, held.ID)
			continue
		}
		dropped = append(dropped, held.ID)
		delete(r.all, held.ID)
		if newest {
			delete(r.newest, held.Partition.ID)
		}
	}
	return kept, dropped
}

// renew reports whether it succeeded. A lease that could not be given up runs out by itself.
func (r *reservations) renew(ctx context.Context, ids []metadata.ReservationID, lease time.Duration) bool {
	if len(ids) == 0 {
		return true
	}
	limited, cancel := context.WithTimeout(ctx, indexTimeout)
	defer cancel()
	_, err := r.Index.Propose(limited, metadata.Command{Renew: &metadata.Renew{Reservations: ids, Lease: lease}})
	if lease > 0 {
		topic := health.Topic{Kind: health.Reservations, Subject: "a scan server cannot renew its reservations, so its scans may have to start again"}
		r.Health.Report(topic, err, "Make sure that the metadata index has a quorum, and that the node can reach it.")
	}
	if err != nil && lease > 0 && ctx.Err() == nil {
		r.Logger.Warn("could not renew the scan server's reservations", "error", err)
	}
	return err == nil
}
