package metadata

import (
	"slices"
	"time"
)

// Found starts a federation, with Founder as the one voter of its index.
type Found struct {
	Federation Federation `cbor:"1,keyasint"`
	Founder    Node       `cbor:"2,keyasint"`
}

func (c *Found) decide(t *txn) error {
	if t.state.Federation.ID != "" {
		return refuse(ErrExists, "federation %s has already been founded", t.state.Federation.ID)
	}
	if c.Federation.ID == "" || c.Federation.Replicas < 1 {
		return refuse(ErrInvalid, "a federation needs an id and at least one replica")
	}
	t.change.Header.Federation = c.Federation
	t.change.Header.Index = Group{Voters: []NodeID{c.Founder.ID}}
	return (&Register{Node: c.Founder}).decide(t)
}

// Register adds a node, or records the name, addresses and roles that it has restarted with. It
// leaves a known node's standing as it is.
type Register struct {
	Node Node `cbor:"1,keyasint"`
	// Replaces names a node that is known to be gone for good, because this one has taken its place
	// with an empty data directory.
	Replaces NodeID `cbor:"2,keyasint,omitempty"`
	// Supports is a level that a new node's release is known to support, in its Stored form.
	Supports Level `cbor:"3,keyasint,omitempty"`
}

func (c *Register) decide(t *txn) error {
	node := c.Node
	if node.ID == "" || node.Name == "" || c.Replaces == node.ID {
		return refuse(ErrInvalid, "a node needs an id and a name of its own")
	}
	node.Standing = Active
	if known := t.state.Node(node.ID); known != nil {
		node.Standing = known.Standing
	} else if err := t.state.Admits(c.Supports); err != nil {
		return err
	}
	if node.Standing == Removed {
		return refuse(ErrPrecondition, "node %s was removed from the federation; it can join again with an empty data directory", node.Name)
	}
	if other := t.state.NodeNamed(node.Name); other != nil && other.ID != node.ID && other.ID != c.Replaces {
		return refuse(ErrExists, "another node, at %s, is named %s", other.Peer, node.Name)
	}
	if c.Replaces != "" {
		if t.state.indispensable(c.Replaces) {
			return refuse(ErrPrecondition, "node %s holds data that the others cannot do without, and this data directory is not its own; start it with its original --data", node.Name)
		}
		if err := (&SetStanding{Node: c.Replaces, Standing: Removed}).decide(t); err != nil {
			return err
		}
	}
	t.change.Nodes.put(&node)
	return nil
}

// indispensable reports whether some group would have no majority left without node. A group that has
// no quorum goes on listing the voters that were removed, so those are not counted.
func (s *State) indispensable(node NodeID) bool {
	needs := func(group Group) bool {
		left := slices.DeleteFunc(slices.Clone(group.Voters), func(id NodeID) bool {
			voter := s.Node(id)
			return id == node || voter == nil || voter.Standing == Removed || slices.Contains(group.Damaged, id)
		})
		return slices.Contains(group.Voters, node) && 2*len(left) <= len(group.Voters)
	}
	for service := range s.Services {
		if needs(service.Group) {
			return true
		}
	}
	return needs(s.Index)
}

// SetStanding drains a node, returns it to service or removes it.
type SetStanding struct {
	Node     NodeID   `cbor:"1,keyasint"`
	Standing Standing `cbor:"2,keyasint"`
}

func (c *SetStanding) decide(t *txn) error {
	known := t.state.Node(c.Node)
	switch {
	case known == nil:
		return refuse(ErrNotFound, "node %s does not exist", c.Node)
	case !slices.Contains([]Standing{Active, Draining, Removed}, c.Standing):
		return refuse(ErrInvalid, "%q is not a standing", c.Standing)
	case known.Standing == Removed && c.Standing != Removed:
		return refuse(ErrPrecondition, "node %s was removed from the federation", known.Name)
	}
	node := *known
	node.Standing = c.Standing
	t.change.Nodes.put(&node)
	return nil
}

// OpenService gives a data node its data service, if it has none. Result.ID is the service's id.
type OpenService struct {
	Home NodeID `cbor:"1,keyasint"`
}

func (c *OpenService) decide(t *txn) error {
	if node := t.state.Node(c.Home); node == nil || node.Standing != Active || !node.Has(RoleData) {
		return refuse(ErrPrecondition, "node %s is not an active data node", c.Home)
	}
	service := t.state.ServiceAt(c.Home)
	if service == nil {
		service = &Service{ID: ServiceID(t.newID()), Home: c.Home, Group: Group{Voters: []NodeID{c.Home}}, Flushed: t.now}
		t.change.Services.put(service)
	}
	t.result.ID = uint64(service.ID)
	return nil
}

// RetireService removes a data service that owns nothing. Its replicas are then deleted.
type RetireService struct {
	Service ServiceID `cbor:"1,keyasint"`
}

func (c *RetireService) decide(t *txn) error {
	if t.state.Service(c.Service) == nil {
		return refuse(ErrNotFound, "data service %d does not exist", c.Service)
	}
	for range t.state.Owned(c.Service) {
		return refuse(ErrPrecondition, "data service %d still owns partitions", c.Service)
	}
	t.abortAll(c.Service, "its data service was retired")
	t.change.Services.delete(c.Service)
	return nil
}

