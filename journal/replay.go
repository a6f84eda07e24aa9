package journal

import (
	"io"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/spillway-db/spillway/internal/base/codec"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

// replayFilterBytes sizes a replay's row filters, which only reads of one row consult.
const replayFilterBytes = 64 << 10

// Replay applies a stopped journal's log as a replica would, but ignores releases: the index that vouched
// for the released cells may be lost. Its caller stores the cells and then calls Clear.
type Replay struct{ machine *machine }

// NewReplay returns a journal that is empty and owns nothing.
func NewReplay() *Replay { return &Replay{newMachine(replayFilterBytes)} }

// Stay is a journal's hold on a range under one grant.
type Stay struct {
	Range partition.Range
	Grant metadata.Revision
	// Adopted is the index of the entry that began it.
	Adopted uint64
	// Fence is the attempt that holds its requests back, if one does.
	Fence metadata.AttemptID
}

// Outline is an entry without its cells.
type Outline struct {
	Time time.Time
	// Writes says that the entry has writes. Otherwise the fields below say what it does.
	Writes bool

	Dropped  []partition.Range
	Adopted  []Stay
	Fenced   []Stay
	Unfenced []metadata.AttemptID
	// Released is the last seal that a release lets go of, and Floors is what it takes to be in segments.
	Released uint64
	Floors   []Floor
}

// OutlineOf describes an entry that was logged in term.
func OutlineOf(term uint64, data []byte) (Outline, error) {
	head, body, err := cutHeader(data)
	outline := Outline{Time: time.UnixMicro(head.micros).UTC()}
	if err != nil || head.term != term {
		return outline, err
	}
	if outline.Writes = head.kind != kindControl; outline.Writes {
		return outline, nil
	}
	record, err := codec.Unmarshal[control](body)
	switch {
	case record.Release != nil:
		outline.Released, outline.Floors = record.Release.Through, record.Release.Floors
	case record.Ownership != nil:
		outline.Dropped, outline.Unfenced = record.Ownership.Drop, record.Ownership.Unfence
		for _, adopted := range record.Ownership.Adopt {
			outline.Adopted = append(outline.Adopted, Stay{Range: adopted.Range, Grant: adopted.Revision})
		}
	case record.Fence != nil:
		outline.Fenced = []Stay{{Range: record.Fence.Range, Grant: record.Fence.Grant, Fence: record.Fence.Attempt}}
	}
	return outline, err
}

// Apply applies the next entry that survives. Before a stay ends, it calls ending with its rows.
func (r *Replay) Apply(index, term uint64, data []byte, ending func(partition.Range) error) error {
	outline, err := OutlineOf(term, data)
	if err != nil || outline.Released > 0 {
		return err
	}
	ended := outline.Dropped
	for _, next := range outline.Adopted {
		if !slices.ContainsFunc(r.Stays(next.Range), func(held Stay) bool { return held.Grant >= next.Grant }) {
			ended = append(ended, next.Range)
		}
	}
	for _, rows := range ended {
		if err := ending(rows); err != nil {
			return err
		}
	}
	_, err = r.machine.Apply(index, term, data)
	return err
}

// Restore loads a snapshot, about limit bytes at a time and oldest first, and calls full after each part.
// read must pass the whole snapshot to its argument each time that it is called. Restore returns the
// index of the last seal whose generation had yet to be released.
func (r *Replay) Restore(read func(func(io.Reader) error) error, limit int64, full func() error) (uint64, error) {
	m := r.machine
	load := func(put func(*generation, change)) error {
		return read(func(from io.Reader) error { return m.restore(from, put) })
	}
	sizes := make(map[uint64]int64)
	if err := load(func(_ *generation, c change) {
		sizes[uint64(c.version>>positionBits)] += int64(len(c.key) + len(c.value) + changeOverhead)
	}); err != nil {
		return 0, err
	}
	sealed := m.next.SealedThrough()
	for indexes := slices.Sorted(maps.Keys(sizes)); len(indexes) > 0; {
		first, last := indexes[0], indexes[0]
		for bytes := int64(0); len(indexes) > 0 && bytes < limit; indexes = indexes[1:] {
			last, bytes = indexes[0], bytes+sizes[indexes[0]]
		}
		err := load(func(g *generation, c change) {
			if c.version >= firstVersion(first) && c.version <= lastVersion(last) {
				m.put(g, c)
			}
		})
		if err == nil {
			err = full()
		}
		if err != nil {
			return 0, err
		}
	}
	return sealed, nil
}

// Stays returns the parts of rows that the journal holds, in key order.
func (r *Replay) Stays(rows partition.Range) (stays []Stay) {
	held := r.machine.next.spans
	first, end := held.overlapping(rows)
	for _, part := range held[first:end] {
		part.Range, _ = part.Range.Intersect(rows)
		stays = append(stays, Stay(part))
	}
	return stays
}

// AllStays returns all that the journal holds, in key order.
func (r *Replay) AllStays() (stays []Stay) {
	for _, part := range r.machine.next.spans {
		stays = append(stays, Stay(part))
	}
	return stays
}

// Assume stands in for lost entries: it puts stay in place of whatever holds its rows.
func (r *Replay) Assume(stay Stay) {
	r.machine.next.spans = r.machine.next.spans.splice(stay.Range, span(stay))
}

// Cursor reads the cells of rows that were logged after floor.
func (r *Replay) Cursor(rows partition.Range, floor uint64) *partition.Cursor {
	share := Share{state: &r.machine.next, rows: rows, floor: floor}
	return partition.NewCursor(share.Sources(nil, rows, math.MaxUint64>>positionBits-1), rows, false)
}

// Holds reports whether memory has cells of rows that were logged after one index, up to and including another.
func (r *Replay) Holds(rows partition.Range, after, through uint64) bool {
	bytes, _ := Share{state: &r.machine.next, rows: rows, floor: after}.Measure(through)
	return bytes > 0
}

// Bytes returns the size of the cells in memory.
func (r *Replay) Bytes() int64 { return r.machine.next.Bytes() }

// Clear lets go of every cell.
func (r *Replay) Clear() {
	state := &r.machine.next
	state.sealed, state.live = nil, generation{number: state.live.number}
	r.machine.publish()
}
