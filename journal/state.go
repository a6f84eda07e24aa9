package journal

import (
	"math"
	"time"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/internal/storage/skiplist"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

// State is a journal at one log index. It never changes, and keeps its cells readable for as long as
// it is held, even after they are released.
//
// Take a State before the partition that it is read with. The partition's view then holds all that
// the journal had released.
type State struct {
	index, term uint64
	sealed      []generation // oldest first
	live        generation
	spans       spans
	// lifted is the index at which a fence was last lifted. Rows may have been dropped behind it.
	lifted uint64
}

// Index returns the index of the last entry applied.
func (s *State) Index() uint64 { return s.index }

// Term returns the term of the last entry applied.
func (s *State) Term() uint64 { return s.term }

// SealedThrough returns the index of the last seal, or zero if all sealed generations are released.
func (s *State) SealedThrough() uint64 {
	if len(s.sealed) == 0 {
		return 0
	}
	return s.sealed[len(s.sealed)-1].through
}

func (s *State) generations(yield func(*generation) bool) {
	for i := range s.sealed {
		if !yield(&s.sealed[i]) {
			return
		}
	}
	yield(&s.live)
}

// Bytes returns the size of all generations.
func (s *State) Bytes() int64 {
	var total int64
	for g := range s.generations {
		total += g.bytes
	}
	return total
}

// Oldest returns when the earliest change still held was written, or zero if there is none.
func (s *State) Oldest() time.Time {
	var oldest time.Time
	for g := range s.generations {
		if written := time.UnixMilli(g.oldestMillis); g.bytes > 0 && (oldest.IsZero() || written.Before(oldest)) {
			oldest = written
		}
	}
	return oldest
}

// Newest returns the latest time that a change still held bears, or zero if there is none.
func (s *State) Newest() time.Time {
	var newest time.Time
	for g := range s.generations {
		if written := time.UnixMilli(g.newestMillis); g.bytes > 0 && written.After(newest) {
			newest = written
		}
	}
	return newest
}

// Holds reports whether a change logged at or before index has yet to be released for good.
func (s *State) Holds(index uint64) bool {
	for g := range s.generations {
		if g.bytes > 0 && g.lowest <= lastVersion(index) {
			return true
		}
	}
	return false
}

// Accepts reports whether the journal takes writes to all the rows of batch.
func (s *State) Accepts(table cell.TableID, batch cell.Batch) bool { return s.accepts(table, batch, 0) }

func (s *State) accepts(table cell.TableID, batch cell.Batch, readAt uint64) bool {
	for row := range batch.Rows {
		held := s.spans.holding(table, row)
		if held == nil || held.Fence != 0 || (readAt != 0 && max(held.Adopted, s.lifted) > readAt) {
			return false
		}
	}
	return true
}

// Share is one partition's cells in a State.
type Share struct {
	state *State
	rows  partition.Range
	floor uint64
	// Fenced says that a move or a drop is holding the partition's requests back.
	Fenced bool
}

// Share returns the cells of p that are not in its view, and whether the journal has adopted p.
func (s *State) Share(p *metadata.Partition) (Share, bool) {
	held := s.spans.tenureOf(p.Range, p.Grant)
	return Share{state: s, rows: p.Range, floor: max(p.Floor, held.adopted), Fenced: held.fenced}, held.held
}

// concerns reports whether g can hold changes above the floor and no later than through.
func (s Share) concerns(g *generation, through uint64) bool {
	return g.bytes > 0 && (g.through == 0 || g.through > s.floor) && g.lowest <= lastVersion(through)
}

// Sources appends the sources that read the share's cells in rows, as they stood at index through.
func (s Share) Sources(dst []partition.Source, rows partition.Range, through uint64) []partition.Source {
	visible := window{floor: lastVersion(s.floor), ceiling: lastVersion(min(through, s.state.index))}
	visible.lower, visible.upper = rows.Bounds()
	for g := range s.state.generations {
		if s.concerns(g, through) && (!rows.IsRow() || g.rows.mayHold(visible.lower)) {
			dst = append(dst, &source{window: visible, at: g.cells.Iterator()})
		}
	}
	return dst
}

// exactBytes is the size beyond which Measure goes by a sample.
const exactBytes = 1 << 20

// Measure sizes the share's changes up to index through, overwritten ones included, and returns when
// the first was written. Beyond a megabyte both are estimates, which saves a pass over all the cells.
func (s Share) Measure(through uint64) (bytes int64, oldest time.Time) {
	sum := func(start func(*skiplist.List) skiplist.Iterator, limit int64) (bytes int64) {
		for g := range s.state.generations {
			if !s.concerns(g, through) {
				continue
			}
			for c := range g.walk(start, []Floor{{s.rows, s.floor}}, through) {
				if oldest.IsZero() || c.millis < oldest.UnixMilli() {
					oldest = time.UnixMilli(c.millis)
				}
				if bytes += int64(len(c.key) + len(c.value)); bytes > limit {
					return bytes
				}
			}
		}
		return bytes
	}
	if bytes = sum((*skiplist.List).Iterator, exactBytes); bytes > exactBytes {
		bytes = max(bytes, skiplist.SampleEvery*sum((*skiplist.List).Sample, math.MaxInt64))
	}
	return bytes, oldest
}
