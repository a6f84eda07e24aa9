package overflow

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/spillway-db/spillway/loadbalancer"
	"github.com/spillway-db/spillway/metadata"
)

// minWrites is the rate of writes under which a partition is no burden on a disk.
const minWrites = 0.1

func (pl *planner) moveTo(target metadata.ServiceID, reason string) *Task {
	name := pl.Index.Node(pl.Index.Service(target).Home).Name
	return &Task{Action: metadata.Move, Target: target, Reason: fmt.Sprintf("to %s: %s", name, reason)}
}

// targets returns the other services that can take partitions.
func (pl *planner) targets() []metadata.ServiceID {
	var ids []metadata.ServiceID
	for service := range pl.Index.Services {
		if pl.accepts(service.ID) {
			ids = append(ids, service.ID)
		}
	}
	return ids
}

func (pl *planner) accepts(id metadata.ServiceID) bool {
	return id != pl.Service && pl.Advice.Accepts(pl.Index, id)
}

// orders returns a copy of the balancer's orders, but for targets that have since become unfit.
func (pl *planner) orders() []loadbalancer.Order {
	return slices.DeleteFunc(slices.Clone(pl.Advice.Orders), func(order loadbalancer.Order) bool { return !pl.accepts(order.Target) })
}

// undelivered reports whether a split sent the partition somewhere that it can still go.
func (pl *planner) undelivered(p *metadata.Partition) bool {
	return p.Destination != 0 && p.Destination != p.Owner && pl.Advice.Accepts(pl.Index, p.Destination)
}

// delivery returns the move that a split meant to follow it.
func (pl *planner) delivery(p *owned) *Task {
	if !pl.undelivered(p.Partition) || pl.Index.BalancerPaused {
		return nil
	}
	return pl.moveTo(p.Destination, phrase("a split sent this piece of %v there", asBytes(p.bytes)))
}

// leaving reports whether the service is giving all its partitions away.
func (pl *planner) leaving() bool {
	service := pl.Index.Service(pl.Service)
	if pl.Advice.Goal != loadbalancer.Evacuate && (service == nil || !loadbalancer.Leaving(pl.Index, service)) {
		return false
	}
	pl.no("the node is giving up its partitions")
	return true
}

// planEvacuation moves away everything, or all that is being written, a batch at a time and the
// busiest first. A drain goes ahead without a balancer.
func (pl *planner) planEvacuation() {
	leaving := pl.leaving()
	if pl.moves > 0 || (!leaving && pl.Advice.Goal != loadbalancer.SpareDisk) {
		return
	}
	orders, reason := pl.orders(), pl.Advice.Reason
	if leaving && pl.Advice.Goal != loadbalancer.Evacuate {
		orders, reason = nil, "the node is leaving"
		for _, id := range pl.targets() {
			orders = append(orders, loadbalancer.Order{Target: id, Amount: 1})
		}
	}
	if len(orders) == 0 {
		return
	}
	weight := func(p *owned) float64 {
		if !leaving {
			return p.Load.WriteBytes + p.Load.Writes
		}
		return p.cost + float64(1+p.bytes)/float64(pl.config.PartitionSize)
	}
	going := slices.DeleteFunc(slices.Clone(pl.owned), func(p *owned) bool { return p.busy || (!leaving && p.Load.Writes < minWrites) })
	slices.SortStableFunc(going, func(a, b *owned) int { return cmp.Compare(weight(b), weight(a)) })
	sent := make([]float64, len(orders))
	for _, p := range going[:min(len(going), maxMoves)] {
		best := 0
		for i := range orders {
			if (sent[i]+weight(p))*orders[best].Amount < (sent[best]+weight(p))*orders[i].Amount {
				best = i
			}
		}
		sent[best] += weight(p)
		pl.start(pl.moveTo(orders[best].Target, reason), p)
	}
}

// explainMove is the rule for a partition that no plan moves.
func (pl *planner) explainMove(p *owned) *Task {
	if task := pl.delivery(p); task != nil {
		return task
	}
	switch goal := pl.Advice.Goal; {
	case pl.leaving() || (goal == loadbalancer.SpareDisk && p.Load.Writes >= minWrites):
		return &Task{Action: metadata.Move, Reason: cmp.Or(pl.Advice.Reason, "the node is leaving")}
	case pl.Index.BalancerPaused:
		return pl.no("the balancer is paused")
	case pl.Advice.Expires.IsZero():
		return pl.no("no balancer has been heard from")
	case goal == "":
		return pl.no("the balancer asks nothing of this node")
	case goal == loadbalancer.SpareDisk:
		return pl.no("the node is low on disk, but this partition is not being written")
	case pl.spent():
		return pl.no("the node has already acted on the balancer's orders")
	case pl.awaitsJoin(p):
		return pl.no("it is about to be joined")
	}
	return pl.no("with %v and %v, it does not fit what the balancer asks for", asBytes(p.bytes), asRate(p.cost))
}
