package loadbalancer

import (
	"time"

	"github.com/spillway-db/spillway/metadata"
)

// Config tunes a Balancer.
type Config struct {
	// Interval is how often each data service reports.
	Interval time.Duration
	// Tolerance is how far above its share, as a fraction, a service may be loaded. One that is twice
	// as far below it is filled up.
	Tolerance float64
	// MinLoad is the load that some service must reach before load counts at all.
	MinLoad float64
	// AwayGrace is how long a service may be led away from its home before its partitions are spread.
	AwayGrace time.Duration
	// MaxSenders bounds the services that are evening things out at one time.
	MaxSenders int
}

// DefaultConfig returns the settings that the daemon runs with.
func DefaultConfig() Config {
	return Config{Interval: time.Second, Tolerance: 0.08, MinLoad: 100, AwayGrace: 20 * time.Second, MaxSenders: 64}
}

const (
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
	config  Config
	members map[metadata.ServiceID]*member

	// The rest is what the last survey found.
	surveyed  time.Time
	lastEvent metadata.EventNumber
	// all is in order of id, and peers are those of them that take part in balancing.
	all, peers []*member
	avoid      []metadata.ServiceID
	idle, calm bool
}

// New returns a balancer that has heard from no one.
func New(config Config) *Balancer {
	return &Balancer{config: config, members: map[metadata.ServiceID]*member{}, idle: true}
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
	advice := Advice{Expires: now.Add(b.lifetime()), Avoid: b.avoid, Share: m.share, Idle: b.idle && m.recent < b.config.MinLoad}
	if goal, reason := b.emergency(state, service, m, now); goal != "" {
		advice.Goal, advice.Reason, advice.Orders = goal, reason, b.spread(m)
	} else if g := m.grant; g != nil && now.Before(g.expires) && !state.BalancerPaused {
		advice.Goal, advice.Reason, advice.Orders, advice.After, advice.Expires = g.goal, g.reason, g.orders, b.lastEvent, g.expires
	}
	return advice
}

func (b *Balancer) lifetime() time.Duration { return missedReports * b.config.Interval }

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

// The labels. A service is Unavailable while it is silent, leaving, led away from home or low on disk.
const (
	Even          Utilization = "even"
	OverUtilized  Utilization = "over-utilized"
	UnderUtilized Utilization = "under-utilized"
	Unavailable   Utilization = "unavailable"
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
		score := Score{Report: m.report, Score: 1, Utilization: Even}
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
			score.Score, score.Utilization = 0, Unavailable
		case measure.over(has, share):
			score.Utilization = OverUtilized
		case measure.under(has, share):
			score.Utilization = UnderUtilized
		}
		scores[i] = score
	}
	return scores
}
