// Package workload says what clients ask of any rows in any stretch of time. It is a pure function of
// the scenario and the seed, so every policy meets the same requests.
package workload

import (
	"math"
	"math/rand/v2"
	"slices"
	"sort"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/sim/internal/rows"
	"github.com/spillway-db/spillway/sim/internal/scenario"
)

// Counts is numbers of requests, each for one row. Appends are those of Writes that go at the end.
type Counts struct{ Reads, Writes, Deletes, Appends float64 }

// Changes returns the requests that a journal takes.
func (c Counts) Changes() float64 { return c.Writes + c.Deletes }

// Total returns all requests.
func (c Counts) Total() float64 { return c.Reads + c.Changes() }

// Plus returns c with weight times other added.
func (c Counts) Plus(other Counts, weight float64) Counts {
	return Counts{c.Reads + weight*other.Reads, c.Writes + weight*other.Writes, c.Deletes + weight*other.Deletes, c.Appends + weight*other.Appends}
}

// pattern is a way of choosing keys. Its times, in seconds, lie within its stream's.
type pattern interface {
	// count returns the number of requests for span.
	count(span rows.Span, from, to float64) float64
	// touched returns, as values, the chance that each row of span had a request.
	touched(span rows.Span, from, to float64) rows.Content
}

type stream struct {
	pattern
	op          string
	appends     bool
	start, stop float64
	// reach holds all the rows that it ever asks for.
	reach rows.Span
}

// during narrows a stretch of time to the stream's, and reports whether it may then ask for span.
func (s *stream) during(span rows.Span, from, to float64) (float64, float64, bool) {
	from, to = max(from, s.start), min(to, s.stop)
	return from, to, from < to && s.reach.Lo < span.Hi && span.Lo < s.reach.Hi
}

// Workload is the streams of each table.
type Workload struct{ tables [][]stream }

// New lays out a scenario's streams. Its tables have the ids from 1 up.
func New(s *scenario.Scenario, seed uint64) *Workload {
	w := &Workload{tables: make([][]stream, len(s.Tables)+1)}
	for i := range s.Tables {
		w.tables[i+1] = streamsOf(s, cell.TableID(i+1), seed)
	}
	return w
}

// Touches reports whether span may ever have a request.
func (w *Workload) Touches(span rows.Span) bool {
	return slices.ContainsFunc(w.tables[span.Table()], func(s stream) bool { return s.reach.Within(span).Len() > 0 })
}

// Reach returns the part of span outside which there are no requests.
func (w *Workload) Reach(span rows.Span) rows.Span {
	reach := rows.Span{Lo: math.MaxInt64}
	for _, s := range w.tables[span.Table()] {
		if shared := s.reach.Within(span); shared.Len() > 0 {
			reach = rows.Span{Lo: min(reach.Lo, shared.Lo), Hi: max(reach.Hi, shared.Hi)}
		}
	}
	return reach
}

// Count returns the requests for span between two times.
func (w *Workload) Count(span rows.Span, from, to float64) Counts {
	var counts Counts
	streams := w.tables[span.Table()]
	for i := range streams {
		s := &streams[i]
		from, to, active := s.during(span, from, to)
		if !active {
			continue
		}
		switch n := s.count(span, from, to); {
		case s.op == scenario.Read:
			counts.Reads += n
		case s.op == scenario.Delete:
			counts.Deletes += n
		case s.appends:
			counts.Writes, counts.Appends = counts.Writes+n, counts.Appends+n
		default:
			counts.Writes += n
		}
	}
	return counts
}

// FirstChange returns about when span was first written between two times. There must have been a write.
func (w *Workload) FirstChange(span rows.Span, from, to float64) float64 {
	const precision = 0.5
	for step := precision; from+step < to; step *= 2 {
		if w.Count(span, from, from+step).Changes() >= 0.5 {
			to = from + step
		}
	}
	for to-from > 2*precision {
		if middle := (from + to) / 2; w.Count(span, from, middle).Changes() >= 0.5 {
			to = middle
		} else {
			from = middle
		}
	}
	return from
}

// Median returns the row that best divides the requests for span between two times, and whether it
// leaves at least a quarter of them on each side.
func (w *Workload) Median(span rows.Span, from, to float64) (int64, bool) {
	total := w.Count(span, from, to).Total()
	if total == 0 {
		return 0, false
	}
	before := func(row int64) float64 { return w.Count(rows.Span{Lo: span.Lo, Hi: row}, from, to).Total() / total }
	rest := w.Reach(span)
	for rest.Len() > 1 {
		middle := rest.Lo + rest.Len()/2
		switch share := before(middle); {
		case math.Abs(share-0.5) < 0.02:
			return middle, true
		case share < 0.5:
			rest.Lo = middle
		default:
			rest.Hi = middle
		}
	}
	if before(rest.Lo) >= 0.25 {
		return rest.Lo, true
	}
	return rest.Hi, before(rest.Hi) <= 0.75
}

// Quantiles returns the rows below which the given shares, in ascending order, of the requests for
// span fall between two times. There are none if there were no requests.
func (w *Workload) Quantiles(span rows.Span, from, to float64, shares []float64) []int64 {
	total := w.Count(span, from, to).Total()
	if total == 0 {
		return nil
	}
	var found []int64
	var descend func(part rows.Span, before float64, shares []float64)
	descend = func(part rows.Span, before float64, shares []float64) {
		if len(shares) == 0 || part.Len() <= 1 {
			found = append(found, slices.Repeat([]int64{part.Lo}, len(shares))...)
			return
		}
		left := rows.Span{Lo: part.Lo, Hi: part.Lo + part.Len()/2}
		middle := before + w.Count(left, from, to).Total()/total
		split, _ := slices.BinarySearch(shares, middle)
		descend(left, before, shares[:split])
		descend(rows.Span{Lo: left.Hi, Hi: part.Hi}, middle, shares[split:])
	}
	descend(w.Reach(span), 0, shares)
	return found
}

// Draw yields requests one by one, as real clients would make them of a table between two times.
func (w *Workload) Draw(table cell.TableID, from, to float64, random *rand.Rand, yield func(op string, row int64)) {
	whole := rows.OfTable(table)
	for _, s := range w.tables[table] {
		from, to, active := s.during(whole, from, to)
		if !active {
			continue
		}
		if passing, sweeps := s.pattern.(*sweep); sweeps {
			passed := passing.passed(from, to)
			for row := passed.Lo; row < passed.Hi; row++ {
				if random.Float64() < passing.share {
					yield(s.op, row)
				}
			}
			continue
		}
		total := s.count(whole, from, to)
		for range int(total + random.Float64()) {
			at := random.Float64() * total
			yield(s.op, s.reach.Lo+int64(sort.Search(int(s.reach.Len()), func(n int) bool {
				return s.count(rows.Span{Lo: whole.Lo, Hi: s.reach.Lo + int64(n) + 1}, from, to) > at
			})))
		}
	}
}
