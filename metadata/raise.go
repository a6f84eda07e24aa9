package metadata

import "slices"

// RaiseLevel takes the federation to a higher level. It does nothing to one that is there already.
type RaiseLevel struct {
	To Level `cbor:"1,keyasint"`
	// Pledged are the nodes that can no longer run a release below To. All Participants must be among them.
	Pledged []NodeID `cbor:"2,keyasint"`
	// Edition is that of the index's own group when they pledged. A later edition frees them, so this
	// command must not take effect in one.
	Edition uint64 `cbor:"3,keyasint,omitempty"`
}

func (c *RaiseLevel) decide(t *txn) error {
	switch {
	case c.To <= t.state.Level():
		return nil
	case c.To > NewestLevel:
		return refuse(ErrPrecondition, "the leader of the metadata index supports only level %d", NewestLevel)
	case c.Edition != t.state.Index.Edition:
		return refuse(ErrConflict, "the members of the metadata index have changed")
	}
	for _, node := range t.state.Participants() {
		if !slices.Contains(c.Pledged, node.ID) {
			return refuse(ErrConflict, "node %s has joined meanwhile", node.Name)
		}
	}
	t.change.Header.Federation.StoredLevel = c.To
	return nil
}

// Participants returns the nodes that must be able to read what the federation stores and sends: its
// members, and removed nodes that a raft group still lists.
func (s *State) Participants() []*Node {
	listed := func(id NodeID) bool {
		for _, group := range s.Groups {
			if group.Includes(id) {
				return true
			}
		}
		return false
	}
	var nodes []*Node
	for node := range s.nodes.all {
		if node.Standing != Removed || listed(node.ID) {
			nodes = append(nodes, node)
		}
	}
	return nodes
}
