package metadata

import (
	"cmp"
	"time"

	"github.com/spillway-db/spillway/partition"
)

// Condemn permits the deletion of retired segments. The sender has made sure that no reader pins them.
type Condemn struct {
	Segments []partition.SegmentID `cbor:"1,keyasint"`
}

func (c *Condemn) decide(t *txn) error {
	for _, id := range c.Segments {
		if stored := t.state.Segment(id); stored == nil || stored.Retired == 0 {
			return refuse(ErrConflict, "segment %d is not retired", id)
		}
		t.segment(id).Condemned = true
	}
	return nil
}

// Forget drops the records of condemned segments, once their files are gone.
type Forget struct {
	Segments []partition.SegmentID `cbor:"1,keyasint"`
}

func (c *Forget) decide(t *txn) error {
	for _, id := range c.Segments {
		if stored := t.state.Segment(id); stored != nil && !stored.Condemned {
			return refuse(ErrConflict, "segment %d is not condemned", id)
		}
		t.change.Segments.delete(id)
	}
	return nil
}

// Reserve reads the view of the first partition in Rows, or the last if Reversed, and keeps its
// segments alive for the length of Lease. Result.ID is the reservation's id.
type Reserve struct {
	Holder   NodeID          `cbor:"1,keyasint"`
	Rows     partition.Range `cbor:"2,keyasint"`
	Reversed bool            `cbor:"3,keyasint,omitempty"`
	Lease    time.Duration   `cbor:"4,keyasint"`
}

func (c *Reserve) decide(t *txn) error {
	reserved := t.state.Locate(c.Rows.Table, c.Rows.Start)
	if c.Reversed {
		reserved = t.state.LocateLast(c.Rows)
	}
	if reserved == nil {
		return refuse(ErrNotFound, "table %d does not exist", c.Rows.Table)
	}
	t.result.ID = t.newID()
	t.hold(reserved.View, +1)
	t.change.Reservations.put(&Reservation{
		ID: ReservationID(t.result.ID), Holder: c.Holder, Partition: *reserved,
		Flushed: t.state.Service(reserved.Owner).Flushed, Expires: t.now.Add(c.Lease),
	})
	return nil
}

// Renew restarts the leases of those of Reservations that still exist. A zero Lease gives them up.
type Renew struct {
	Reservations []ReservationID `cbor:"1,keyasint"`
	Lease        time.Duration   `cbor:"2,keyasint,omitempty"`
}

func (c *Renew) decide(t *txn) error {
	seen := make(map[ReservationID]bool, len(c.Reservations))
	for _, id := range c.Reservations {
		switch held := t.state.Reservation(id); {
		case held == nil || seen[id]:
		case c.Lease == 0:
			t.unreserve(held)
		default:
			renewed := *held
			renewed.Expires = t.now.Add(c.Lease)
			t.change.Reservations.put(&renewed)
		}
		seen[id] = true
	}
	return nil
}

// Expire drops whatever has outlived its lease, and corrects the dates that lie in the future.
type Expire struct {
	// Earliest and Latest, if set, bound the true time where the clock may be wrong. They are not sent:
	// the node that decides the command sets them.
	Earliest, Latest time.Time `cbor:"-"`
}

// Due reports whether the command would change anything in state at time now.
func (c *Expire) Due(state *State, now time.Time) bool {
	for held := range state.Reservations {
		if held.Expires.Before(now) {
			return true
		}
	}
	for range state.expiredBackups(cmp.Or(c.Earliest, now)) {
		return true
	}
	for range state.misdated(cmp.Or(c.Latest, now)) {
		return true
	}
	return false
}

func (c *Expire) decide(t *txn) error {
	for held := range t.state.Reservations {
		if held.Expires.Before(t.now) {
			t.unreserve(held)
		}
	}
	for backup := range t.state.expiredBackups(cmp.Or(c.Earliest, t.now)) {
		t.dropBackup(backup)
	}
	corrected := 0
	for correct := range t.state.misdated(cmp.Or(c.Latest, t.now)) {
		correct(t)
		if corrected++; corrected == maxRedated {
			break
		}
	}
	return nil
}

func (t *txn) unreserve(held *Reservation) {
	t.hold(held.Partition.View, -1)
	for _, id := range held.Uploads {
		t.segment(id).Writer = 0
	}
	t.change.Reservations.delete(held.ID)
}
