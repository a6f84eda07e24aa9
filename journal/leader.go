package journal

import (
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/spillway-db/spillway/internal/base/codec"
	"github.com/spillway-db/spillway/internal/base/notify"
	"github.com/spillway-db/spillway/internal/cluster/raftgroup"
	"github.com/spillway-db/spillway/metadata"
)

// Limits on one write.
const (
	// maxWriteBytes bounds the batch and result together, leaving room in a log entry for headers.
	maxWriteBytes = raftgroup.MaxEntryBytes - 1<<10
	// maxWriteFootprint bounds the batch once every change carries its whole key.
	maxWriteFootprint = 128 << 20
)

const (
	// entriesInFlight lets one group sync while the one before it is applied. More would only make
	// the groups smaller.
	entriesInFlight = 2

	// Writers slow down once the journal holds slowdownAt times its size, and stop at stopAt.
	slowdownAt = 2
	stopAt     = 3
	// slowestRate is the bytes per second, as a multiple of the size, of one writer just short of the stop.
	slowestRate = 0.5
	maxSlowdown = 100 * time.Millisecond
	// stallLimit is how long a stopped writer waits for a release before it is refused.
	stallLimit = 15 * time.Second
)

var (
	// ErrInvalid refuses a write that is malformed or too large.
	ErrInvalid = errors.New("invalid write")
	// ErrBacklog refuses a write because builds have fallen behind.
	ErrBacklog = errors.New("the journal is full because segments are not being built fast enough")

	errFenceRefused = errors.New("the range is already fenced, or is not this journal's")
)

// Leader changes a journal during one term. Its methods return raftgroup.ErrNotLeader if the entry
// will never take effect and raftgroup.ErrUnknown if it may yet.
type Leader struct {
	journal *Journal
	term    uint64
	ended   <-chan struct{}
	queue   *queue
}

// Term returns the raft term.
func (l *Leader) Term() uint64 { return l.term }

// State returns the latest state, which has every write that this leader has acknowledged.
func (l *Leader) State() *State { return l.journal.machine.published.Load() }

// Reshaped returns a channel that the next seal, release, fence or change of ownership closes.
func (l *Leader) Reshaped() <-chan struct{} { return l.journal.machine.reshaped.Next() }

// Confirm returns nil if no later leader had been elected when it was called.
func (l *Leader) Confirm(ctx context.Context) error { return l.journal.group.Confirm(ctx, l.term) }

// Write logs a write and returns its outcome. ctx bounds only the wait for room: once queued, the
// write is seen through, so that the caller can hold a lock until its fate is known.
func (l *Leader) Write(ctx context.Context, write *Write) (Outcome, error) {
	size, err := write.Batch.Measure()
	if err != nil {
		return Outcome{}, fmt.Errorf("%w: %w", ErrInvalid, err)
	}
	if len(write.Batch)+len(write.Result) > maxWriteBytes || size.Bytes > maxWriteFootprint || size.Changes > maxEntryChanges {
		return Outcome{}, fmt.Errorf("%w: %d changes of %d bytes are more than a journal takes at once", ErrInvalid, size.Changes, size.Bytes)
	}
	footprint := size.Bytes + int64(size.Changes*changeOverhead+len(write.Result)+writeFixedSize)
	queued, place, err := l.admit(ctx, write, size.Changes, footprint)
	if err != nil {
		return Outcome{}, err
	}
	return queued.outcome(place)
}

// Veto settles a retried request that cannot be logged again. It returns the outcome of an earlier
// try, or else makes sure that none will take effect.
func (l *Leader) Veto(id RequestID) (Outcome, error) {
	queued, place, err := l.queue.add(&Write{ID: id, veto: true}, 0, 0, math.MaxInt64)
	if err != nil {
		return Outcome{}, err
	}
	return queued.outcome(place)
}

