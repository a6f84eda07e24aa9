package loadbalancer

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/spillway-db/spillway/metadata"
)

const (
	// maxTargets bounds the orders in one advice.
	maxTargets = 8
	// crumb is the part of a share that is too little for an order.
	crumb = 0.01
	// Once nothing has moved for calmAfter, the tolerance of load widens. Otherwise noise would sooner or
	// later carry a service that was left just within it over the line.
	calmAfter    = 2 * time.Minute
	calmWidening = 1.4
	// minBytes is the least difference in stored bytes that is worth a move.
	minBytes = 256 << 10
	// Segments are shared, so uneven bytes cost nothing now and only foretell uneven load. They are
	// given a wide tolerance, above all while there is real load to go by.
	idleByteTolerance = 0.25
	busyByteTolerance = 0.6
	// Once begun, evening them out goes on to this tolerance, unless it pauses for longer than eveningPause.
	finalByteTolerance = 0.1
	eveningPause       = 15 * time.Second
	// maxRefusalWait is the longest that a service is passed over for having had nothing to send.
	maxRefusalWait = 30 * time.Second
)

// grant is orders that a service may act on once, until they expire.
type grant struct {
	goal    Goal
	reason  string
	orders  []Order
	takers  []*member
	expires time.Time
	// moved and split say what the service has done since.
	moved, split bool
}

// open reports whether the grant may yet start moves that bear on the goal. Evening out bytes shifts
// next to no load, so it does not hold up the more pressing goal.
func (g *grant) open(goal Goal, now time.Time) bool {
	return g != nil && !g.moved && now.Before(g.expires) && (goal == EvenBytes || g.goal == EvenLoad)
}

// refusal passes over a service that had nothing suitable to send, so that it does not keep the
// targets from others.
type refusal struct {
	wait  time.Duration
	until time.Time
}

// measure is a quantity to even out.
type measure struct {
	goal Goal
	// above and below are the tolerances, as fractions of a share.
	above, below float64
}

func (b *Balancer) measure(goal Goal) measure {
	switch {
	case goal == EvenLoad && b.calm:
		return measure{goal, calmWidening * tolerance, 2 * calmWidening * tolerance}
	case goal == EvenLoad:
		return measure{goal, tolerance, 2 * tolerance}
	case b.idle:
		return measure{goal, idleByteTolerance, idleByteTolerance}
	}
	return measure{goal, busyByteTolerance, busyByteTolerance}
}

func (q measure) of(m *member) (has, share float64) {
	if q.goal == EvenBytes {
		return float64(m.report.Bytes), m.byteShare
	}
	return m.load, m.share
}

// noise is a difference too small to mean anything. For load, it is five standard deviations of the
// decayed rate of requests that arrive at random.
func (q measure) noise(share float64) float64 {
	if q.goal == EvenBytes {
		return minBytes
	}
	return 5 * math.Sqrt(share*math.Ln2/(2*HalfLife.Seconds()))
}

func (q measure) over(has, share float64) bool { return has-share > max(q.above*share, q.noise(share)) }
func (q measure) under(has, share float64) bool {
	return share-has > max(q.below*share, q.noise(share))
}

// party is a service that could send or take an amount.
type party struct {
	*member
	has, share, amount float64
	// urgent says that it is out of tolerance. Every order has an urgent party at one end or both.
	urgent bool
}

// even gives out the orders that bring load, and failing that bytes, back within tolerance.
func (b *Balancer) even(now time.Time) {
	room := b.maxSenders
	for _, m := range b.all {
		if m.closeGrant(now, b.lifetime()); m.grant != nil {
			room--
		}
	}
	if b.idle || !b.match(b.measure(EvenLoad), room, now) {
		b.match(b.measure(EvenBytes), room, now)
	}
}

func (m *member) closeGrant(now time.Time, firstWait time.Duration) {
	g := m.grant
	switch {
	case g == nil || g.open(EvenBytes, now):
		return
	case g.moved || g.split:
		delete(m.refusals, g.goal)
		if g.goal == EvenLoad {
			m.restless++
			break
		}
		for _, taker := range g.takers {
			m.evening, taker.evening = now, now
		}
	default:
		if m.refusals == nil {
			m.refusals = map[Goal]refusal{}
		}
		wait := max(firstWait, min(2*m.refusals[g.goal].wait, maxRefusalWait))
		m.refusals[g.goal] = refusal{wait: wait, until: now.Add(wait)}
	}
	m.grant = nil
}