// Lead announces a group's new leader, and aborts what earlier leaders left in flight. From then on
// the index refuses them.
type Lead struct {
	Group ServiceID `cbor:"1,keyasint"`
	Node  NodeID    `cbor:"2,keyasint"`
	Term  uint64    `cbor:"3,keyasint"`
}

func (c *Lead) decide(t *txn) error {
	group, found := t.state.Group(c.Group)
	switch {
	case !found:
		return refuse(ErrNotFound, "data service %d does not exist", c.Group)
	case c.Term < group.Term || (c.Term == group.Term && c.Node != group.Leader):
		return refuse(ErrConflict, "group %d has a leader in term %d", c.Group, group.Term)
	case c.Term > group.Term:
		t.abortAll(c.Group, "its data service elected a new leader")
	}
	group.Leader, group.Term = c.Node, c.Term
	t.putGroup(c.Group, group)
	return nil
}

// SetMembers records which nodes run a group's replicas. Only the leader of Term may send it.
type SetMembers struct {
	Group    ServiceID `cbor:"1,keyasint"`
	Term     uint64    `cbor:"2,keyasint"`
	Voters   []NodeID  `cbor:"3,keyasint"`
	Learners []NodeID  `cbor:"4,keyasint,omitempty"`
	// Edition is that of the list being replaced. Otherwise a command that its sender gave up on could
	// arrive late and unlist a voter, whose node would then delete its replica.
	Edition   uint64   `cbor:"5,keyasint,omitempty"`
	Committed Position `cbor:"6,keyasint,omitempty"`
}

func (c *SetMembers) decide(t *txn) error {
	group, err := t.ledGroup(c.Group, c.Term)
	if err != nil {
		return err
	}
	if len(c.Voters) == 0 {
		return refuse(ErrInvalid, "a group needs a voter")
	}
	if c.Edition != group.Edition {
		return refuse(ErrConflict, "the members of group %d have changed", c.Group)
	}
	group.Voters, group.Learners, group.Edition, group.Listed = c.Voters, c.Learners, group.Edition+1, c.Committed
	t.putGroup(c.Group, group)
	return nil
}

// MarkDamaged records that Node cannot use its replica of a group, or withdraws that.
type MarkDamaged struct {
	Group   ServiceID `cbor:"1,keyasint"`
	Node    NodeID    `cbor:"2,keyasint"`
	Damaged bool      `cbor:"3,keyasint,omitempty"`
}

func (c *MarkDamaged) decide(t *txn) error {
	group, found := t.state.Group(c.Group)
	if !found {
		return refuse(ErrNotFound, "data service %d does not exist", c.Group)
	}
	group.Damaged = slices.DeleteFunc(slices.Clone(group.Damaged), func(node NodeID) bool { return node == c.Node })
	if c.Damaged {
		group.Damaged = append(group.Damaged, c.Node)
	}
	t.putGroup(c.Group, group)
	return nil
}

// MarkFlushed records that every write which a data service acknowledged before Through is in
// segments.
type MarkFlushed struct {
	Service ServiceID `cbor:"1,keyasint"`
	Through time.Time `cbor:"2,keyasint"`
}

func (c *MarkFlushed) decide(t *txn) error {
	known := t.state.Service(c.Service)
	if known == nil {
		return refuse(ErrNotFound, "data service %d does not exist", c.Service)
	}
	// A time in the future came from a wrong clock, and vouches for writes that are yet to be made.
	if service := *known; c.Through.After(service.Flushed) || service.Flushed.After(t.now) {
		service.Flushed = c.Through
		t.change.Services.put(&service)
	}
	return nil
}

// ClaimBalancer makes Node the active balancer, if Previous still is.
type ClaimBalancer struct {
	Node     NodeID `cbor:"1,keyasint"`
	Previous NodeID `cbor:"2,keyasint,omitempty"`
}

func (c *ClaimBalancer) decide(t *txn) error {
	if t.state.Balancer != c.Previous {
		return refuse(ErrConflict, "node %s is the active balancer", t.state.Balancer)
	}
	t.change.Header.Balancer = c.Node
	return nil
}

// PauseBalancer stops or resumes the moves that even out load.
type PauseBalancer struct {
	Paused bool `cbor:"1,keyasint"`
}

func (c *PauseBalancer) decide(t *txn) error {
	t.change.Header.BalancerPaused = c.Paused
	return nil
}

// ledGroup returns a group, provided that its leader is that of term.
func (t *txn) ledGroup(id ServiceID, term uint64) (Group, error) {
	group, found := t.state.Group(id)
	if !found || group.Term != term {
		return Group{}, refuse(ErrConflict, "group %d is not led from term %d", id, term)
	}
	return group, nil
}

func (t *txn) putGroup(id ServiceID, group Group) {
	if id == IndexGroup {
		t.change.Header.Index = group
		return
	}
	service := *t.state.Service(id)
	service.Group = group
	t.change.Services.put(&service)
}
