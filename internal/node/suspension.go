package node

import (
	"context"
	"errors"
	"time"

	"github.com/spillway-db/spillway/internal/cluster/raftgroup"
	"github.com/spillway-db/spillway/internal/storage/headroom"
	"github.com/spillway-db/spillway/metadata"
)

const (
	// A suspended replica is tried again after reopenPause if its disk seems to have room, and after
	// blindPause in any case: what it needs may be less than the reserve.
	reopenPause = 500 * time.Millisecond
	blindPause  = 10 * time.Second
)

// suspension is a replica that is closed because a write found no space. It has acknowledged nothing
// since, and opening it again recovers it from its files, as after a crash.
type suspension struct {
	bootstrap bool
	// since is the first of a run of failures, and tried the last try to end it.
	since, tried time.Time
	// open says that the last try has not failed yet.
	open bool
}

// launch is open, but waits for space or for a repair instead of failing.
func (r *replicas) launch(id metadata.ServiceID, bootstrap bool) error {
	err := r.open(id, bootstrap)
	if errors.Is(err, raftgroup.ErrDamaged) {
		return r.quarantine(id, err)
	}
	if !headroom.IsNoSpace(err) {
		return err
	}
	r.suspend(id, bootstrap, err)
	return nil
}

func (r *replicas) suspend(id metadata.ServiceID, bootstrap bool, cause error) {
	if err := r.node.disks.ballast.Drop(); err != nil {
		r.node.logger.Warn("cannot free the disk space that was set aside", "error", err)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	s, again := r.suspended[id]
	if !again {
		s.since = time.Now()
		r.node.logger.Warn("closed a replica until there is disk space for it", "group", id, "error", cause)
	}
	s.bootstrap, s.open = bootstrap, false
	r.suspended[id] = s
	r.node.disks.changed.Send()
}

// await waits for the index to change, or for retry. It revives and repairs replicas meanwhile, since the
// index may need one.
func (r *replicas) await(ctx context.Context, changed <-chan struct{}, retry <-chan time.Time) error {
	for {
		var again <-chan time.Time
		suspended, reviveErr := r.revive()
		unmarked, repairErr := r.repair(ctx)
		if err := errors.Join(reviveErr, repairErr); err != nil {
			return err
		}
		if suspended || unmarked {
			again = time.After(reopenPause)
		}
		select {
		case <-changed:
			return nil
		case <-retry:
			return nil
		case <-ctx.Done():
			return ctx.Err()
		case <-r.stricken:
		case <-again:
		}
	}
}

// revive closes the replicas that have run out of space, and reopens those whose turn it is. It
// reports whether to call again soon.
func (r *replicas) revive() (waiting bool, err error) {
	for id, running := range r.all() {
		if cause := running.Raft().Err(); headroom.IsNoSpace(cause) {
			if err := r.close(id); err != nil {
				return false, err
			}
			r.suspend(id, running.bootstrap, cause)
		}
	}
	due, waiting := r.dueForReopening(time.Now())
	for id, bootstrap := range due {
		if err := r.launch(id, bootstrap); err != nil {
			return false, err
		}
	}
	return waiting, nil
}

// dueForReopening also ends the suspensions of replicas that have stayed open.
func (r *replicas) dueForReopening(now time.Time) (due map[metadata.ServiceID]bool, waiting bool) {
	pause := reopenPause
	if r.node.disks.data.Space().Level >= headroom.Full {
		pause = blindPause
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	due = make(map[metadata.ServiceID]bool)
	for id, s := range r.suspended {
		switch {
		case now.Sub(s.tried) < pause:
		case s.open:
			delete(r.suspended, id)
			r.node.logger.Info("reopened a replica", "group", id)
		default:
			s.tried, s.open = now, true
			r.suspended[id], due[id] = s, s.bootstrap
		}
	}
	return due, len(r.suspended) > 0
}

func (r *replicas) isSuspended(id metadata.ServiceID) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	_, found := r.suspended[id]
	return found
}

func (r *replicas) forgetSuspension(id metadata.ServiceID) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.suspended, id)
}

// suspendedSince returns when the oldest suspension began, in Unix milliseconds, or zero.
func (r *replicas) suspendedSince() (oldest int64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, s := range r.suspended {
		if since := s.since.UnixMilli(); oldest == 0 || since < oldest {
			oldest = since
		}
	}
	return oldest
}
