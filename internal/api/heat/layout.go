package heat

import (
	"cmp"
	"math"
	"slices"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

const (
	// maxEnded bounds the past tenures that a node remembers.
	maxEnded = 20_000
	// ongoing is the end of a tenure that has none yet.
	ongoing = math.MaxInt64
)

// tenure is the seconds for which one node served one partition.
type tenure struct {
	rows        partition.Range
	owner       metadata.NodeID
	from, until int64
	// seen is the last revision that showed it.
	seen metadata.Revision
}

// layout is how the tables have been cut and placed, as this node's copy of the index showed it.
type layout struct {
	revision metadata.Revision
	current  map[metadata.PartitionID]*tenure
	ended    []tenure
}

// observe notes what has changed. It costs nothing unless the index has.
func (l *layout) observe(state *metadata.State, second int64) {
	if state.Revision <= l.revision {
		return
	}
	first := len(l.current) == 0
	if first {
		l.current = make(map[metadata.PartitionID]*tenure)
	}
	l.revision = state.Revision
	for service := range state.Services {
		owner := cmp.Or(service.Group.Leader, service.Home)
		for p := range state.Owned(service.ID) {
			held := l.current[p.ID]
			if held == nil || held.owner != owner || held.rows != p.Range {
				l.end(held, second)
				held = &tenure{rows: p.Range, owner: owner, from: second, until: ongoing}
				if first {
					held.from = min(second, p.Reshaped.Unix())
				}
				l.current[p.ID] = held
			}
			held.seen = l.revision
		}
	}
	for id, held := range l.current {
		if held.seen != l.revision {
			l.end(held, second)
			delete(l.current, id)
		}
	}
	l.ended = slices.Delete(l.ended, 0, max(0, len(l.ended)-maxEnded))
}

func (l *layout) end(held *tenure, second int64) {
	if held != nil {
		held.until = second
		l.ended = append(l.ended, *held)
	}
}

// tenures returns a table's, with the current ones last.
func (l *layout) tenures(table cell.TableID) []tenure {
	var found []tenure
	for _, past := range l.ended {
		if past.rows.Table == table {
			found = append(found, past)
		}
	}
	for _, held := range l.current {
		if held.rows.Table == table {
			found = append(found, *held)
		}
	}
	return found
}
