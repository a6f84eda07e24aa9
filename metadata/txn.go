package metadata

import (
	"maps"
	"slices"
	"time"

	"github.com/spillway-db/spillway/partition"
)

// txn collects one command's change. Reads go to the state before it, so a command may put each
// record only once.
type txn struct {
	state  *State
	now    time.Time
	change *Change
	result Result
	// segments holds working copies of the segment records that the command has touched.
	segments map[partition.SegmentID]*Segment
}

func (t *txn) revision() Revision { return t.change.Header.Revision }

func (t *txn) newID() uint64 {
	t.change.Header.LastID++
	return t.change.Header.LastID
}

func (t *txn) putPartition(after *Partition) {
	var removed partition.View
	added := after.View
	if before := t.state.Partition(after.ID); before != nil {
		removed = before.View
	}
	// Most updates leave the older layers as they were, and those need no recounting.
	for len(removed) > 0 && len(added) > 0 && slices.Equal(removed[len(removed)-1], added[len(added)-1]) {
		removed, added = removed[:len(removed)-1], added[:len(added)-1]
	}
	t.use(removed, -1)
	t.use(added, +1)
	after.Loaded = max(after.Loaded, after.View.Stats().Bytes)
	t.change.Partitions.put(after)
}

func (t *txn) deletePartition(before *Partition) {
	t.use(before.View, -1)
	t.change.Partitions.delete(before.ID)
}

// use counts a partition's view in or out of its segments.
func (t *txn) use(view partition.View, sign int) {
	for slice := range view.Slices {
		segment := t.segment(slice.Segment)
		segment.Refs += sign
		segment.Used += int64(sign) * slice.Stats.Bytes
	}
}

// hold counts a view that is not a partition's in or out of its segments.
func (t *txn) hold(view partition.View, sign int) {
	for slice := range view.Slices {
		t.segment(slice.Segment).Refs += sign
	}
}

// segment returns a working copy. That of an unknown segment is condemned, so it takes no reference.
func (t *txn) segment(id partition.SegmentID) *Segment {
	if working := t.segments[id]; working != nil {
		return working
	}
	working := Segment{ID: id, Condemned: true}
	if stored := t.state.Segment(id); stored != nil {
		working = *stored
	}
	if t.segments == nil {
		t.segments = make(map[partition.SegmentID]*Segment)
	}
	t.segments[id] = &working
	return &working
}

// settleSegments retires the touched segments that nothing needs any more, and refuses references to
// those that are not safely stored.
func (t *txn) settleSegments() error {
	for _, id := range slices.Sorted(maps.Keys(t.segments)) {
		segment := t.segments[id]
		switch {
		case segment.Refs > 0 && (segment.Condemned || segment.Retired != 0 || segment.Bytes == 0):
			return refuse(ErrConflict, "segment %d is unknown, unwritten or retired", id)
		case segment.Refs == 0 && segment.Writer == 0 && segment.Retired == 0:
			segment.Retired = t.revision()
		}
		if stored := t.state.Segment(id); stored == nil || *stored != *segment {
			t.change.Segments.put(segment)
		}
	}
	return nil
}
