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
	minMemory = 20 * time.Second
	// firstMemory applies until there has been a second try, and outlasts one that has to time out.
	firstMemory = 2 * time.Minute

	// maxPerKind keeps a flood of one kind from crowding out another.
	maxPerKind = 16
	maxText    = 1 << 10
)

// Board holds a node's problems. A nil Board holds nothing and ignores every report.
type Board struct {
	mu      sync.Mutex
	entries map[Kind]map[Topic]*entry
	calls   map[*call]struct{}
}

type entry struct {
	cause, next string
	first, last time.Time
	longestWait time.Duration
	// held marks a condition, which shows at once and stays until it is cleared.
	held bool
}

// NewBoard returns an empty Board.
func NewBoard() *Board {
	return &Board{entries: map[Kind]map[Topic]*entry{}, calls: map[*call]struct{}{}}
}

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
	delete(b.entries[topic.Kind], topic.clipped())
}

func (b *Board) record(topic Topic, cause, next string, held bool) {
	if b == nil {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	now, topic := time.Now(), topic.clipped()
	b.forget(now)
	entries := b.entries[topic.Kind]
	if entries == nil {
		entries = map[Topic]*entry{}
		b.entries[topic.Kind] = entries
	}
	e := entries[topic]
	if e == nil {
		if len(entries) == maxPerKind && !evictBlip(entries) {
			// The kind already shows. An activity will report again once there is room.
			return
		}
		e = &entry{first: now, last: now}
		entries[topic] = e
	}
	e.longestWait = max(e.longestWait, now.Sub(e.last))
	e.cause, e.next, e.last, e.held = clip(cause), clip(next), now, held
}

// evictBlip drops the newest of those that are not problems yet, so that under a flood
// the earlier ones still get to be.
func evictBlip(entries map[Topic]*entry) bool {
	var topic Topic
	var newest *entry
	for t, e := range entries {
		if !e.isProblem() && (newest == nil || e.first.After(newest.first)) {
			topic, newest = t, e
		}
	}
	if newest != nil {
		delete(entries, topic)
	}
	return newest != nil
}

func (b *Board) forget(now time.Time) {
	for _, entries := range b.entries {
		for topic, e := range entries {
			memory := max(minMemory, 3*e.longestWait)
			if e.longestWait == 0 {
				memory = firstMemory
			}
			if !e.held && now.Sub(e.last) > memory {
				delete(entries, topic)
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
	problems := b.hung(now)
	for _, entries := range b.entries {
		for topic, e := range entries {
			if e.isProblem() {
				problems = append(problems, Problem{topic, e.cause, e.next, now.Sub(e.first)})
			}
		}
	}
	slices.SortFunc(problems, func(a, b Problem) int {
		return cmp.Or(a.Compare(b.Topic), cmp.Compare(b.For, a.For), cmp.Compare(a.Instance, b.Instance))
	})
	// Of the instances of one subject, the oldest speaks for all.
	return slices.CompactFunc(problems, func(a, b Problem) bool { return a.Compare(b.Topic) == 0 })
}

// Compare orders topics as Kinds does, which puts the store before what fails for want of it.
func (t Topic) Compare(other Topic) int {
	kinds := Kinds()
	return cmp.Or(
		cmp.Compare(slices.Index(kinds, t.Kind), slices.Index(kinds, other.Kind)),
		cmp.Compare(t.Kind, other.Kind), cmp.Compare(t.Subject, other.Subject))
}

func (t Topic) clipped() Topic {
	t.Subject = clip(t.Subject)
	return t
}

// clip makes text one bounded line of valid UTF-8, which protobuf insists on.
func clip(text string) string {
	if len(text) > maxText {
		text = text[:maxText] + "..."
	}
	return strings.ReplaceAll(strings.ToValidUTF8(text, "?"), "\n", "; ")
}
