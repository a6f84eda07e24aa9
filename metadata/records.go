// Package metadata is the metadata index: the one authority on tables, partitions and who owns them.
//
// It is a pure state machine. Decide turns a State and a Command into a Change, and Install applies
// the Change. Raft replicas do both, the other nodes install the changes that they watch, and the
// simulator calls the same two functions.
//
// Records are shared between revisions, so nothing modifies one in place.
//
// It is a part of the spillway binary. Programs should import package client.
package metadata

import (
	"slices"
	"time"

	"github.com/spillway-db/spillway/partition"
)

// Revision counts the changes made to the index.
type Revision uint64

// NodeID belongs to a data directory, never to a name or an address.
type NodeID string

// ServiceID names a data service, and the raft group of its journal.
type ServiceID uint64

// IndexGroup stands for the metadata index's own raft group wherever a group is named.
const IndexGroup ServiceID = 0

// PartitionID names a partition. Splits and joins make new ones.
type PartitionID uint64

// AttemptID names one try at a task. The index commits or aborts each exactly once.
type AttemptID uint64

// ReservationID names a scan server's hold on a view.
type ReservationID uint64

// EventNumber counts the attempts that have ended.
type EventNumber uint64

// Federation is what the founding node fixes for all.
type Federation struct {
	ID string `cbor:"1,keyasint"`
	// Segments locates the segment store.
	Segments string `cbor:"2,keyasint"`
	Replicas int    `cbor:"3,keyasint"`
	// StoredLevel is zero at level 1. Read it with Header.Level.
	StoredLevel Level `cbor:"4,keyasint,omitempty"`
}

// Role is a job that a node takes on.
type Role string

// The roles.
const (
	RoleData     Role = "data"
	RoleMetadata Role = "metadata"
	RoleBalancer Role = "balancer"
	RoleScan     Role = "scan"
)

// Standing is what the operator wants of a node. Whether it is alive is for gossip to say.
type Standing string

// The standings. Removal is final.
const (
	Active   Standing = "active"
	Draining Standing = "draining"
	Removed  Standing = "removed"
)

// Node is a member of the federation.
type Node struct {
	ID       NodeID   `cbor:"1,keyasint"`
	Name     string   `cbor:"2,keyasint"`
	Peer     string   `cbor:"3,keyasint"`
	Listen   string   `cbor:"4,keyasint"`
	Roles    []Role   `cbor:"5,keyasint"`
	Standing Standing `cbor:"6,keyasint"`
	// ScanGroup keeps one workload's scans off another's scan servers.
	ScanGroup string `cbor:"7,keyasint,omitempty"`
	// HoldsSegments says that the segment store lies inside this node's data directory.
	HoldsSegments bool `cbor:"8,keyasint,omitempty"`
}

// Has reports whether the node takes the role.
func (n *Node) Has(role Role) bool { return slices.Contains(n.Roles, role) }

// Group mirrors a raft group, so that nodes know which replicas to run and where to send requests.
// Raft's own configuration decides who votes.
type Group struct {
	Voters   []NodeID `cbor:"1,keyasint"`
	Learners []NodeID `cbor:"2,keyasint,omitempty"`
	// Leader announced itself in Term. Both are zero until the group's first election.
	Leader NodeID `cbor:"3,keyasint,omitempty"`
	Term   uint64 `cbor:"4,keyasint,omitempty"`
	// Edition counts the changes to Voters and Learners.
	Edition uint64 `cbor:"5,keyasint,omitempty"`
	// Listed is how far the group had committed at the last such change.
	Listed Position `cbor:"6,keyasint,omitempty"`
	// Damaged are the nodes that cannot use their replicas, and have yet to delete them.
	Damaged []NodeID `cbor:"7,keyasint,omitempty"`
}

// Lost reports whether damage has left the group without a majority.
func (g Group) Lost() bool {
	damaged := 0
	for _, node := range g.Damaged {
		if slices.Contains(g.Voters, node) {
			damaged++
		}
	}
	return damaged > 0 && 2*damaged >= len(g.Voters)
}

// Position is a place in a raft log, and a term that the group had reached by then.
type Position struct {
	Index uint64 `cbor:"1,keyasint,omitempty"`
	Term  uint64 `cbor:"2,keyasint,omitempty"`
}

// Includes reports whether node should run a replica.
func (g Group) Includes(node NodeID) bool {
	return slices.Contains(g.Voters, node) || slices.Contains(g.Learners, node)
}

// Service is a data service: one journal and the partitions that share it.
type Service struct {
	ID ServiceID `cbor:"1,keyasint"`
	// Home is the node that leads the service whenever it can.
	Home  NodeID `cbor:"2,keyasint"`
	Group Group  `cbor:"3,keyasint"`
	// Flushed is a time before which every acknowledged write is in segments.
	Flushed time.Time `cbor:"4,keyasint"`
}

