package loadbalancer

import (
	"maps"
	"math"
	"slices"
	"time"

	"github.com/spillway-db/spillway/metadata"
)

// A host under strain counts as smaller than the others. Strain is judged against the median, so
// hosts that are all busy, or are all one machine, stay equal.
const (
	strainedCapacity = 0.75
	// strainOnset is how long strain must last, and strainMemory how long it is held against a host.
	// Without the memory, a relieved host would be given its load straight back.
	strainOnset  = 10 * time.Second
	strainMemory = 10 * time.Minute
)

// member is what the balancer knows about one data service.
type member struct {
	id     metadata.ServiceID
	term   uint64
	report Report
	heard  time.Time
	// recent is the load since the last report but two, with the decayed past taken out. latest is
	// that since the last but one.
	recent, latest float64

	// disturbed is the last time that it was seen in a move, or with a new leader.
	disturbed time.Time
	awaySince time.Time
	peer      bool

	load, share, byteShare     float64
	capacity                   float64
	strainedSince, strainedTil time.Time
	// These say since when its load has been above its share, over tolerance and under it.
	aboveSince, overSince, underSince time.Time
	// restless counts its recent batches of moves for load.
	restless float64
	// evening is when it last took part in a batch of moves for bytes.
	evening time.Time

	// grant is its orders, and awaited the last grant that named it as a target.
	grant, awaited *grant
	// refusals counts the grants in a row that came to nothing.
	refusals map[Goal]refusal
}

func (m *member) hear(report Report, now time.Time) {
	if !report.Taken.After(m.report.Taken) {
		return
	}
	cost := report.Load.Cost()
	kept := math.Exp2(-report.Taken.Sub(m.report.Taken).Seconds() / HalfLife.Seconds())
	latest := min(cost, max(0, cost-kept*m.report.Load.Cost())/(1-kept))
	m.recent, m.latest = max(latest, m.latest), latest
	m.report, m.heard = report, now
}

// settled reports whether the last report shows the full effect of every move on the goal's measure.
func (m *member) settled(goal Goal) bool {
	wait := time.Second
	if goal == EvenLoad && m.report.Partitions > 0 {
		wait = settleTime
	}
	return m.report.Taken.Sub(m.disturbed) >= wait
}

// lasting reports whether a condition of its load has held for long enough to act on. That is longer
// after each batch of moves, so a load that hops about faster than moves can follow is left alone.
func (m *member) lasting(began time.Time) bool {
	return !began.IsZero() && m.heard.Sub(began).Seconds() >= patience.Seconds()*(1+3*m.restless)
}

// survey brings the picture of the federation up to date, at a cost that grows with the number of
// services and not with that of partitions.
func (b *Balancer) survey(state *metadata.State, now time.Time) {
	calming := math.Exp2(-max(0, now.Sub(b.surveyed).Seconds()) / restlessHalfLife.Seconds())
	b.surveyed, b.all, b.peers, b.avoid = now, b.all[:0], b.peers[:0], nil
	for service := range state.Services {
		m := b.member(service, now)
		if service.Group.Term != m.term {
			// A new leader counts requests from zero.
			m.term, m.disturbed = service.Group.Term, now
		}
		m.awaySince, m.restless = since(m.awaySince, away(service), now), m.restless*calming
		healthy := now.Sub(m.heard) <= b.lifetime() && !m.report.LowDisk
		if !healthy {
			b.avoid = append(b.avoid, m.id)
		}
		b.all = append(b.all, m)
		if m.peer = healthy && !m.report.Taken.IsZero() && Eligible(state, service); m.peer {
			b.peers = append(b.peers, m)
		}
	}
	if len(b.members) > len(b.all) {
		maps.DeleteFunc(b.members, func(id metadata.ServiceID, _ *member) bool { return state.Service(id) == nil })
	}
	b.followMoves(state, now)
	b.calm = !slices.ContainsFunc(b.all, func(m *member) bool { return now.Sub(m.disturbed) < calmAfter })
	b.weighHosts(now)
	b.apportion(now)
}

