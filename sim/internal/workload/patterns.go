package workload

import (
	"math"
	"math/rand/v2"
	"sort"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/sim/internal/rows"
	"github.com/spillway-db/spillway/sim/internal/scenario"
)

func streamsOf(s *scenario.Scenario, id cell.TableID, seed uint64) []stream {
	table, first := &s.Tables[id-1], rows.OfTable(id).Lo
	streams := layoutStreams(s, table, first)
	var tail *sweep
	for _, spec := range table.Load {
		if spec.Keys == scenario.Ascending {
			speed := float64(spec.Rate) * float64(s.Writes)
			lo := first + int64(table.Rows)
			tail = &sweep{rows.Span{Lo: lo, Hi: lo + int64(speed*float64(spec.Stop-spec.Start))}, float64(spec.Start), speed, 1}
		}
	}
	for _, spec := range table.Load {
		one := stream{op: spec.Op, start: float64(spec.Start), stop: float64(spec.Stop)}
		one.reach = rows.Span{Lo: first + int64(float64(spec.From)*float64(table.Rows)), Hi: first + int64(float64(spec.To)*float64(table.Rows))}
		rate := float64(spec.Rate) * float64(s.Writes)
		if spec.Op == scenario.Read {
			rate = float64(spec.Rate) * float64(s.Reads)
		}
		// Each stream of a table starts from the same seed, so reads and writes agree on what is hot.
		random := rand.New(rand.NewPCG(seed, uint64(id)))
		switch spec.Keys {
		case scenario.Uniform:
			one.pattern = newField(one.reach.Lo, []band{{one.reach.Len(), rate}})
		case scenario.Zipfian:
			one.pattern = newField(one.reach.Lo, zipfian(one.reach.Len(), rate, random))
		case scenario.Sweep:
			one.pattern = &sweep{one.reach, one.start, rate / float64(spec.Share), float64(spec.Share)}
		case scenario.Ascending:
			one.pattern, one.reach, one.appends = tail, tail.span, true
		case scenario.Latest:
			one.pattern, one.reach = &latest{tail, float64(spec.Window), rate}, tail.span
		case scenario.Hotspot:
			streams = append(streams, hotspots(one, spec, rate, random)...)
			continue
		}
		streams = append(streams, one)
	}
	return streams
}

func layoutStreams(s *scenario.Scenario, table *scenario.Table, first int64) []stream {
	if len(table.Layout) == 0 {
		return nil
	}
	var reads, writes []band
	for _, placed := range table.Layout {
		reads = append(reads, band{placed.Rows, float64(placed.Reads) * float64(s.Reads)})
		writes = append(writes, band{placed.Rows, float64(placed.Writes) * float64(s.Writes)})
	}
	reach := rows.Span{Lo: first, Hi: first + int64(table.Rows)}
	return []stream{
		{pattern: newField(first, reads), op: scenario.Read, stop: float64(s.Duration), reach: reach},
		{pattern: newField(first, writes), op: scenario.Write, stop: float64(s.Duration), reach: reach},
	}
}

// hotspots returns a stream for each stay of a hotspot.
func hotspots(whole stream, spec scenario.Stream, rate float64, random *rand.Rand) []stream {
	var stays []stream
	width := max(1, int64(float64(spec.Share)*float64(whole.reach.Len())))
	for start := whole.start; start < whole.stop; start = stays[len(stays)-1].stop {
		stay := whole
		if stay.start = start; spec.Every > 0 {
			stay.stop = min(whole.stop, start+float64(spec.Every))
		}
		stay.reach.Lo += random.Int64N(whole.reach.Len() - width + 1)
		stay.reach.Hi = stay.reach.Lo + width
		stay.pattern = newField(stay.reach.Lo, []band{{width, rate}})
		stays = append(stays, stay)
	}
	return stays
}

// band is neighbouring rows that share a rate of requests evenly.
type band struct {
	rows int64
	rate float64
}

// zipfian gives the row of rank r a rate in proportion to r^-0.99, as YCSB does. Ranks that are within
// a sixteenth of each other form a band, and the bands are shuffled.
func zipfian(n int64, rate float64, random *rand.Rand) []band {
	var bands []band
	var total float64
	for rank := int64(1); rank <= n; rank += bands[len(bands)-1].rows {
		width := min(max(1, rank/16), n-rank+1)
		weight := float64(width) * math.Pow(float64(rank)+float64(width-1)/2, -0.99)
		bands, total = append(bands, band{width, weight}), total+weight
	}
	for i := range bands {
		bands[i].rate *= rate / total
	}
	random.Shuffle(len(bands), func(i, j int) { bands[i], bands[j] = bands[j], bands[i] })
	return bands
}

// field is requests that arrive at random, at a rate that varies by row and not with time.
type field struct {
	// Band i runs from edges[i] to edges[i+1], and before[i] is the rate of all rows before it.
	edges  []int64
	before []float64
}

func newField(first int64, bands []band) *field {
	f := &field{edges: []int64{first}, before: []float64{0}}
	for i, b := range bands {
		f.edges, f.before = append(f.edges, f.edges[i]+b.rows), append(f.before, f.before[i]+b.rate)
	}
	return f
}

// bandOf returns the band that holds row, or the nearest.
func (f *field) bandOf(row int64) int {
	return sort.Search(len(f.edges)-2, func(i int) bool { return f.edges[i+1] > row })
}

func (f *field) perRow(i int) float64 {
	return (f.before[i+1] - f.before[i]) / float64(f.edges[i+1]-f.edges[i])
}

func (f *field) rateBefore(row int64) float64 {
	i := f.bandOf(row)
	return f.before[i] + f.perRow(i)*float64(min(max(row, f.edges[i]), f.edges[i+1])-f.edges[i])
}

func (f *field) count(span rows.Span, from, to float64) float64 {
	return max(0, f.rateBefore(span.Hi)-f.rateBefore(span.Lo)) * (to - from)
}

func (f *field) touched(span rows.Span, from, to float64) rows.Content {
	var content rows.Content
	for i := f.bandOf(span.Lo); i+1 < len(f.edges) && f.edges[i] < span.Hi; i++ {
		content = content.Append(rows.Run{Span: span.Within(rows.Span{Lo: f.edges[i], Hi: f.edges[i+1]}), Value: -math.Expm1(-f.perRow(i) * (to - from))})
	}
	return content
}

// sweep passes once over span in key order, at speed rows a second, and asks for a share of them.
type sweep struct {
	span                rows.Span
	start, speed, share float64
}

func (s *sweep) passed(from, to float64) rows.Span {
	at := func(t float64) int64 {
		return s.span.Lo + int64(min(max(0, s.speed*(t-s.start)), float64(s.span.Len())))
	}
	return rows.Span{Lo: at(from), Hi: at(to)}
}

func (s *sweep) count(span rows.Span, from, to float64) float64 {
	return s.share * float64(s.passed(from, to).Within(span).Len())
}

func (s *sweep) touched(span rows.Span, from, to float64) rows.Content {
	return rows.Content{}.Append(rows.Run{Span: s.passed(from, to).Within(span), Value: s.share})
}

// latest reads the rows that a sweep has passed in the last window.
type latest struct {
	tail         *sweep
	window, rate float64
}

// count takes the window as it is halfway, so it is only for short stretches of time.
func (l *latest) count(span rows.Span, from, to float64) float64 {
	now := (from + to) / 2
	recent := l.tail.passed(now-l.window, now)
	return l.rate * (to - from) * float64(recent.Within(span).Len()) / float64(max(1, recent.Len()))
}

func (*latest) touched(rows.Span, float64, float64) rows.Content { return nil }
