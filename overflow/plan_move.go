package overflow

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/spillway-db/spillway/loadbalancer"
	"github.com/spillway-db/spillway/metadata"
)

const (
	// overshoot is how far past its share, as a fraction of it, a move may take a target.
	overshoot = 0.03
	// gapShare is the most of the gap between two services that a move may close by overshooting.
	// Staying well short of the whole is what keeps a partition from coming back.
	gapShare = 0.7
	// coldShare is the part of a service's share of the load that a batch of moves for bytes may shift.
	coldShare = 0.02
	// minWrites is the rate of writes under which a partition is no burden on a disk.
	minWrites = 0.1
	// restAfterReshape is how long a partition's rates and median take to be its own.
	restAfterReshape = loadbalancer.HalfLife
)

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

// planShedding carries out the balancer's orders to even things out, in one batch.
func (pl *planner) planShedding() {
	goal := pl.Advice.Goal
	if (goal != loadbalancer.EvenLoad && goal != loadbalancer.EvenBytes) || pl.Index.BalancerPaused || pl.spent() {
		return
	}
	orders := pl.orders()
	movable := slices.DeleteFunc(slices.Clone(pl.owned), func(p *owned) bool { return p.busy || pl.awaitsJoin(p) })
	if goal == loadbalancer.EvenLoad {
		pl.shedLoad(orders, movable)
	} else {
		pl.shedBytes(orders, movable)
	}
}

// spent reports whether the service has been moving partitions since the orders were worked out, or
// cannot tell.
func (pl *planner) spent() bool {
	sending := func(task Task) bool { return len(task.Destinations) > 0 }
	if pl.moves > 0 || slices.ContainsFunc(pl.Running, sending) || slices.ContainsFunc(pl.tasks, sending) {
		return true
	}
	next := pl.Advice.After + 1
	for event := range pl.Index.EventsAfter(pl.Advice.After) {
		if event.Number != next || (event.Attempt.Service == pl.Service && event.Attempt.Action == metadata.Move) {
			return true
		}
		next++
	}
	return false
}

// neediest returns the order with the most left to send.
func neediest(orders []loadbalancer.Order) *loadbalancer.Order {
	best := &orders[0]
	for i := range orders {
		if orders[i].Amount > best.Amount {
			best = &orders[i]
		}
	}
	return best
}

// fill records that an amount goes to one of the orders. That narrows the gap to every target, and to
// this one twice over.
func fill(orders []loadbalancer.Order, order *loadbalancer.Order, amount float64) {
	for i := range orders {
		orders[i].Gap -= amount
	}
	order.Amount, order.Gap = order.Amount-amount, order.Gap-amount
}

// shedLoad sends the warmest partitions that fit the orders: cold ones would change nothing, and hot
// ones would only move the trouble. If those are not enough, it divides a hot one.
func (pl *planner) shedLoad(orders []loadbalancer.Order, movable []*owned) {
	// The orders may rest on old reports, so they count only as far as the service is still loaded.
	excess, slack := -pl.Advice.Share, overshoot*pl.Advice.Share
	for _, p := range pl.owned {
		excess += p.cost
	}
	slices.SortStableFunc(movable, func(a, b *owned) int { return cmp.Compare(b.cost, a.cost) })
	send := func(p *owned, order *loadbalancer.Order) {
		if pl.start(pl.moveTo(order.Target, pl.Advice.Reason+phrase("; this partition serves %v", asRate(p.cost))), p) {
			fill(orders, order, p.cost)
			excess -= p.cost
		}
	}
	if len(orders) == 0 {
		return
	}
	for _, p := range movable {
		order := neediest(orders)
		wanted := min(order.Amount, excess)
		if p.cost > wanted/(4*maxMoves) && p.cost <= min(wanted+slack, 2*wanted, gapShare*order.Gap) {
			send(p, order)
		}
	}
	for _, p := range movable {
		order := neediest(orders)
		wanted := min(order.Amount, excess)
		switch {
		case wanted <= slack || p.cost <= wanted || pl.moves >= maxMoves:
			return
		case p.busy || pl.Now.Sub(p.Reshaped) < restAfterReshape:
		case divisible(p.Partition, p.Activity):
			task := &Task{Action: metadata.Split, Cause: metadata.ByLoad, Rows: []string{p.Median}, Pieces: 2}
			task.Reason = pl.Advice.Reason + phrase("; this partition serves %v, too much to move whole", asRate(p.cost))
			if p.cost/2 <= wanted+slack {
				task.Destinations = []metadata.ServiceID{order.Target, 0}
			}
			if pl.start(task, p) {
				fill(orders, order, min(p.cost/2, wanted))
				excess -= min(p.cost/2, wanted)
			}
		case p.cost <= gapShare*min(order.Gap, excess+order.Amount):
			send(p, order)
		}
	}
}

// shedBytes sends the largest cold partitions that bring the two ends closer.
func (pl *planner) shedBytes(orders []loadbalancer.Order, movable []*owned) {
	if len(orders) == 0 {
		return
	}
	slices.SortStableFunc(movable, func(a, b *owned) int { return cmp.Compare(b.bytes, a.bytes) })
	warmth := coldShare * pl.Advice.Share
	for _, p := range movable {
		order, bytes := neediest(orders), float64(p.bytes)
		fits := bytes > order.Amount/(16*maxMoves) && bytes <= min(2*order.Amount, gapShare*order.Gap)
		if !fits || (p.cost > warmth && !pl.Advice.Idle) || pl.moves >= maxMoves {
			continue
		}
		if pl.start(pl.moveTo(order.Target, pl.Advice.Reason+phrase("; this partition holds %v", asBytes(p.bytes))), p) {
			fill(orders, order, bytes)
			warmth -= p.cost
		}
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
