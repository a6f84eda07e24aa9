// Package replication keeps each raft group's voters on the right nodes, and its leader at home.
//
// A node runs a replica exactly while the metadata index lists it. So a newcomer is listed, added as a
// learner, and promoted once it has caught up; and a leaver is unlisted only after raft has removed it.
package replication

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/spillway-db/spillway/metadata"
)

// Liveness says how long a node has been down. It is zero for one that is alive.
type Liveness interface {
	DownFor(id metadata.NodeID) time.Duration
}

// View is what a group's leader knows.
type View struct {
	State  *metadata.State
	Group  metadata.ServiceID
	Leader metadata.NodeID
	// Voters and Learners are raft's own members, sorted.
	Voters, Learners []metadata.NodeID
	Liveness         Liveness
	// ReplaceAfter is how long a voter may be down before another takes its place.
	ReplaceAfter time.Duration
	// KeepLeader rules out a transfer, so that one which keeps failing does not hold up other steps.
	KeepLeader bool
}

// Action is a kind of step.
type Action string

// The actions.
const (
	// Rest means that nothing should or can be done.
	Rest Action = ""
	// List records the members in the metadata index.
	List       Action = "list"
	AddLearner Action = "add learner"
	// Promote must wait until the learner has caught up.
	Promote  Action = "promote"
	Remove   Action = "remove"
	Transfer Action = "transfer"
	// Retire deletes the data service, and so its group.
	Retire Action = "retire"
)

// Step is one change to a group.
type Step struct {
	Action Action
	Node   metadata.NodeID
	// Voters and Learners are what List records.
	Voters, Learners []metadata.NodeID
	Reason           string
}

// Next returns the one step that a group should take now.
func Next(view View) Step {
	listed, exists := view.State.Group(view.Group)
	if !exists {
		return Step{}
	}
	p := newPlan(view, listed)
	if p.shouldRetire() {
		return Step{Action: Retire, Reason: "it owns nothing and its home " + p.unfitness(p.home)}
	}
	if step := p.transfer(); step.Action != Rest {
		return step
	}
	if step := p.shrink(); step.Action != Rest {
		return step
	}
	return p.grow()
}

type plan struct {
	View
	listed metadata.Group
	role   metadata.Role
	// home is empty for the index.
	home metadata.NodeID
	// follows counts the data services that each node follows.
	follows map[metadata.NodeID]int
}

func newPlan(view View, listed metadata.Group) *plan {
	p := &plan{View: view, listed: listed, role: metadata.RoleMetadata, follows: countFollows(view.State)}
	if view.Group != metadata.IndexGroup {
		p.role, p.home = metadata.RoleData, view.State.Service(view.Group).Home
	}
	return p
}

func (p *plan) alive(id metadata.NodeID) bool { return p.Liveness.DownFor(id) == 0 && !p.damaged(id) }

func (p *plan) damaged(id metadata.NodeID) bool { return slices.Contains(p.listed.Damaged, id) }

func (p *plan) removed(id metadata.NodeID) bool {
	node := p.State.Node(id)
	return node != nil && node.Standing == metadata.Removed
}

// unfitness says why a node should not keep a vote, or returns "".
func (p *plan) unfitness(id metadata.NodeID) string {
	switch node := p.State.Node(id); {
	case node == nil:
		return "is not in the federation"
	case node.Standing != metadata.Active:
		return "is " + string(node.Standing)
	case !node.Has(p.role):
		return fmt.Sprintf("lacks the %s role", p.role)
	case p.Liveness.DownFor(id) > p.ReplaceAfter:
		return fmt.Sprintf("has been down for over %v", p.ReplaceAfter)
	}
	return ""
}

func (p *plan) fit(id metadata.NodeID) bool { return p.unfitness(id) == "" }

// available reports whether a node can be given a vote or the lead.
func (p *plan) available(id metadata.NodeID) bool { return p.alive(id) && p.fit(id) }

func (p *plan) hasQuorum(voters []metadata.NodeID) bool {
	return count(voters, p.alive) > len(voters)/2
}

func (p *plan) shouldRetire() bool {
	if p.Group == metadata.IndexGroup || !p.abandoned(p.State.Service(p.Group)) {
		return false
	}
	// Leaders decide independently, so if all are abandoned they must agree on which stays: the oldest.
	for other := range p.State.Services {
		if other.ID < p.Group || (other.ID > p.Group && !p.abandoned(other)) {
			return true
		}
	}
	return false
}

func (p *plan) abandoned(service *metadata.Service) bool {
	if p.fit(service.Home) {
		return false
	}
	for range p.State.Owned(service.ID) {
		return false
	}
	for attempt := range p.State.Attempts {
		if attempt.Target == service.ID {
			return false
		}
	}
	return true
}