// admit queues a write when the journal has room for it.
func (l *Leader) admit(ctx context.Context, write *Write, changes int, footprint int64) (*group, int, error) {
	full := l.journal.machine.fullBytes
	if pause := slowdown(l.State().Bytes(), footprint, full); pause > 0 {
		if err := notify.Wait(ctx, l.Reshaped(), pause); err != nil {
			return nil, 0, err
		}
	}
	var stalled time.Time
	for {
		queued, place, err := l.queue.add(write, changes, footprint, stopAt*full-l.State().Bytes())
		if queued != nil || err != nil {
			return queued, place, err
		}
		if stalled.IsZero() {
			stalled = time.Now()
		} else if time.Since(stalled) > stallLimit {
			return nil, 0, ErrBacklog
		}
		// Room also appears without a release, when queued writes are refused.
		if err := notify.Wait(ctx, l.Reshaped(), maxSlowdown); err != nil {
			return nil, 0, err
		}
	}
}

// slowdown returns how long a write should pause, so that writers meet a slope before the wall.
func slowdown(held, footprint, full int64) time.Duration {
	pressure := min(float64(held-slowdownAt*full)/float64((stopAt-slowdownAt)*full), 1)
	if pressure <= 0 {
		return 0
	}
	seconds := pressure * float64(footprint) / (slowestRate * float64(full))
	return min(time.Duration(seconds*float64(time.Second)), maxSlowdown)
}

// commit proposes groups until the term ends, and seals each generation that they fill.
func (l *Leader) commit(ctx context.Context) {
	for {
		if live := &l.State().live; live.bytes >= l.journal.machine.fullBytes {
			// Only the end of the term, or a transfer of it, fails a seal. The next turn tries again.
			if _, err := l.control(control{Seal: &live.number}); err != nil && notify.Wait(ctx, nil, time.Millisecond) != nil {
				return
			}
		}
		select {
		case <-ctx.Done():
			return
		case <-l.queue.ready:
		}
		l.queue.gather()
		if next := l.queue.take(); next != nil {
			result, err := l.propose(kindWrites, next.entry())
			l.queue.finish(next, result, err)
		}
	}
}

// Seal overflows the journal, unless its live generation is empty. Every write acknowledged before
// the call is then in a sealed or released generation.
func (l *Leader) Seal() error {
	live := &l.State().live
	if live.bytes == 0 {
		return nil
	}
	_, err := l.control(control{Seal: &live.number})
	return err
}

// Release lets go of the generations sealed at or before through. It carries forward each owned cell
// that is above floors, which must be in key order and committed to the metadata index.
func (l *Leader) Release(through uint64, floors []Floor) error {
	_, err := l.control(control{Release: &release{Through: through, Floors: floors}})
	return err
}

// Own logs what State.Reconcile found.
func (l *Leader) Own(change *Ownership) error {
	_, err := l.control(control{Ownership: change})
	return err
}

// Fence stops reads and writes of a partition until attempt has ended in the metadata index. It
// returns the fence's index, after which the range has no cells.
func (l *Leader) Fence(p *metadata.Partition, attempt metadata.AttemptID) (uint64, error) {
	result, err := l.control(control{Fence: &fence{Range: p.Range, Grant: p.Grant, Attempt: attempt}})
	if result.refused {
		return 0, errFenceRefused
	}
	return result.index, err
}

func (l *Leader) control(record control) (applied, error) {
	return l.propose(kindControl, append(make([]byte, headerSize), codec.Marshal(record)...))
}

func (l *Leader) propose(kind byte, entry []byte) (applied, error) {
	select {
	case <-l.ended:
		return applied{}, raftgroup.ErrNotLeader
	default:
	}
	header{kind: kind, term: l.term, micros: time.Now().UnixMicro()}.put(entry)
	result, err := l.journal.group.Propose(entry).Wait()
	if err == nil && result.void {
		err = raftgroup.ErrNotLeader
	}
	return result, err
}
