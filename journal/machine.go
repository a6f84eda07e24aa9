package journal

import (
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/internal/base/codec"
	"github.com/spillway-db/spillway/internal/base/notify"
	"github.com/spillway-db/spillway/internal/storage/skiplist"
)

// applied is what the leader learns from one of its entries.
type applied struct {
	index uint64
	// void says that the entry reached the log in a later term than it was made in.
	void bool
	// refused says that a fence could not be raised.
	refused  bool
	outcomes []Outcome
}

// machine applies a journal's log. It consults no clock and no metadata, so replicas agree.
type machine struct {
	fullBytes int64
	// next is the state being made. It is published only when a whole entry has been applied.
	next      State
	published atomic.Pointer[State]
	sessions  *sessions

	// reshaped fires after each control entry.
	reshaped notify.Broadcast
	// snapshotDue fires when a snapshot would be cheap, or the log has grown long without one.
	snapshotDue notify.Nudge
	loggedBytes int64

	prefix []byte
	rows   [skiplist.WarmKeys][]byte
}

func newMachine(fullBytes int64) *machine {
	m := &machine{fullBytes: fullBytes, sessions: newSessions(0, nil), snapshotDue: notify.NewNudge()}
	m.publish()
	return m
}

func (m *machine) publish() {
	state := m.next
	m.published.Store(&state)
}

// Apply fails only on an entry that no leader of this build could have made.
func (m *machine) Apply(index, term uint64, data []byte) (applied, error) {
	head, body, err := cutHeader(data)
	if err != nil {
		return applied{}, err
	}
	m.next.index, m.next.term = index, term
	result := applied{index: index, void: head.term != term}
	switch {
	case result.void:
	case head.kind == kindWrites:
		result.outcomes, err = m.applyWrites(body, head.micros)
	case head.kind == kindControl:
		result.refused, err = m.applyControl(body, head.micros)
		defer m.reshaped.Notify()
	default:
		err = fmt.Errorf("its kind, %d, is unknown, so %w", head.kind, errNewerEntry)
	}
	if err != nil {
		return applied{}, fmt.Errorf("journal entry %d: %w", index, err)
	}
	m.publish()
	// Refused and repeated writes lengthen the log without ever filling a generation.
	if m.loggedBytes += int64(len(data)); m.loggedBytes > 2*m.fullBytes {
		m.askForSnapshot()
	}
	return result, nil
}

func (m *machine) askForSnapshot() {
	m.loggedBytes = 0
	m.snapshotDue.Send()
}

func (m *machine) applyWrites(body []byte, micros int64) ([]Outcome, error) {
	var (
		outcomes []Outcome
		err      error
		next     = firstVersion(m.next.index)
	)
	m.warm(body)
	for len(body) > 0 && err == nil {
		write, rest, ok := cutWrite(body)
		if !ok {
			return nil, whyNoWrite(body)
		}
		body = rest
		// The id comes first: a write that was applied stays applied after its rows have moved.
		outcomes = append(outcomes, m.sessions.once(write.ID, micros, func() Outcome {
			if write.veto || !m.next.accepts(write.Table, write.Batch, write.ReadAt) {
				return Outcome{Verdict: NotOwned}
			}
			next, err = m.insert(&write, next, micros)
			return Outcome{Verdict: Applied, Result: write.Result}
		}))
	}
	return outcomes, err
}

// warm has the searches for an entry's rows wait for memory side by side, and not one after another.
func (m *machine) warm(body []byte) {
	if m.next.live.bytes == 0 {
		return
	}
	count := 0
	for write, rest, ok := cutWrite(body); ok; write, rest, ok = cutWrite(rest) {
		for row := range write.Batch.Rows {
			m.rows[count] = cell.AppendRow(m.rows[count][:0], write.Table, string(row))
			if count++; count == len(m.rows) {
				m.next.live.cells.Warm(m.rows[:])
				count = 0
			}
		}
	}
	if count > 1 {
		m.next.live.cells.Warm(m.rows[:count])
	}
}

// insert puts a write's changes in the live generation from version next on, and returns the version
// after them.
func (m *machine) insert(write *Write, next version, micros int64) (version, error) {
	for row, changes := range write.Batch.Rows {
		if len(row) > cell.MaxRowKeySize {
			return 0, errMalformedEntry
		}
		m.prefix = cell.AppendRow(m.prefix[:0], write.Table, string(row))
		for rowLen, first := len(m.prefix), next; len(changes) > 0; next++ {
			key, value, rest, ok := changes.Next(m.prefix[:rowLen], micros)
			if !ok && !cell.Stamp(changes[0]).Known() {
				return 0, fmt.Errorf("a change has the unknown stamp %d, so %w", changes[0], errNewerEntry)
			}
			if !ok || next > lastVersion(m.next.index) {
				return 0, errMalformedEntry
			}
			m.put(&m.next.live, change{key: key, value: value, version: next, millis: micros / 1000, sameRow: next > first})
			m.prefix, changes = key, rest
		}
	}
	return next, nil
}

func (m *machine) put(g *generation, c change) { g.put(c, m.fullBytes) }

func (m *machine) applyControl(body []byte, micros int64) (refused bool, err error) {
	record, err := codec.Unmarshal[control](body)
	switch {
	case err != nil:
		return false, err
	case record.Seal != nil:
		m.seal(*record.Seal)
		m.sessions.expire(micros)
	case record.Release != nil:
		m.release(record.Release)
	case record.Ownership != nil:
		m.next.spans = m.next.spans.changed(record.Ownership, m.next.index)
		if len(record.Ownership.Unfence) > 0 {
			m.next.lifted = m.next.index
		}
	case record.Fence != nil:
		var raised bool
		m.next.spans, raised = m.next.spans.fenced(record.Fence)
		return !raised, nil
	default:
		return false, errMalformedEntry
	}
	return false, nil
}

// seal does not ask whether the generation is empty, so that its effect rests on the log alone.
func (m *machine) seal(number uint64) {
	full := m.next.live
	if full.number != number {
		return
	}
	full.through, full.released = m.next.index, &releaseNotice{done: make(chan struct{})}
	m.next.sealed = append(slices.Clip(m.next.sealed), full)
	m.next.live = generation{number: number + 1}
	m.askForSnapshot()
}

func (m *machine) release(r *release) {
	carried := m.next.spans.needed(r.Floors)
	kept := m.next.sealed
	for ; len(kept) > 0 && kept[0].through <= r.Through; kept = kept[1:] {
		old := &kept[0]
		for c := range old.changes(carried, old.through) {
			m.put(&m.next.live, c)
		}
		old.released.carried = carried
		close(old.released.done)
	}
	// A copy, because the old array would keep the released skiplists alive.
	m.next.sealed = append([]generation(nil), kept...)
}
