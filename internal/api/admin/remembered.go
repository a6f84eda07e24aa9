package admin

import (
	"cmp"
	"iter"
	"slices"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/metadata"
)

// ErrUnknown is the answer about tables of a node that has no copy of the index, and so cannot say that there are none.
var ErrUnknown = status.Error(codes.Unavailable,
	"the tables are unknown, because the metadata index has not answered since this node started; 'spillway status' says what to do")

// Remembered is what a node knows of its federation from its own directory. Until the metadata index
// first answers, status has nothing else to go by.
type Remembered struct {
	// Nodes have an id, a name and a peer address, and may have no more.
	Nodes    []*metadata.Node
	Voters   []metadata.NodeID
	Segments string
	// RecoverCommand founds a new federation from the store and this node's directory.
	RecoverCommand string
}

// blind reports whether the node has yet to get a copy of the index.
func (s survey) blind() bool { return s.state.Revision == 0 }

// members returns the nodes in order of name.
func (s survey) members() []*metadata.Node {
	all := iter.Seq[*metadata.Node](s.state.Nodes)
	if s.blind() {
		all = slices.Values(s.known.Nodes)
	}
	return slices.SortedFunc(all, func(a, b *metadata.Node) int { return cmp.Compare(a.Name, b.Name) })
}

func (s survey) name(id metadata.NodeID) string {
	if at := slices.IndexFunc(s.known.Nodes, func(node *metadata.Node) bool { return node.ID == id }); at >= 0 && s.blind() {
		return s.known.Nodes[at].Name
	}
	return nodeName(s.state, id)
}

func (s survey) index() metadata.Group {
	if s.blind() {
		return metadata.Group{Voters: s.known.Voters}
	}
	return s.state.Index
}

// groups returns the raft groups that the node knows of.
func (s survey) groups() iter.Seq2[metadata.ServiceID, metadata.Group] {
	if s.blind() {
		return func(yield func(metadata.ServiceID, metadata.Group) bool) { yield(metadata.IndexGroup, s.index()) }
	}
	return s.state.Groups
}

// countSound counts a group's voters that are up and undamaged.
func (s survey) countSound(group metadata.Group) int {
	sound := slices.DeleteFunc(slices.Clone(group.Voters), func(node metadata.NodeID) bool { return slices.Contains(group.Damaged, node) })
	return countLive(sound, s.liveness)
}
