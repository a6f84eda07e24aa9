package overflow

import (
	"slices"

	"github.com/spillway-db/spillway/metadata"
)

const (
	// scatterFill and tailFill are the parts of PartitionSize at which those splits happen.
	scatterFill = 0.2
	tailFill    = 0.75
	// ascendingShare is the share of new rows that must lie at the end for keys to count as ascending.
	ascendingShare = 0.75
	// maxPieces bounds one split. What is still too large splits again.
	maxPieces = 64
)

// split returns the split that a partition's size calls for.
func (pl *planner) split(p *owned) *Task {
	limit := pl.config.PartitionSize
	fill := float64(p.bytes) / float64(limit)
	if p.Unsplittable > 0 && p.bytes < p.Unsplittable+p.Unsplittable/2 {
		return pl.no("it was a single row at %v, and has not grown by half since", asBytes(p.Unsplittable))
	}
	// A table that has shrunk to one partition is not young, and scattering it would undo the joins.
	if fill >= scatterFill && p.Range.Start == "" && p.Range.End == "" && p.bytes >= p.Loaded {
		if task := pl.scatter(p); task != nil {
			return task
		}
	}
	if fill >= tailFill && pl.growsAtTail(p) {
		return &Task{Action: metadata.TailSplit, Cause: metadata.ByTail, Pieces: 2, Reason: phrase(
			"%v of new rows go at the end, and it holds %v of %v", asPercent(p.Ascending), asBytes(p.bytes), asBytes(limit))}
	}
	task := Task{Action: metadata.Split, Cause: metadata.BySize, Pieces: int(min(max(2, 2*fill), maxPieces)), Over: limit}
	// Sealed cells shrink when they are stored, so only half of their size counts.
	switch expected := p.bytes + p.Sealed/2; {
	case p.bytes > limit:
		task.Reason = phrase("it holds %v, over the limit of %v", asBytes(p.bytes), asBytes(limit))
	case expected > limit && p.bytes+p.Sealed < limit+limit/2 && p.Ascending < ascendingShare:
		// Any more might need more than two pieces, and only the build can tell how it compresses.
		task.Reason = phrase("it holds %v and %v more is sealed, over the limit of %v", asBytes(p.bytes), asBytes(p.Sealed), asBytes(limit))
	default:
		return pl.no("it holds %v, within the limit of %v", asBytes(p.bytes), asBytes(limit))
	}
	return new(task)
}

// growsAtTail reports whether new rows go at a partition's end. What a tail split left behind does
// not count, though it may still remember such writes.
func (pl *planner) growsAtTail(p *owned) bool {
	if p.Ascending < ascendingShare {
		return false
	}
	next := pl.rightOf(p)
	return next == nil || next.Boundary.Cause != metadata.ByTail
}

// scatter deals a young table out to all data services, so that they share its load from the start.
func (pl *planner) scatter(p *owned) *Task {
	others := pl.targets()
	if len(others) == 0 || pl.Index.BalancerPaused {
		return nil
	}
	// Tables start their deals at different services, in case there are more of those than pieces.
	first := int(p.Range.Table) * (maxPieces - 1) % len(others)
	others = slices.Concat(others[first:], others[:first])[:min(len(others), maxPieces-1)]
	// The last piece stays: if keys ascend, it is the one being written.
	destinations := slices.Concat(others, []metadata.ServiceID{0})
	return &Task{
		Action: metadata.ScatterSplit, Cause: metadata.ByScatter, Pieces: len(destinations), Destinations: destinations,
		Reason: phrase("the table's only partition has reached %v, and %v data services can share it", asBytes(p.bytes), asCount(len(destinations))),
	}
}

// divisible reports whether a split at the median would share out a partition's requests. Ascending
// writes would all go to the right of any cut.
func divisible(p *metadata.Partition, activity *Activity) bool {
	appending := activity.Ascending >= ascendingShare && activity.Load.Writes > activity.Load.Reads
	return activity.Median > p.Range.Start && p.Range.Contains(activity.Median) && !appending
}