// since returns when a condition began to hold, given when it had begun before.
func since(began time.Time, holds bool, now time.Time) time.Time {
	switch {
	case !holds:
		return time.Time{}
	case began.IsZero():
		return now
	}
	return began
}

// followMoves notes the moves that are in flight or have ended, whoever asked for them.
func (b *Balancer) followMoves(state *metadata.State, now time.Time) {
	disturb := func(move *metadata.Attempt, at time.Time) {
		for _, id := range []metadata.ServiceID{move.Service, move.Target} {
			if m := b.members[id]; m != nil && at.After(m.disturbed) {
				m.disturbed = at
			}
		}
	}
	for attempt := range state.Attempts {
		if attempt.Action == metadata.Move {
			disturb(attempt, now)
		}
	}
	for event := range state.EventsAfter(b.lastEvent) {
		if b.lastEvent++; event.Number != b.lastEvent {
			// Events were missed, so anyone may have moved anything.
			for _, m := range b.all {
				m.disturbed, m.grant = now, nil
			}
			b.lastEvent = event.Number
		}
		action := event.Attempt.Action
		if action == metadata.Move {
			disturb(&event.Attempt, event.Ended)
		}
		if m := b.members[event.Attempt.Service]; m != nil && m.grant != nil && event.Failure == "" {
			m.grant.moved = m.grant.moved || action == metadata.Move
			m.grant.split = m.grant.split || action == metadata.Split
		}
	}
}

func (b *Balancer) weighHosts(now time.Time) {
	median := func(figure func(*Report) float64) float64 {
		figures := make([]float64, len(b.peers))
		for i, m := range b.peers {
			figures[i] = figure(&m.report)
		}
		slices.Sort(figures)
		return figures[(len(figures)-1)/2]
	}
	var cpu, memory, delay float64
	if slices.ContainsFunc(b.peers, func(m *member) bool { return strained(&m.report, 0, 0, 0) }) {
		cpu = median(func(r *Report) float64 { return r.CPU })
		memory = median(func(r *Report) float64 { return r.Memory })
		delay = median(func(r *Report) float64 { return r.QueueDelay.Seconds() })
	}
	for _, m := range b.peers {
		// Strain that its own excess of requests explains says nothing about the host.
		holds := strained(&m.report, cpu, memory, delay) && m.settled(EvenLoad) && !b.measure(EvenLoad).over(m.load, m.share/m.capacity)
		if m.strainedSince = since(m.strainedSince, holds, now); holds && now.Sub(m.strainedSince) >= strainOnset {
			m.strainedTil = now.Add(strainMemory)
		}
		if m.capacity = 1; now.Before(m.strainedTil) {
			m.capacity = strainedCapacity
		}
	}
}

// strained reports whether a host is near a limit and well beyond the usual figures.
func strained(r *Report, cpu, memory, delaySeconds float64) bool {
	return r.CPU > max(0.85, cpu+0.25) || r.Memory > max(0.9, memory+0.15) || r.QueueDelay.Seconds() > max(0.1, 4*delaySeconds)
}

// apportion works out each peer's fair share of the load and the bytes.
func (b *Balancer) apportion(now time.Time) {
	var load, bytes, capacity float64
	b.idle = true
	for _, m := range b.all {
		b.idle = b.idle && (m.recent < minLoad || now.Sub(m.heard) > b.lifetime())
	}
	for _, m := range b.peers {
		// Load that has just moved shows at neither end, so the total can only be too low. That raises
		// no alarm: the services that could take load are those that are sitting out.
		m.load = m.report.Load.Cost()
		load, bytes, capacity = load+m.load, bytes+float64(m.report.Bytes), capacity+m.capacity
	}
	measure := b.measure(EvenLoad)
	for _, m := range b.peers {
		m.share, m.byteShare = load*m.capacity/capacity, bytes/float64(len(b.peers))
		m.aboveSince = since(m.aboveSince, !b.idle && m.load > m.share, now)
		m.overSince = since(m.overSince, !b.idle && measure.over(m.load, m.share), now)
		m.underSince = since(m.underSince, !b.idle && measure.under(m.load, m.share), now)
	}
}
