package world

import (
	"math"
	"slices"

	"github.com/spillway-db/spillway/loadbalancer"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/sim/internal/rows"
	"github.com/spillway-db/spillway/sim/internal/workload"
)

const (
	// A read that misses the cache fetches a block from each layer, and takes this many times the CPU.
	blockBytes  = 16 << 10
	missPenalty = 3
)

// Service is a data service: a journal, and the partitions that share it.
type Service struct {
	ID metadata.ServiceID
	// Host leads it, and is Home unless that was lost.
	Host, Home *Host
	// Active has its partitions that the workload can reach, in key order.
	Active []*Part
	// Live is the size of the live journal, and Oldest when the first of its cells was written.
	Live, Oldest float64

	// The policy sets the rest. FullAt is the size of Live at which it wants to be called.
	FullAt float64
	// Sealed counts the journals that every read must search besides the live one.
	Sealed int
	// Held says that all writes are waiting.
	Held bool

	w    *World
	term uint64
	// down says that its leader is lost and no follower has taken over, or that it is retired.
	down     bool
	advanced float64
	demand   demand
	// filling is the growth of Live in bytes per second, and watch numbers the latest prediction from it.
	filling float64
	watch   int
}

// Part is a partition, with what its owner holds in memory.
type Part struct {
	*metadata.Partition
	Span    rows.Span
	Service *Service
	// Built is the time up to which its writes are in segments.
	Built float64
	// Rates is its decayed requests per second, with the noise of random arrivals.
	Rates workload.Counts

	// The policy sets these. Sealed and Held are as for a service; Busy says that a task has it.
	Sealed     int
	Held, Busy bool

	// whole counts the slices that lie under all of its requests, and partial has the others.
	whole   int
	partial []rows.Span
	// cold is the share of its reads that miss the cache.
	cold float64

	median              int64
	samples             []string
	medianAt, sampledAt float64
}

// Service returns a data service, or nil if it has been retired.
func (w *World) Service(id metadata.ServiceID) *Service { return w.services[id] }

// Part returns a partition that exists.
func (w *World) Part(id metadata.PartitionID) *Part {
	if p := w.parts[id]; p != nil {
		return p
	}
	return w.adopt(w.Index.Partition(id))
}

// Partitions returns how many a part's table has.
func (w *World) Partitions(p *Part) int { return w.partitions[p.Range.Table] }

func (w *World) adopt(record *metadata.Partition) *Part {
	p := &Part{Partition: record, Span: rows.OfRange(record.Range), medianAt: math.Inf(-1), sampledAt: math.Inf(-1)}
	w.parts[record.ID] = p
	w.services[record.Owner].add(p)
	w.refresh(p)
	return p
}

// refresh brings a part up to date with the index.
func (w *World) refresh(p *Part) {
	p.Partition, p.whole, p.partial = w.Index.Partition(p.ID), 0, p.partial[:0]
	reach := w.Workload.Reach(p.Span)
	for slice := range p.View.Slices {
		if span := rows.OfRange(slice.Range); span.Within(reach) == reach {
			p.whole++
		} else {
			p.partial = append(p.partial, span)
		}
	}
}

func (s *Service) add(p *Part) {
	if p.Service = s; s.w.Workload.Touches(p.Span) {
		at, _ := slices.BinarySearchFunc(s.Active, p.Span.Lo, func(q *Part, lo int64) int { return int(q.Span.Lo - lo) })
		s.Active = slices.Insert(s.Active, at, p)
	}
}

func (s *Service) remove(p *Part) {
	s.Active = slices.DeleteFunc(s.Active, func(q *Part) bool { return q == p })
}

// Up reports whether the service has a leader.
func (s *Service) Up() bool { return !s.down }

// After schedules do, unless the service loses its leader first. The service is up to date when it runs.
func (s *Service) After(seconds float64, do func()) { s.w.After(seconds, s.inTerm(do)) }

