package headroom

import (
	"fmt"
	"time"

	"github.com/spillway-db/spillway/metadata"
)

// Condition is what a node gossips about its disks. The zero Condition means that all is well.
type Condition struct {
	Data  Level `cbor:"1,keyasint,omitempty"`
	Store Level `cbor:"2,keyasint,omitempty"`
	// Suspended is since when the node has been unable to keep its replicas open, in Unix milliseconds.
	Suspended int64 `cbor:"3,keyasint,omitempty"`
}

// SuspendedFor returns zero if the node can keep its replicas open.
func (c Condition) SuspendedFor(now time.Time) time.Duration {
	if c.Suspended == 0 {
		return 0
	}
	return max(now.Sub(time.UnixMilli(c.Suspended)), 1)
}

// Conditions holds the nodes that are short of space.
type Conditions map[metadata.NodeID]Condition

// Admit refuses a write unless a majority of a journal's voters are short of the level stopAt. Without
// one, the write could close the replicas that reads need too. A minority that fills up is left behind.
func (all Conditions) Admit(state *metadata.State, voters []metadata.NodeID, alive func(metadata.NodeID) bool, stopAt Level) error {
	var short *metadata.Node
	roomy := 0
	for _, id := range voters {
		if c := all[id]; c.Data >= stopAt || c.Suspended != 0 {
			short = state.Node(id)
		} else if alive(id) {
			roomy++
		}
	}
	if short == nil || roomy > len(voters)/2 {
		return nil
	}
	return fmt.Errorf("%w: node %s has no room for its copy, and the journal has no majority without it", ErrNoSpace, short.Name)
}
