package replication

import (
	"cmp"
	"slices"

	"github.com/spillway-db/spillway/metadata"
)

func countFollows(state *metadata.State) map[metadata.NodeID]int {
	follows := map[metadata.NodeID]int{}
	for service := range state.Services {
		for _, id := range slices.Concat(service.Group.Voters, service.Group.Learners) {
			if id != service.Home {
				follows[id]++
			}
		}
	}
	return follows
}

// followsBesides counts the services other than this one that a node follows.
func (p *plan) followsBesides(service *metadata.Service, id metadata.NodeID) int {
	if service != nil && id != service.Home && service.Group.Includes(id) {
		return p.follows[id] - 1
	}
	return p.follows[id]
}

// byPreference puts the least busy follower first. Ties go round the ring of ids from the home, so
// that groups which choose at the same moment choose differently.
func (p *plan) byPreference(a, b metadata.NodeID) int {
	service := p.State.Service(p.Group)
	return cmp.Or(
		cmp.Compare(p.followsBesides(service, a), p.followsBesides(service, b)),
		firstIf(a > p.home, b > p.home),
		cmp.Compare(a, b))
}

// shouldSpreadTo reports whether to swap a follower for a less busy node. Services take turns, oldest
// first, or they would all pile onto the same one.
func (p *plan) shouldSpreadTo(id metadata.NodeID) bool {
	service := p.State.Service(p.Group)
	if service == nil || p.Leader != p.home || len(p.Voters) != p.State.Federation.Replicas || !p.evensOut(service, p.Voters, id) {
		return false
	}
	if service.Group.Includes(id) {
		return true
	}
	for other := range p.State.Services {
		group := other.Group
		if other.ID == p.Group || group.Leader != other.Home || !p.available(other.Home) {
			continue
		}
		if len(group.Learners) > 0 || len(group.Voters) > p.State.Federation.Replicas {
			return false
		}
		if other.ID < p.Group && slices.ContainsFunc(p.candidates(group.Voters), func(id metadata.NodeID) bool { return p.evensOut(other, group.Voters, id) }) {
			return false
		}
	}
	return true
}

// evensOut reports whether a node is less busy than one of a service's followers. A service with a
// voter down stays as it is.
func (p *plan) evensOut(service *metadata.Service, voters []metadata.NodeID, id metadata.NodeID) bool {
	return count(voters, p.available) == len(voters) && slices.ContainsFunc(voters, func(voter metadata.NodeID) bool {
		return voter != service.Home && p.followsBesides(service, voter) > p.followsBesides(service, id)
	})
}
