package loadbalancer

import (
	"cmp"
	"slices"

	"github.com/spillway-db/spillway/metadata"
)

// Place chooses the owners of a new table's n partitions from the index alone, dealing them out from
// the service that has the fewest. It prefers Eligible services, and returns nil if none is usable.
// A nil usable accepts all.
func Place(state *metadata.State, usable func(metadata.ServiceID) bool, n int) []metadata.ServiceID {
	return deal(state, usable, n, func(id metadata.ServiceID) float64 { return float64(state.Holdings(id).Partitions) })
}

// Place is like the function Place, but leaves out the services that the balancer avoids, and starts
// from the least loaded if there is load to go by.
func (b *Balancer) Place(state *metadata.State, usable func(metadata.ServiceID) bool, n int) []metadata.ServiceID {
	fit := func(id metadata.ServiceID) bool {
		return !slices.Contains(b.avoid, id) && (usable == nil || usable(id))
	}
	var owners []metadata.ServiceID
	if b.idle {
		owners = Place(state, fit, n)
	} else {
		owners = deal(state, fit, n, func(id metadata.ServiceID) float64 {
			if m := b.members[id]; m != nil {
				return m.load / m.capacity
			}
			return 0
		})
	}
	if owners == nil {
		return Place(state, usable, n)
	}
	return owners
}

func deal(state *metadata.State, usable func(metadata.ServiceID) bool, n int, weigh func(metadata.ServiceID) float64) []metadata.ServiceID {
	var eligible, others []metadata.ServiceID
	weights := map[metadata.ServiceID]float64{}
	for service := range state.Services {
		switch {
		case usable != nil && !usable(service.ID):
			continue
		case Eligible(state, service):
			eligible = append(eligible, service.ID)
		default:
			others = append(others, service.ID)
		}
		weights[service.ID] = weigh(service.ID)
	}
	if len(eligible) == 0 {
		eligible = others
	}
	if len(eligible) == 0 {
		return nil
	}
	slices.SortStableFunc(eligible, func(a, b metadata.ServiceID) int { return cmp.Compare(weights[a], weights[b]) })
	owners := make([]metadata.ServiceID, n)
	for i := range owners {
		owners[i] = eligible[i%len(eligible)]
	}
	return owners
}
