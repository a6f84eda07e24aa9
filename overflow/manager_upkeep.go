package overflow

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/spillway-db/spillway/internal/base/clock"
	"github.com/spillway-db/spillway/internal/base/notify"
	"github.com/spillway-db/spillway/metadata"
)

// tidyEvery is how soon an abandoned attempt is aborted.
const tidyEvery = time.Second

// Reconcile makes the journal accept writes for exactly the ranges that the index gives its service.
func (m *Manager) Reconcile() error {
	m.reconciling.Lock()
	defer m.reconciling.Unlock()
	// The journal is read first, so that the index has the attempt behind each of its fences.
	state := m.env.Journal.State()
	change := state.Reconcile(m.env.Index.State(), m.env.Service)
	if change.Empty() {
		return nil
	}
	return m.env.Journal.Own(change)
}

// followIndex adopts, drops and unfences ranges as soon as the index calls for it.
func (m *Manager) followIndex(ctx context.Context) {
	for {
		changed, reshaped := m.env.Index.Changed(), m.env.Journal.Reshaped()
		var retry <-chan time.Time
		err := m.Reconcile()
		if m.noteChore(ctx, reconciling, err); err != nil {
			retry = time.After(50 * time.Millisecond)
		}
		select {
		case <-ctx.Done():
			return
		case <-changed:
		case <-reshaped:
		case <-retry:
		}
	}
}

// tidy aborts the attempts that no task is running, and keeps the service's flush time current.
func (m *Manager) tidy(ctx context.Context) {
	for notify.Wait(ctx, nil, notify.Beat(tidyEvery)) == nil {
		var failed error
		for _, id := range m.abandoned() {
			abort := &metadata.Abort{Attempt: id, Failure: "its task lost touch with the metadata index"}
			_, err := m.env.Index.Propose(ctx, metadata.Command{Abort: abort})
			failed = cmp.Or(failed, err)
		}
		m.noteChore(ctx, aborting, failed)
		m.noteChore(ctx, marking, m.markFlushed(ctx, m.config.MaxAge/4))
	}
}

// abandoned returns the service's attempts whose Begin, Commit or Abort went unanswered.
func (m *Manager) abandoned() []metadata.AttemptID {
	index := m.env.Index.State()
	if group, _ := index.Group(m.env.Service); group.Term != m.env.Journal.Term() {
		return nil
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	var abandoned []metadata.AttemptID
	for attempt := range index.Attempts {
		if attempt.Service == m.env.Service && !slices.ContainsFunc(m.running, func(r *run) bool {
			return r.beginning || slices.Contains(r.attempts, attempt.ID)
		}) {
			abandoned = append(abandoned, attempt.ID)
		}
	}
	return abandoned
}

// markFlushed records the time before which every acknowledged write is in segments, if that has
// advanced by more than step, or if the recorded one lies in the future.
func (m *Manager) markFlushed(ctx context.Context, step time.Duration) error {
	through := time.Now()
	state := m.env.Journal.State()
	if state.Newest().After(through.Add(clock.Tolerance)) {
		// A wrong clock dated some cells. Their age is unknown, so nothing can be said until they are stored.
		m.FlushSoon()
		return nil
	}
	if oldest := state.Oldest(); !oldest.IsZero() && oldest.Before(through) {
		through = oldest
	}
	service := m.env.Index.State().Service(m.env.Service)
	if service == nil || (through.Sub(service.Flushed) <= step && !service.Flushed.After(time.Now().Add(clock.Tolerance))) {
		return nil
	}
	if err := m.env.Journal.Confirm(ctx); err != nil {
		return err
	}
	_, err := m.env.Index.Propose(ctx, metadata.Command{MarkFlushed: &metadata.MarkFlushed{Service: m.env.Service, Through: through}})
	return err
}
