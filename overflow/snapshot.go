package overflow

import (
	"time"

	"github.com/spillway-db/spillway/loadbalancer"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

// Snapshot is all that the planner knows about one data service.
type Snapshot struct {
	Now     time.Time
	Index   *metadata.State
	Service metadata.ServiceID
	// Sealed says that the journal has sealed generations, which only a build releases.
	Sealed bool
	// flush says that nothing may be carried forward.
	flush bool
	// mergeLimit, if set, is the most that the segment store has room for a merge to write.
	mergeLimit int64
	// earliest, if set, is the time by which cells expire. It lags while the clock is doubted.
	earliest time.Time
	// swept holds that time, in microseconds, for each segment that was merged while it lagged.
	swept map[partition.SegmentID]int64
	// remnants are the slices that damage keeps from being merged.
	remnants remnants
	// Activity describes the service's partitions. One that is absent is idle.
	Activity map[metadata.PartitionID]Activity
	// ActiveOnly lets the plan pass over idle partitions, unless some must be moved. They change so
	// seldom that a caller with very many need not offer them every time.
	ActiveOnly bool
	// Running are the tasks that have been started and have not ended.
	Running []Task
	// Advice is the balancer's latest word, or zero if there is no balancer.
	Advice loadbalancer.Advice
}

// Activity is what a partition's owner knows about it and the metadata index does not.
type Activity struct {
	// Sealed is the bytes of its cells in sealed generations, before compression. Oldest is when the first of
	// them was written.
	Sealed int64
	Oldest time.Time
	// Load is its decayed request rates.
	Load loadbalancer.Load
	// Ascending is the share of recently written rows that lay beyond all earlier ones.
	Ascending float64
	// Median is a row that divides its recent requests about evenly, or empty if none does.
	Median string
	// Samples are rows of recent requests, in order, each standing for an equal part of the load. With
	// them a split by load can cut off just what is wanted, and without them it cuts at Median.
	Samples []string
	// Unsplittable is its size when a split last found no row boundary in it, or zero.
	Unsplittable int64
	// failed is when a task on it last failed, or zero.
	failed time.Time
}
