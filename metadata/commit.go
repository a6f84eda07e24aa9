package metadata

import (
	"maps"
	"slices"
	"time"

	"github.com/spillway-db/spillway/partition"
)

// Commit ends an attempt with its one compare-and-swap. The field for the attempt's action is set; a
// join needs none. A refused commit leaves the attempt open, for its sender to abort.
type Commit struct {
	Attempt AttemptID `cbor:"1,keyasint"`
	// Written gives the sizes of the attempt's segments that are now durable.
	Written map[partition.SegmentID]int64 `cbor:"2,keyasint,omitempty"`

	Build []Built  `cbor:"3,keyasint,omitempty"`
	Merge *Merged  `cbor:"4,keyasint,omitempty"`
	Split *Divided `cbor:"5,keyasint,omitempty"`
	Move  *Moved   `cbor:"6,keyasint,omitempty"`
	Drop  *Dropped `cbor:"7,keyasint,omitempty"`
}

// Built prepends a layer that holds a partition's journal writes after index From, up to Through.
type Built struct {
	Partition Ref             `cbor:"1,keyasint"`
	From      uint64          `cbor:"2,keyasint"`
	Through   uint64          `cbor:"3,keyasint"`
	Layer     partition.Layer `cbor:"4,keyasint,omitempty"`
}

// Merged replaces adjacent layers with one.
type Merged struct {
	Inputs partition.View  `cbor:"1,keyasint"`
	Output partition.Layer `cbor:"2,keyasint,omitempty"`
}

// Divided replaces a partition whose view is Base with pieces that clip it.
type Divided struct {
	Base   partition.View `cbor:"1,keyasint,omitempty"`
	Cause  Cause          `cbor:"2,keyasint"`
	Pieces []Piece        `cbor:"3,keyasint"`
}

// Piece is one result of a split.
type Piece struct {
	Range       partition.Range `cbor:"1,keyasint"`
	View        partition.View  `cbor:"2,keyasint,omitempty"`
	Destination ServiceID       `cbor:"3,keyasint,omitempty"`
}

// Moved hands a partition over, with a last layer that holds its writes after index From.
type Moved struct {
	From   uint64          `cbor:"1,keyasint"`
	Layer  partition.Layer `cbor:"2,keyasint,omitempty"`
	Fenced time.Duration   `cbor:"3,keyasint,omitempty"`
}

// Dropped replaces the view Base with Kept, which is Base without Rows.
type Dropped struct {
	Base partition.View  `cbor:"1,keyasint,omitempty"`
	Rows partition.Range `cbor:"2,keyasint"`
	Kept partition.View  `cbor:"3,keyasint,omitempty"`
}

func (c *Commit) decide(t *txn) error {
	attempt := t.state.Attempt(c.Attempt)
	if attempt == nil {
		return refuse(ErrConflict, "attempt %d has already ended", c.Attempt)
	}
	var event Event
	for _, id := range slices.Sorted(maps.Keys(c.Written)) {
		if !slices.Contains(attempt.Segments, id) {
			return refuse(ErrInvalid, "segment %d is not registered to attempt %d", id, attempt.ID)
		}
		t.segment(id).Bytes = c.Written[id]
		event.Bytes += c.Written[id]
	}
	if err := c.reshape(t, attempt); err != nil {
		return err
	}
	for _, changed := range t.change.Partitions.Put {
		if err := changed.View.Validate(changed.Range); err != nil {
			return refuse(ErrInvalid, "partition %d: %v", changed.ID, err)
		}
	}
	if c.Move != nil {
		event.Fenced = c.Move.Fenced
	}
	event.Partitions = len(t.change.Partitions.Put)
	t.end(attempt, event)

	actions := make(map[Action]int64, len(t.state.Actions)+1)
	maps.Copy(actions, t.state.Actions)
	actions[attempt.Action]++
	t.change.Header.Actions = actions
	return nil
}

func (c *Commit) reshape(t *txn, attempt *Attempt) error {
	claimed := make([]*Partition, len(attempt.Claims))
	for i, ref := range attempt.Claims {
		var err error
		if claimed[i], err = t.owned(ref, attempt.Service); err != nil {
			return err
		}
		claimed[i].Claim = 0
	}
	switch action := attempt.Action; {
	case action == Build:
		return t.build(attempt.Service, c.Build)
	case action == Join:
		return t.join(claimed[0], claimed[1])
	case action == Merge && c.Merge != nil:
		return c.Merge.apply(t, claimed[0])
	case action == Move && c.Move != nil:
		return c.Move.apply(t, claimed[0], attempt.Target)
	case action == DropRange && c.Drop != nil:
		return c.Drop.apply(t, claimed[0])
	case (action == Split || action == TailSplit || action == ScatterSplit) && c.Split != nil:
		return c.Split.apply(t, claimed[0])
	default:
		return refuse(ErrInvalid, "the commit does not describe a %s", action)
	}
}