// parties returns those who could send and those who could take, the furthest from their shares first.
func (b *Balancer) parties(q measure, now time.Time) (senders, takers []party) {
	for _, m := range b.peers {
		if !m.settled(q.goal) || m.grant.open(q.goal, now) || m.awaited.open(q.goal, now) {
			continue
		}
		p := party{member: m}
		p.has, p.share = q.of(m)
		keep, willing := p.share, !now.Before(m.refusals[q.goal].until)
		switch {
		case q.goal == EvenLoad:
			p.urgent = m.lasting(m.overSince) || m.lasting(m.underSince)
			keep, willing = max(keep, m.report.Indivisible), willing && m.lasting(m.aboveSince)
		case now.Sub(m.evening) < eveningPause+b.lifetime():
			p.urgent = math.Abs(p.has-p.share) > max(finalByteTolerance*p.share, minBytes)
		default:
			p.urgent = q.over(p.has, p.share) || q.under(p.has, p.share)
		}
		switch {
		case willing && p.has > keep+crumb*p.share:
			p.amount = p.has - keep
			senders = append(senders, p)
		case p.has < p.share && (q.goal == EvenLoad || b.idle || m.load <= m.share):
			p.amount = p.share - p.has
			takers = append(takers, p)
		}
	}
	urgent := func(p party) bool { return p.urgent }
	if !slices.ContainsFunc(senders, urgent) && !slices.ContainsFunc(takers, urgent) {
		return nil, nil
	}
	furthest := func(a, b party) int { return cmp.Or(cmp.Compare(b.amount, a.amount), cmp.Compare(a.id, b.id)) }
	slices.SortFunc(senders, furthest)
	slices.SortFunc(takers, furthest)
	return senders, takers
}

// match pairs up to room senders with takers, and reports whether it gave any order.
func (b *Balancer) match(q measure, room int, now time.Time) (ordered bool) {
	senders, takers := b.parties(q, now)
	for _, sender := range senders {
		if room <= 0 {
			break
		}
		g := &grant{goal: q.goal, expires: now.Add(b.lifetime())}
		least := crumb * sender.share
		for i := 0; i < len(takers) && len(g.orders) < maxTargets && sender.amount > least; i++ {
			taker := &takers[i]
			amount := min(sender.amount, taker.amount)
			if amount <= least || (!sender.urgent && !taker.urgent) {
				continue
			}
			g.orders = append(g.orders, Order{Target: taker.id, Amount: amount, Gap: sender.has - sender.share + taker.amount})
			g.takers = append(g.takers, taker.member)
			sender.amount, taker.amount, taker.awaited = sender.amount-amount, taker.amount-amount, g
		}
		if len(g.orders) == 0 {
			continue
		}
		if g.reason = fmt.Sprintf("the node serves %.0f requests/s and its share is %.0f", sender.has, sender.share); q.goal == EvenBytes {
			g.reason = fmt.Sprintf("the node holds %s and its share is %s", humanize.IBytes(uint64(sender.has)), humanize.IBytes(uint64(sender.share)))
		}
		sender.grant, ordered = g, true
		room--
	}
	return ordered
}

// emergency returns the goal of a service that must shed whatever the balance, and why.
func (b *Balancer) emergency(state *metadata.State, service *metadata.Service, m *member, now time.Time) (Goal, string) {
	switch {
	case Leaving(state, service):
		return Evacuate, "the node is leaving"
	case away(service) && !m.awaySince.IsZero() && now.Sub(m.awaySince) >= awayGrace:
		return Evacuate, fmt.Sprintf("the node has been away for %v", now.Sub(m.awaySince).Round(time.Second))
	case m.report.LowDisk:
		return SpareDisk, fmt.Sprintf("the node has only %s of disk free", humanize.IBytes(uint64(max(0, m.report.DiskFree))))
	}
	return "", ""
}

// spread divides all that a service has among the peers that have least, so as to level them.
func (b *Balancer) spread(from *member) []Order {
	q := b.measure(EvenLoad)
	total := from.report.Load.Cost()
	if b.idle || total < minLoad {
		q, total = b.measure(EvenBytes), float64(from.report.Bytes)
	}
	var takers []party
	for _, m := range b.peers {
		if m != from {
			has, _ := q.of(m)
			takers = append(takers, party{member: m, has: has})
		}
	}
	slices.SortStableFunc(takers, func(a, b party) int { return cmp.Compare(a.has, b.has) })
	total = max(total, 1)
	filled, sum := 0, total
	for filled < min(len(takers), maxTargets) && takers[filled].has*float64(filled) < sum {
		sum += takers[filled].has
		filled++
	}
	orders := make([]Order, filled)
	for i, taker := range takers[:filled] {
		orders[i] = Order{Target: taker.id, Amount: (sum/float64(filled) - taker.has) / total}
	}
	return orders
}