func (p *plan) transfer() Step {
	if p.KeepLeader {
		return Step{}
	}
	if p.home != p.Leader && slices.Contains(p.Voters, p.home) && p.available(p.home) {
		return Step{Action: Transfer, Node: p.home, Reason: "it is the service's home"}
	}
	if reason := p.unfitness(p.Leader); reason != "" {
		if successors := filter(p.Voters, p.available); len(successors) > 0 {
			return Step{Action: Transfer, Node: slices.MinFunc(successors, p.byPreference), Reason: "the leader " + reason}
		}
	}
	return Step{}
}

// shrink removes a voter that has been replaced, that is damaged, or that will never be back.
func (p *plan) shrink() Step {
	surplus := len(p.Voters) > p.State.Federation.Replicas
	leavers := filter(p.Voters, func(id metadata.NodeID) bool {
		// While a removed node still runs, it is a copy worth keeping until its replacement has caught up.
		return surplus || p.damaged(id) || (p.removed(id) && (!p.alive(id) || len(p.candidates(p.Voters)) == 0))
	})
	if len(leavers) == 0 {
		return Step{}
	}
	leaver := slices.MaxFunc(leavers, func(a, b metadata.NodeID) int {
		return cmp.Or(
			firstIf(!p.damaged(a), !p.damaged(b)),
			firstIf(!p.removed(a), !p.removed(b)), firstIf(p.fit(a), p.fit(b)), firstIf(p.alive(a), p.alive(b)),
			firstIf(a == p.home, b == p.home), firstIf(a == p.Leader, b == p.Leader), p.byPreference(a, b))
	})
	if leaver == p.Leader || !p.hasQuorum(filter(p.Voters, func(id metadata.NodeID) bool { return id != leaver })) {
		return Step{}
	}
	if p.damaged(leaver) {
		return Step{Action: Remove, Node: leaver, Reason: "its replica is damaged"}
	}
	return Step{Action: Remove, Node: leaver, Reason: "it " + cmp.Or(p.unfitness(leaver), "is a voter too many")}
}

// grow brings in one recruit at a time, and keeps the metadata index in step with raft.
func (p *plan) grow() Step {
	recruit, reason := p.recruit()
	for _, learner := range p.Learners {
		if learner != recruit {
			return Step{Action: Remove, Node: learner, Reason: "the learner is down or no longer needed"}
		}
	}
	var learners []metadata.NodeID
	if recruit != "" {
		learners = []metadata.NodeID{recruit}
	}
	switch {
	case !slices.Equal(p.listed.Voters, p.Voters) || !slices.Equal(p.listed.Learners, learners):
		return Step{Action: List, Voters: p.Voters, Learners: learners, Reason: cmp.Or(reason, "the members have changed")}
	case recruit == "":
		return Step{}
	case len(p.Learners) == 0:
		return Step{Action: AddLearner, Node: recruit, Reason: reason}
	case p.hasQuorum(append(learners, p.Voters...)):
		return Step{Action: Promote, Node: recruit, Reason: reason}
	}
	return Step{}
}

// recruit returns the node that should become a voter next, if any, and why.
func (p *plan) recruit() (metadata.NodeID, string) {
	candidates := p.candidates(p.Voters)
	if len(candidates) == 0 {
		return "", ""
	}
	best := slices.MinFunc(candidates, func(a, b metadata.NodeID) int {
		return cmp.Or(firstIf(a == p.home, b == p.home), firstIf(p.listed.Includes(a), p.listed.Includes(b)), p.byPreference(a, b))
	})
	switch fit := count(p.Voters, p.fit); {
	case best == p.home:
		return best, "it is the service's home"
	case fit < p.State.Federation.Replicas:
		return best, fmt.Sprintf("the group has %d of %d voters", fit, p.State.Federation.Replicas)
	case p.shouldSpreadTo(best):
		return best, "it follows fewer services than one of the voters"
	}
	return "", ""
}

// candidates returns the nodes that could join voters.
func (p *plan) candidates(voters []metadata.NodeID) (candidates []metadata.NodeID) {
	for node := range p.State.Nodes {
		if !slices.Contains(voters, node.ID) && p.available(node.ID) {
			candidates = append(candidates, node.ID)
		}
	}
	return candidates
}

// firstIf orders true before false.
func firstIf(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return -1
	}
	return 1
}

func filter(ids []metadata.NodeID, keep func(metadata.NodeID) bool) []metadata.NodeID {
	return slices.DeleteFunc(slices.Clone(ids), func(id metadata.NodeID) bool { return !keep(id) })
}

func count(ids []metadata.NodeID, counts func(metadata.NodeID) bool) int {
	return len(filter(ids, counts))
}
