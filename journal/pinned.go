package journal

import (
	"iter"
	"slices"
)

// Pinned yields the generations that share keeps in memory although the journal has released them, each with
// its size and a value that identifies it. Once the term is over that is all of them, since the replica may
// have been replaced or closed.
func (l *Leader) Pinned(share Share) iter.Seq2[any, int64] {
	return func(yield func(any, int64) bool) {
		var current []*generation
		select {
		case <-l.ended:
		default:
			current = slices.Collect(l.State().generations)
		}
		for g := range share.state.generations {
			held := slices.ContainsFunc(current, func(other *generation) bool { return other.cells == g.cells })
			// A generation that was live has grown since the share was taken, so only its list knows its size.
			if g.cells != nil && !held && !yield(g.cells, g.cells.Bytes()) {
				return
			}
		}
	}
}
