package metadata

import (
	"github.com/spillway-db/spillway/partition"
)

const (
	// keptEvents is how many ended attempts the index remembers.
	keptEvents = 1024
	// maxAttemptSegments bounds the names that one attempt may register.
	maxAttemptSegments = 1024
)

// Begin opens an attempt: it claims the partitions and registers the names of the segments that the
// attempt may upload. Result.ID is the attempt's id.
type Begin struct {
	Action Action `cbor:"1,keyasint"`
	// Service's leader in Term runs the attempt.
	Service ServiceID `cbor:"2,keyasint"`
	Term    uint64    `cbor:"3,keyasint"`
	// Claims has no partition for a build, two siblings for a join, and otherwise one.
	Claims   []Ref     `cbor:"4,keyasint,omitempty"`
	Segments int       `cbor:"5,keyasint,omitempty"`
	Target   ServiceID `cbor:"6,keyasint,omitempty"`
	Reason   string    `cbor:"7,keyasint"`
	Request  string    `cbor:"8,keyasint,omitempty"`
}

func (c *Begin) decide(t *txn) error {
	if err := c.validate(t); err != nil {
		return err
	}
	attempt := &Attempt{
		ID: AttemptID(t.newID()), Action: c.Action, Service: c.Service, Claims: c.Claims,
		Target: c.Target, Reason: c.Reason, Request: c.Request, Started: t.now,
	}
	for i, ref := range c.Claims {
		claimed, err := t.owned(ref, c.Service)
		switch {
		case err != nil:
			return err
		case claimed.Claim != 0:
			return refuse(ErrConflict, "partition %d is claimed by attempt %d", ref.ID, claimed.Claim)
		case i == 0:
			attempt.Range = claimed.Range
		case !attempt.Range.Meets(claimed.Range):
			return refuse(ErrInvalid, "partition %d is not the right sibling", ref.ID)
		}
		attempt.Range.End, claimed.Claim = claimed.Range.End, attempt.ID
		t.putPartition(claimed)
	}
	for range c.Segments {
		id := partition.SegmentID(t.newID())
		*t.segment(id) = Segment{ID: id, Writer: attempt.ID, Written: t.now.UnixMicro(), Merged: c.Action == Merge}
		attempt.Segments = append(attempt.Segments, id)
	}
	t.change.Attempts.put(attempt)
	t.result.ID, t.result.Segments = uint64(attempt.ID), attempt.Segments
	return nil
}

func (c *Begin) validate(t *txn) error {
	claims := 1
	switch c.Action {
	case Build:
		claims = 0
	case Join:
		claims = 2
	case Merge, Split, TailSplit, ScatterSplit, Move, DropRange:
	default:
		return refuse(ErrInvalid, "%q is not an action", c.Action)
	}
	switch {
	case c.Service == IndexGroup || len(c.Claims) != claims || c.Segments > maxAttemptSegments:
		return refuse(ErrInvalid, "a %s needs a data service, %d partitions and at most %d segments", c.Action, claims, maxAttemptSegments)
	case c.Action == Move && (c.Target == c.Service || t.state.Service(c.Target) == nil):
		return refuse(ErrConflict, "data service %d cannot take a partition from %d", c.Target, c.Service)
	}
	_, err := t.ledGroup(c.Service, c.Term)
	return err
}

// owned returns a copy of a partition, provided that it is still as ref and owner say.
func (t *txn) owned(ref Ref, owner ServiceID) (*Partition, error) {
	current := t.state.Partition(ref.ID)
	if current == nil || current.Epoch != ref.Epoch || current.Owner != owner {
		return nil, refuse(ErrConflict, "partition %d has been reshaped, moved or deleted", ref.ID)
	}
	working := *current
	return &working, nil
}

// Abort ends an attempt without effect. It succeeds too if the attempt has already ended, either way,
// so once it returns the attempt's fate is fixed and the partitions show it.
type Abort struct {
	Attempt AttemptID `cbor:"1,keyasint"`
	Failure string    `cbor:"2,keyasint"`
}

func (c *Abort) decide(t *txn) error {
	if c.Failure == "" {
		return refuse(ErrInvalid, "an abort needs a reason")
	}
	if attempt := t.state.Attempt(c.Attempt); attempt != nil {
		t.abort(attempt, c.Failure)
	}
	return nil
}

func (t *txn) abortAll(service ServiceID, failure string) {
	for attempt := range t.state.Attempts {
		if attempt.Service == service {
			t.abort(attempt, failure)
		}
	}
}

func (t *txn) abort(attempt *Attempt, failure string) {
	for _, ref := range attempt.Claims {
		if claimed := t.state.Partition(ref.ID); claimed != nil {
			freed := *claimed
			freed.Claim = 0
			t.putPartition(&freed)
		}
	}
	t.end(attempt, Event{Failure: failure})
}

// end closes an attempt and records how it went.
func (t *txn) end(attempt *Attempt, event Event) {
	for _, id := range attempt.Segments {
		t.segment(id).Writer = 0
	}
	t.change.Attempts.delete(attempt.ID)

	t.change.Header.LastEvent++
	event.Number, event.Attempt, event.Ended = t.change.Header.LastEvent, *attempt, t.now
	t.change.Events.put(&event)
	if event.Number > keptEvents {
		t.change.Events.delete(event.Number - keptEvents)
	}
}