// Work calls done when the service's host has read and written so many bytes and committed.
func (s *Service) Work(read, written float64, done func()) {
	s.Host.work(read, written, s.inTerm(func() { s.After(2*float64(s.w.Scenario.Hardware.Commit), done) }))
}

func (s *Service) inTerm(do func()) func() {
	term := s.term
	return func() {
		if s.term == term && !s.down {
			s.Advance()
			do()
		}
	}
}

func (s *Service) tick() {
	s.Advance()
	if s.down {
		return
	}
	s.Host.share()
	s.w.policy.Tick(s)
	s.watchJournal()
}

// watchJournal arranges for the policy to be called if the journal will fill before the next tick.
func (s *Service) watchJournal() {
	s.watch++
	wait, watch := (s.FullAt-s.Live)/s.filling, s.watch
	if s.Live >= s.FullAt || wait >= float64(s.w.Scenario.Tick) {
		return
	}
	// The margin is for rows that come whole.
	s.After(wait+1e-3, func() {
		if s.watch == watch {
			s.w.policy.Full(s)
			s.watchJournal()
		}
	})
}

// Advance plays the requests up to the present. It must come before anything that changes their effect.
func (s *Service) Advance() {
	w, hw := s.w, &s.w.Scenario.Hardware
	from, elapsed := s.advanced, w.Now-s.advanced
	if elapsed <= 0 {
		return
	}
	s.advanced = w.Now
	kept, stillCold := math.Exp2(-elapsed/loadbalancer.HalfLife.Seconds()), math.Exp2(-elapsed/float64(hw.Warmup))
	served := 1 / max(1, s.Host.strain())
	var total workload.Counts
	var probes, misses, missedProbes float64
	for _, p := range s.Active {
		counts := w.Workload.Count(p.Span, from, w.Now)
		p.Rates = workload.Counts{}.Plus(p.Rates, kept).Plus(w.jitter(counts), (1-kept)/elapsed)
		layers := counts.Reads * float64(p.whole)
		for i := 0; counts.Reads > 0 && i < len(p.partial); i++ {
			layers += w.Workload.Count(p.partial[i], from, w.Now).Reads
		}
		probes += layers + counts.Reads*float64(1+s.Sealed+p.Sealed)
		misses, missedProbes, p.cold = misses+p.cold*counts.Reads, missedProbes+p.cold*layers, p.cold*stillCold
		if total = total.Plus(counts, 1); s.Held || s.down || p.Held {
			w.period.held += counts.Changes()
		} else {
			w.period.held += counts.Changes() * (1 - served)
		}
	}
	grown, logged := w.sizes.journal.of(total), w.sizes.log.of(total)
	if s.Live == 0 && grown > 0 {
		s.Oldest = from
	}
	s.Live += grown
	// Too short a stretch may hold no whole row of a sweep, and would make its rate look like zero.
	if elapsed > 1e-3 {
		s.filling = grown / elapsed
		cpu := float64(hw.ReadCPU)*(total.Reads+(missPenalty-1)*misses) + float64(hw.LayerCPU)*probes + float64(hw.WriteCPU)*total.Changes()
		fetched := missedProbes * blockBytes
		s.demand = demand{cpu / elapsed, (logged + fetched) / elapsed, (w.sizes.client.write*total.Total() + fetched) / elapsed}
	}
	s.Host.requests += total.Total()
	w.period.add(total, probes, misses)
	w.result.ClientBytes += w.sizes.client.of(total)
	w.result.Written.Log += logged
}

// jitter returns what a meter would have counted of requests that arrive at random.
func (w *World) jitter(counts workload.Counts) workload.Counts {
	expected := counts.Total()
	switch {
	case expected == 0:
		return counts
	case expected > 9:
		return workload.Counts{}.Plus(counts, max(0, 1+w.Random.NormFloat64()/math.Sqrt(expected)))
	}
	arrivals := 0.0
	for t := w.Random.ExpFloat64(); t < expected; t += w.Random.ExpFloat64() {
		arrivals++
	}
	return workload.Counts{}.Plus(counts, arrivals/expected)
}
