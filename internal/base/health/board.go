package health

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"time"
)

const (
	// Patience is how long an activity must keep failing before it is a problem and not a blip.
	Patience = 5 * time.Second
	// A failure that does not recur is forgotten, since its activity may have lost its purpose and so
	// never succeed: after three times the longest wait between its tries, and at least minMemory.
	minMemory = time.Minute
	// firstMemory applies until there has been a second try, which for the slowest activity takes this long.
	firstMemory = time.Hour + time.Minute

	// maxPerKind keeps a flood of one kind from crowding out another.
	maxPerKind = 16
	maxText    = 1 << 10
)

// Board holds a node's problems. A nil Board holds nothing and ignores every report.
type Board struct {
	mu      sync.Mutex
	entries map[Kind]map[string]*entry
}

type entry struct {
	cause, next string
	first, last time.Time
	longestWait time.Duration
	// held marks a condition, which shows at once and stays until it is cleared.
	held bool
}

// NewBoard returns an empty Board.
func NewBoard() *Board { return &Board{entries: map[Kind]map[string]*entry{}} }

// Report records one try of an activity that is retried. A nil err clears the topic. Failures become a
// problem once they have gone on for Patience with no success between. A cancelled try counts for nothing.
func (b *Board) Report(topic Topic, err error, next string) {
	switch {
	case err == nil:
		b.Clear(topic)
	case !errors.Is(err, context.Canceled):
		b.record(topic, err.Error(), next, false)
	}
}

// Raise records a condition, which is a problem at once and until it is cleared.
func (b *Board) Raise(topic Topic, cause, next string) { b.record(topic, cause, next, true) }

// Clear says that the topic is no longer a problem, or no longer this node's concern.
func (b *Board) Clear(topic Topic) {
	if b == nil {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	delete(b.entries[topic.Kind], clip(topic.Subject))
}

func (b *Board) record(topic Topic, cause, next string, held bool) {
	if b == nil {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	now, subject := time.Now(), clip(topic.Subject)
	b.forget(now)
	entries := b.entries[topic.Kind]
	if entries == nil {
		entries = map[string]*entry{}
		b.entries[topic.Kind] = entries
	}
	e := entries[subject]
	if e == nil {
		if len(entries) == maxPerKind && !evictBlip(entries) {
			// The kind already shows. An activity will report again once there is room.
			return
		}
		e = &entry{first: now, last: now}
		entries[subject] = e
	}
	e.longestWait = max(e.longestWait, now.Sub(e.last))
	e.cause, e.next, e.last, e.held = clip(cause), clip(next), now, held
}

// evictBlip drops the entry that failed last of those that are not problems yet, so that under a flood
// the earlier ones still get to be.
func evictBlip(entries map[string]*entry) bool {
	var subject string
	var newest *entry
	for s, e := range entries {
		if !e.isProblem() && (newest == nil || e.first.After(newest.first)) {
			subject, newest = s, e
		}
	}
	if newest != nil {
		delete(entries, subject)
	}
	return newest != nil
}

func (b *Board) forget(now time.Time) {
	for _, entries := range b.entries {
		for subject, e := range entries {
			memory := max(minMemory, 3*e.longestWait)
			if e.longestWait == 0 {
				memory = firstMemory
			}
			if !e.held && now.Sub(e.last) > memory {
				delete(entries, subject)
			}
		}
	}
}

func (e *entry) isProblem() bool { return e.held || e.last.Sub(e.first) >= Patience }

// Problems returns what is wrong now, in the order of Kinds.
func (b *Board) Problems() []Problem {
	if b == nil {
		return nil
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	now := time.Now()
	b.forget(now)
	var problems []Problem
	for kind, entries := range b.entries {
		for subject, e := range entries {
			if e.isProblem() {
				problems = append(problems, Problem{Topic{kind, subject}, e.cause, e.next, now.Sub(e.first)})
			}
		}
	}
	slices.SortFunc(problems, func(a, b Problem) int { return a.Compare(b.Topic) })
	return problems
}

// Compare orders topics as Kinds does, which puts the store before what fails for want of it.
func (t Topic) Compare(other Topic) int {
	kinds := Kinds()
	return cmp.Or(
		cmp.Compare(slices.Index(kinds, t.Kind), slices.Index(kinds, other.Kind)),
		cmp.Compare(t.Kind, other.Kind), cmp.Compare(t.Subject, other.Subject))
}

// clip makes text one bounded line of valid UTF-8, which protobuf insists on.
func clip(text string) string {
	if len(text) > maxText {
		text = text[:maxText] + "..."
	}
	return strings.ReplaceAll(strings.ToValidUTF8(text, "?"), "\n", "; ")
}
