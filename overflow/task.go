// Package overflow turns a data service's sealed journals into segments and keeps its partitions in
// shape. Plan, a pure function, chooses the tasks; Manager carries them out.
//
// It is a part of the spillway binary. Programs should import package client.
package overflow

import (
	"github.com/spillway-db/spillway/internal/storage/damage"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

// Task is one step of a plan.
type Task struct {
	Action metadata.Action
	// Reason tells an operator why the task was chosen, with the figures that decided it.
	Reason string
	// Partitions are those that a build writes, the two siblings of a join, or else the one that the
	// task works on. A build carries the sealed cells of all other partitions forward.
	Partitions []*metadata.Partition

	// Layers are a merge's inputs: adjacent layers of the view.
	Layers partition.View

	// Cause is why a split draws its boundaries.
	Cause metadata.Cause
	// Rows, if set, are where a split cuts. Otherwise it measures the stored data: a tail split cuts
	// after the last stored row, and any other makes Pieces parts of equal size.
	Rows   []string
	Pieces int
	// Over, if set, is the size in stored bytes that the partition must exceed once its sealed cells
	// are built. If it does not, the split ends as that build.
	Over int64
	// Destinations are where a split's pieces should move, in key order. Zero stays.
	Destinations []metadata.ServiceID

	// Target is where a move goes.
	Target metadata.ServiceID

	// consent makes a merge a repair.
	consent *damage.Consent
	// drop is set for the one action that the planner never chooses.
	drop *Drop
}