// Partition is a key range, its owner and its stored data.
type Partition struct {
	ID    PartitionID     `cbor:"1,keyasint"`
	Range partition.Range `cbor:"2,keyasint"`
	Owner ServiceID       `cbor:"3,keyasint"`
	// Epoch rises with each split, join and move, and with nothing else.
	Epoch uint64 `cbor:"4,keyasint"`
	// Grant is the revision that gave the range to Owner. It tells one stay there from another.
	Grant Revision `cbor:"5,keyasint"`
	// Floor is the index in Owner's journal up to which View holds the range's writes.
	Floor uint64         `cbor:"6,keyasint,omitempty"`
	View  partition.View `cbor:"7,keyasint,omitempty"`
	// Claim is the attempt, other than a build, that is working on the partition.
	Claim AttemptID `cbor:"8,keyasint,omitempty"`
	// Boundary says why a partition starts here. A join with the left sibling would undo it.
	Boundary Boundary `cbor:"9,keyasint"`
	// Reshaped is the time of the last creation, split, join or move.
	Reshaped time.Time `cbor:"10,keyasint"`
	// Loaded is the most bytes that the range is known to have held.
	Loaded int64 `cbor:"11,keyasint,omitempty"`
	// Destination is where a split meant the partition to go. It outlives a crash, so a scatter
	// split is never left half done.
	Destination ServiceID `cbor:"12,keyasint,omitempty"`
}

// Ref returns what a compare-and-swap on the partition's shape compares.
func (p *Partition) Ref() Ref { return Ref{ID: p.ID, Epoch: p.Epoch} }

// Ref names a partition in one shape and place.
type Ref struct {
	ID    PartitionID `cbor:"1,keyasint"`
	Epoch uint64      `cbor:"2,keyasint"`
}

// Cause is why a partition boundary was drawn.
type Cause string

// The causes. A table's first partition has none.
const (
	// ByRequest covers a table's initial splits and those that an operator asks for.
	ByRequest Cause = "request"
	BySize    Cause = "size"
	ByTail    Cause = "tail"
	ByScatter Cause = "scatter"
	ByLoad    Cause = "load"
)

// Boundary is the start of a partition.
type Boundary struct {
	Cause Cause     `cbor:"1,keyasint,omitempty"`
	Drawn time.Time `cbor:"2,keyasint"`
}

// Action is a kind of task.
type Action string

// The actions.
const (
	Build        Action = "build"
	Merge        Action = "merge"
	Split        Action = "split"
	TailSplit    Action = "tail_split"
	ScatterSplit Action = "scatter_split"
	Join         Action = "join"
	Move         Action = "move"
	// DropRange cuts rows out of a view for a client. The planner never chooses it.
	DropRange Action = "drop_range"
)

// Attempt is a task in flight.
type Attempt struct {
	ID      AttemptID `cbor:"1,keyasint"`
	Action  Action    `cbor:"2,keyasint"`
	Service ServiceID `cbor:"3,keyasint"`
	// Claims is empty for a build, which may run beside any other task.
	Claims []Ref `cbor:"4,keyasint,omitempty"`
	// Range spans the claimed partitions.
	Range partition.Range `cbor:"5,keyasint"`
	// Segments are the names that the attempt may upload under.
	Segments []partition.SegmentID `cbor:"6,keyasint,omitempty"`
	// Target is where a move goes.
	Target  ServiceID `cbor:"7,keyasint,omitempty"`
	Reason  string    `cbor:"8,keyasint"`
	Started time.Time `cbor:"9,keyasint"`
	// Request names the call that asked for the attempt, if a retry must not repeat it.
	Request string `cbor:"10,keyasint,omitempty"`
}

// Event is an attempt that has ended.
type Event struct {
	Number  EventNumber `cbor:"1,keyasint"`
	Attempt Attempt     `cbor:"2,keyasint"`
	Ended   time.Time   `cbor:"3,keyasint"`
	// Failure is why the attempt was aborted. It is empty if it committed.
	Failure string `cbor:"4,keyasint,omitempty"`
	// Bytes is how much the attempt wrote, and Partitions how many it made or changed.
	Bytes      int64 `cbor:"5,keyasint,omitempty"`
	Partitions int   `cbor:"6,keyasint,omitempty"`
	// Fenced is how long a move had held requests back when it asked to commit.
	Fenced time.Duration `cbor:"7,keyasint,omitempty"`
}

// Segment tracks a file in the segment store, from before its upload until after its deletion.
type Segment struct {
	ID    partition.SegmentID `cbor:"1,keyasint"`
	Bytes int64               `cbor:"2,keyasint,omitempty"`
	// Used is how many of Bytes lie under partitions' slices. The rest is dead, but kept alive.
	Used int64 `cbor:"3,keyasint,omitempty"`
	// Refs counts the slices that refer to the segment.
	Refs int `cbor:"4,keyasint,omitempty"`
	// Writer is the attempt, or the reservation of the import, that may still be uploading it.
	Writer AttemptID `cbor:"5,keyasint,omitempty"`
	// Retired is the revision at which nothing in the index needed it any more.
	Retired Revision `cbor:"6,keyasint,omitempty"`
	// Condemned means that no reader needs it either, and that it may be deleted.
	Condemned bool `cbor:"7,keyasint,omitempty"`
	// Written is when the attempt that wrote it began, in microseconds since the Unix epoch.
	Written int64 `cbor:"8,keyasint,omitempty"`
	// Merged says that a merge wrote it, and so applied the GC rules of that time.
	Merged bool `cbor:"9,keyasint,omitempty"`
}

// Reservation keeps the segments of one view alive for a scan server, until it expires.
type Reservation struct {
	ID        ReservationID `cbor:"1,keyasint"`
	Holder    NodeID        `cbor:"2,keyasint"`
	Partition Partition     `cbor:"3,keyasint"`
	// Flushed is a time before which every acknowledged write is in the view.
	Flushed time.Time `cbor:"4,keyasint"`
	Expires time.Time `cbor:"5,keyasint"`
	// Uploads are the names that an import may upload under, in order. An import has no Partition.
	Uploads []partition.SegmentID `cbor:"6,keyasint,omitempty"`
}