func (t *txn) build(owner ServiceID, parts []Built) error {
	seen := make(map[PartitionID]bool, len(parts))
	for _, part := range parts {
		if seen[part.Partition.ID] || part.Through < part.From {
			return refuse(ErrInvalid, "a build names partition %d twice, or lowers its floor", part.Partition.ID)
		}
		seen[part.Partition.ID] = true
		built, err := t.owned(part.Partition, owner)
		if err != nil {
			return err
		}
		if built.Floor != part.From {
			return refuse(ErrConflict, "the floor of partition %d is %d, not %d", built.ID, built.Floor, part.From)
		}
		built.Floor, built.View = part.Through, built.View.Prepend(part.Layer)
		t.putPartition(built)
	}
	return nil
}

func (m *Merged) apply(t *txn, merged *Partition) error {
	var found bool
	if merged.View, found = merged.View.Replace(m.Inputs, m.Output); !found {
		return refuse(ErrConflict, "partition %d no longer has the merged layers", merged.ID)
	}
	t.putPartition(merged)
	return nil
}

func (d *Divided) apply(t *txn, parent *Partition) error {
	if !parent.View.Equal(d.Base) {
		return refuse(ErrConflict, "the view of partition %d has changed", parent.ID)
	}
	if len(d.Pieces) < 2 || d.Pieces[0].Range.Start != parent.Range.Start || d.Pieces[len(d.Pieces)-1].Range.End != parent.Range.End {
		return refuse(ErrInvalid, "the pieces do not span partition %d", parent.ID)
	}
	t.deletePartition(parent)
	for i, piece := range d.Pieces {
		if piece.Range.Empty() || !parent.Range.Covers(piece.Range) || (i > 0 && !d.Pieces[i-1].Range.Meets(piece.Range)) {
			return refuse(ErrInvalid, "piece %v leaves a gap or an overlap", piece.Range)
		}
		if !clips(piece.View, parent.View, piece.Range) {
			return refuse(ErrInvalid, "the view of piece %v is not its share of the parent's", piece.Range)
		}
		child := *parent
		child.ID, child.Epoch, child.Reshaped = PartitionID(t.newID()), parent.Epoch+1, t.now
		child.Range, child.View, child.Destination = piece.Range, piece.View, piece.Destination
		if i > 0 {
			child.Boundary, child.Loaded = Boundary{Cause: d.Cause, Drawn: t.now}, 0
		}
		t.putPartition(&child)
	}
	return nil
}

// clips reports whether part is whole cut down to ranges, whatever sizes it claims.
func clips(part, whole partition.View, ranges ...partition.Range) bool {
	expected := whole.Clip(func(partition.Slice, partition.Range) partition.Stats { return partition.Stats{} }, ranges...)
	return slices.EqualFunc(part, expected, func(a, b partition.Layer) bool {
		return slices.EqualFunc(a, b, func(x, y partition.Slice) bool {
			x.Stats = y.Stats
			return x == y
		})
	})
}

func (t *txn) join(left, right *Partition) error {
	// The lower floor would revive dead cells, and the higher would lose writes.
	if left.Floor != right.Floor {
		return refuse(ErrConflict, "partitions %d and %d are not built to one index", left.ID, right.ID)
	}
	t.deletePartition(left)
	t.deletePartition(right)
	joined := *left
	joined.ID, joined.Epoch, joined.Reshaped = PartitionID(t.newID()), max(left.Epoch, right.Epoch)+1, t.now
	joined.Range.End, joined.View = right.Range.End, left.View.Join(right.View)
	joined.Grant, joined.Loaded, joined.Destination = min(left.Grant, right.Grant), max(left.Loaded, right.Loaded), 0
	t.putPartition(&joined)
	return nil
}

func (m *Moved) apply(t *txn, moved *Partition, target ServiceID) error {
	if moved.Floor != m.From {
		return refuse(ErrConflict, "the floor of partition %d is %d, not %d", moved.ID, moved.Floor, m.From)
	}
	if t.state.Service(target) == nil {
		return refuse(ErrConflict, "data service %d has been retired", target)
	}
	// The target's journal supplies the floor, as the index at which it adopts the range.
	moved.Owner, moved.Grant, moved.Floor = target, t.revision(), 0
	moved.Epoch++
	moved.View, moved.Reshaped, moved.Destination = moved.View.Prepend(m.Layer), t.now, 0
	t.putPartition(moved)
	return nil
}

func (d *Dropped) apply(t *txn, trimmed *Partition) error {
	if !trimmed.View.Equal(d.Base) {
		return refuse(ErrConflict, "the view of partition %d has changed", trimmed.ID)
	}
	if !clips(d.Kept, trimmed.View, trimmed.Range.Subtract(d.Rows)...) {
		return refuse(ErrInvalid, "the kept view is not the old one without %v", d.Rows)
	}
	trimmed.View = d.Kept
	t.putPartition(trimmed)
	return nil
}
