package loadbalancer

import (
	"time"

	"github.com/spillway-db/spillway/metadata"
)

// ReportInterval is how often a daemon's data services report.
const ReportInterval = time.Second

const (
	// tolerance is how far above its share, as a fraction, a service may be loaded. One that is twice
	// as far below it is filled up.
	tolerance = 0.08
	// minLoad is the load that some service must reach before load counts at all.
	minLoad = 100
	// awayGrace is how long a service may be led away from its home before its partitions are spread.
	awayGrace = 20 * time.Second
	// maxSenders bounds the services that are evening things out at one time.
	maxSenders = 64

	// settleTime is how long the rates of a partition that has moved take to reach 90% of the truth.
	settleTime = 10 * HalfLife / 3
	// patience is how long an imbalance must last, in a service that has not been moving partitions.
	patience         = HalfLife
	restlessHalfLife = 3 * time.Minute
	// surveyEvery is often enough to see every event before the index forgets it.
	surveyEvery = time.Second
	// missedReports is how many intervals of silence make a service no target. Advice lasts as long.
	missedReports = 5
	// maxLateness is the age beyond which a report says nothing about the present.
	maxLateness = time.Minute
)

// Balancer keeps the latest reports and the orders that it has given. It reads no clock and does no
// I/O, so the same calls give the same advice. It is not safe for concurrent use.
//
// It does not predict what a move will do to the load. A service that has sent or received one sits
// out until it reports on a time after the move, so late reports make balancing slow, never unstable.
type Balancer struct {
	interval   time.Duration
	maxSenders int
	members    map[metadata.ServiceID]*member

	// The rest is what the last survey found.
	surveyed  time.Time
	lastEvent metadata.EventNumber
	// all is in order of id, and peers are those of them that take part in balancing.
	all, peers []*member
	avoid      []metadata.ServiceID
	idle, calm bool
}

// New returns a balancer that has heard from no one, and expects each service to report once an interval.
func New(interval time.Duration) *Balancer {
	return &Balancer{interval: interval, maxSenders: maxSenders, members: map[metadata.ServiceID]*member{}, idle: true}
}

// Advise takes in a report that arrives at time now, and returns the advice for its sender.
func (b *Balancer) Advise(state *metadata.State, report Report, now time.Time) Advice {
	service := state.Service(report.Service)
	if service == nil || (service.Group.Leader != "" && service.Group.Leader != report.Node) {
		return Advice{}
	}
	m := b.member(service, now)
	if now.Sub(report.Taken) <= maxLateness {
		m.hear(report, now)
	}
	if now.Sub(b.surveyed) >= surveyEvery || now.Before(b.surveyed) {
		b.survey(state, now)
		if !state.BalancerPaused {
			b.even(now)
		}
	}
	advice := Advice{Expires: now.Add(b.lifetime()), Avoid: b.avoid, Share: m.share, Idle: b.idle && m.recent < minLoad}
	if goal, reason := b.emergency(state, service, m, now); goal != "" {
		advice.Goal, advice.Reason, advice.Orders = goal, reason, b.spread(m)
	} else if g := m.grant; g != nil && now.Before(g.expires) && !state.BalancerPaused {
		advice.Goal, advice.Reason, advice.Orders, advice.After, advice.Expires = g.goal, g.reason, g.orders, b.lastEvent, g.expires
	}
	return advice
}

func (b *Balancer) lifetime() time.Duration { return missedReports * b.interval }

func (b *Balancer) member(service *metadata.Service, now time.Time) *member {
	m := b.members[service.ID]
	if m == nil {
		// Whatever an earlier balancer set going may still be under way.
		m = &member{id: service.ID, term: service.Group.Term, heard: now, disturbed: now, capacity: 1}
		b.members[service.ID] = m
	}
	return m
}

// Utilization is how a data service's load compares with its share.
type Utilization string

// The labels. A service is unavailable while it is silent, leaving, led away from home or low on disk.
const (
	evenlyUtilized Utilization = "even"
	overUtilized   Utilization = "over-utilized"
	underUtilized  Utilization = "under-utilized"
	unavailable    Utilization = "unavailable"
)

// Score is the balancer's view of one data service.
type Score struct {
	// Report is the latest. Only its Service is set if none has come.
	Report Report `cbor:"1,keyasint"`
	// Score is the service's load over its share, or its bytes over the mean in an idle federation.
	Score       float64     `cbor:"2,keyasint"`
	Utilization Utilization `cbor:"3,keyasint"`
}

// Scores returns the data services as last surveyed, oldest first.
func (b *Balancer) Scores() []Score {
	scores := make([]Score, len(b.all))
	for i, m := range b.all {
		score := Score{Report: m.report, Score: 1, Utilization: evenlyUtilized}
		score.Report.Service = m.id
		measure := b.measure(EvenLoad)
		if b.idle {
			measure = b.measure(EvenBytes)
		}
		has, share := measure.of(m)
		if share > 0 {
			score.Score = has / share
		}
		switch {
		case !m.peer:
			score.Score, score.Utilization = 0, unavailable
		case measure.over(has, share):
			score.Utilization = overUtilized
		case measure.under(has, share):
			score.Utilization = underUtilized
		}
		scores[i] = score
	}
	return scores
}
