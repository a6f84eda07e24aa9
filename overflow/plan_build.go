package overflow

import (
	"cmp"
	"slices"

	"github.com/spillway-db/spillway/metadata"
)

// A buffer is carried forward only if it is under this part of the journal, and all that are carried
// stay under the second. Each overflow writes a carried cell once more, so only crumbs are worth it.
const (
	carryEach  = 1024
	carryTotal = 32
)

// planBuild releases the sealed journals.
func (pl *planner) planBuild() {
	if !pl.Sealed || slices.ContainsFunc(pl.Running, func(task Task) bool { return task.Action == metadata.Build }) {
		return
	}
	carried, carriedBytes := pl.carried()
	task := Task{Action: metadata.Build}
	var bytes int64
	for _, p := range pl.owned {
		if buffered(p) && !carried[p.ID] {
			task.Partitions, bytes = append(task.Partitions, p.Partition), bytes+p.Sealed
		}
	}
	task.Reason = phrase("the sealed journal holds %v for %v of the node's partitions", asBytes(bytes), asCount(len(task.Partitions)))
	if len(carried) > 0 {
		task.Reason += phrase("; %v for %v more is carried forward", asBytes(carriedBytes), asCount(len(carried)))
	}
	pl.tasks = append(pl.tasks, task)
}

func buffered(p *owned) bool { return p.Sealed > 0 }

// carried chooses the buffers that stay in the journal, smallest first. One past half of MaxAge would
// soon force an overflow of its own.
func (pl *planner) carried() (map[metadata.PartitionID]bool, int64) {
	if pl.flush {
		return nil, 0
	}
	var small []*owned
	for _, p := range pl.owned {
		if buffered(p) && p.Sealed <= pl.config.JournalSize/carryEach && pl.Now.Sub(p.Oldest) < pl.config.MaxAge/2 {
			small = append(small, p)
		}
	}
	slices.SortStableFunc(small, func(a, b *owned) int { return cmp.Compare(a.Sealed, b.Sealed) })
	carried := make(map[metadata.PartitionID]bool, len(small))
	var bytes int64
	for _, p := range small {
		if bytes+p.Sealed > pl.config.JournalSize/carryTotal {
			break
		}
		carried[p.ID], bytes = true, bytes+p.Sealed
	}
	return carried, bytes
}
