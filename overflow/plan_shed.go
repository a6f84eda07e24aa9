package overflow

import (
	"cmp"
	"math"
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
	// fewMoves is how many moves are better than a split.
	fewMoves = 4
	// coldShare is the part of a service's share of the load that a batch of moves for bytes may shift.
	coldShare = 0.02
	// restAfterReshape is how long a partition's rates and samples take to be its own.
	restAfterReshape = loadbalancer.HalfLife
)

// planShedding carries out the balancer's orders to even things out, in one batch.
func (pl *planner) planShedding() {
	goal := pl.Advice.Goal
	if (goal != loadbalancer.EvenLoad && goal != loadbalancer.EvenBytes) || pl.Index.BalancerPaused || pl.spent() {
		return
	}
	orders := pl.orders()
	if len(orders) == 0 {
		return
	}
	movable := slices.DeleteFunc(slices.Clone(pl.owned), func(p *owned) bool { return p.busy })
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

// shedding is the progress of a batch that evens out load.
type shedding struct {
	*planner
	orders []loadbalancer.Order
	// excess is what the service still has beyond its share. The orders may rest on old reports, so
	// they count only as far as this.
	excess, slack float64
}

// shedLoad sends warm partitions: cold ones would change nothing, and hot ones would only move the
// trouble. If a few of those are not enough, it cuts what is wanted off a hot one.
func (pl *planner) shedLoad(orders []loadbalancer.Order, movable []*owned) {
	s := &shedding{planner: pl, orders: orders, excess: -pl.Advice.Share, slack: overshoot * pl.Advice.Share}
	for _, p := range pl.owned {
		s.excess += p.cost
	}
	slices.SortStableFunc(movable, func(a, b *owned) int { return cmp.Compare(b.cost, a.cost) })
	s.sendWarm(movable, fewMoves)
	for _, p := range movable {
		order, wanted := s.next()
		switch {
		case p.busy || p.cost <= wanted || s.excess <= 2*s.slack || wanted <= s.slack || pl.Now.Sub(p.Reshaped) < restAfterReshape:
		case pl.awaitsJoin(p):
		case divisible(p.Partition, p.Activity):
			s.divide(p)
		case p.cost <= gapShare*min(order.Gap, s.excess+order.Amount):
			s.send(p, order)
		}
	}
	s.sendWarm(movable, 4*maxMoves)
}

// next returns the order with the most left to send, and how much that is.
func (s *shedding) next() (*loadbalancer.Order, float64) {
	order := neediest(s.orders)
	return order, min(order.Amount, s.excess)
}

// sendWarm sends the partitions that fit an order, unless more than so many like them would be needed.
func (s *shedding) sendWarm(movable []*owned, many float64) {
	for _, p := range movable {
		order, wanted := s.next()
		if !p.busy && wanted > s.slack/2 && p.cost >= wanted/many && p.cost <= min(wanted+s.slack, 2*wanted, gapShare*order.Gap) {
			s.send(p, order)
		}
	}
}

func (s *shedding) send(p *owned, order *loadbalancer.Order) {
	if !s.awaitsJoin(p) && s.start(s.moveTo(order.Target, s.Advice.Reason+phrase("; this partition serves %v", asRate(p.cost))), p) {
		fill(s.orders, order, p.cost)
		s.excess -= p.cost
	}
}

// divide splits a hot partition, with a piece for each order that it can fill. The last piece stays.
// If no cut gives a piece that fits, it splits at the median, and the next orders find smaller parts.
func (s *shedding) divide(p *owned) {
	if s.reshapes >= maxReshapes {
		return
	}
	task := &Task{Action: metadata.Split, Cause: metadata.ByLoad}
	samples := p.Samples
	if len(samples) < 2 {
		samples = []string{p.Range.Start, p.Median}
	}
	each := p.cost / float64(len(samples))
	for from := 0; len(task.Rows) < len(s.orders); {
		order, wanted := s.next()
		to := min(from+int(math.Round(wanted/each)), len(samples)-1)
		for to > from && (samples[to] == samples[to-1] || samples[to] <= p.Range.Start || !p.Range.Contains(samples[to]) ||
			float64(to-from)*each > wanted+s.slack) {
			to--
		}
		if to <= from || wanted <= s.slack {
			break
		}
		task.Rows, task.Destinations = append(task.Rows, samples[to]), append(task.Destinations, order.Target)
		fill(s.orders, order, float64(to-from)*each)
		s.excess, from = s.excess-float64(to-from)*each, to
	}
	if len(task.Rows) > 0 {
		task.Destinations = append(task.Destinations, 0)
	} else {
		order, wanted := s.next()
		fill(s.orders, order, wanted)
		task.Rows, s.excess = []string{p.Median}, s.excess-wanted
	}
	task.Pieces, task.Reason = len(task.Rows)+1, s.Advice.Reason+phrase("; this partition serves %v, too much to move whole", asRate(p.cost))
	s.start(task, p)
}

// shedBytes sends the largest cold partitions that bring the two ends closer.
func (pl *planner) shedBytes(orders []loadbalancer.Order, movable []*owned) {
	slices.SortStableFunc(movable, func(a, b *owned) int { return cmp.Compare(b.bytes, a.bytes) })
	warmth := coldShare * pl.Advice.Share
	for _, p := range movable {
		order, bytes := neediest(orders), float64(p.bytes)
		fits := bytes > order.Amount/(16*maxMoves) && bytes <= min(2*order.Amount, gapShare*order.Gap)
		if !fits || (p.cost > warmth && !pl.Advice.Idle) || pl.moves >= maxMoves || pl.awaitsJoin(p) {
			continue
		}
		if pl.start(pl.moveTo(order.Target, pl.Advice.Reason+phrase("; this partition holds %v", asBytes(p.bytes))), p) {
			fill(orders, order, bytes)
			warmth -= p.cost
		}
	}
}
