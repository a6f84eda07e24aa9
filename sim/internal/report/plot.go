package report

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/sim/internal/world"
)

// The plot area inside each picture, which the template's viewBox matches.
const (
	left, right = 46.0, 470.0
	top, bottom = 8.0, 196.0
	// colours is the number of them in the style sheet.
	colours = 10
)

// plot is one picture, with time along the bottom.
type plot struct {
	Title, Note    string
	XTicks, YTicks []tick
	Lines          []line
	Patches        []patch
	Marks          []mark
	Legend         []line
	// End is where the workload stops.
	End float64

	seconds, ceiling float64
}

type tick struct {
	At    float64
	Label string
}

type line struct {
	Label, Points string
	Colour        int
}

type patch struct {
	X, Y, Width, Height float64
	Colour              int
}

// mark is all the reshapes of one kind, as a path.
type mark struct{ Kind, Path string }

func tenths(x float64) float64 { return math.Round(10*x) / 10 }

func (p *plot) x(seconds float64) float64 {
	return tenths(left + (right-left)*min(1, seconds/p.seconds))
}
func (p *plot) y(value float64) float64 { return tenths(bottom - (bottom-top)*min(1, value/p.ceiling)) }

func newPlot(title, note string, end, seconds float64) *plot {
	p := &plot{Title: title, Note: note, seconds: seconds, ceiling: 1}
	p.End = p.x(end)
	steps := []float64{1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 2 * 3600, 6 * 3600, 12 * 3600, 24 * 3600, 7 * 24 * 3600}
	step := steps[len(steps)-1]
	if at := slices.IndexFunc(steps, func(step float64) bool { return seconds/step <= 8 }); at >= 0 {
		step = steps[at]
	}
	for at := 0.0; at <= seconds; at += step {
		p.XTicks = append(p.XTicks, tick{p.x(at), clock(at)})
	}
	return p
}

// scale makes the vertical axis run from zero to a round figure at or above most.
func (p *plot) scale(most float64) {
	most = max(most, 1)
	step := math.Pow(10, math.Floor(math.Log10(most/5)))
	for _, factor := range []float64{2, 2.5, 2} {
		if most/step > 5 {
			step *= factor
		}
	}
	p.ceiling = step * math.Ceil(most/step)
	for i := 0.0; i*step <= p.ceiling*1.001; i++ {
		value, unit := i*step, ""
		if p.ceiling >= 1e6 && i > 0 {
			value, unit = value/1e6, "M"
		} else if p.ceiling >= 1e4 && i > 0 {
			value, unit = value/1e3, "k"
		}
		p.YTicks = append(p.YTicks, tick{p.y(i * step), strconv.FormatFloat(value, 'g', 4, 64) + unit})
	}
}

// series is a value at each sample. A NaN leaves the sample out.
type series struct {
	label   string
	samples []world.Sample
	value   func(*world.Sample) float64
}

func (p *plot) draw(all []series) *plot {
	var most float64
	for _, s := range all {
		for i := range s.samples {
			if value := s.value(&s.samples[i]); value > most {
				most = value
			}
		}
	}
	p.scale(most)
	for colour, s := range all {
		var points strings.Builder
		for i := range s.samples {
			if value := s.value(&s.samples[i]); !math.IsNaN(value) && s.samples[i].At <= p.seconds {
				fmt.Fprintf(&points, "%v,%v ", p.x(s.samples[i].At), p.y(value))
			}
		}
		p.Lines = append(p.Lines, line{Label: s.label, Points: points.String(), Colour: colour % colours})
	}
	p.Legend = slices.Clone(p.Lines)
	// The first is drawn last, on top.
	slices.Reverse(p.Lines)
	return p
}

// loadPlot shows each node's requests, or only the busiest and the mean if there are many.
func loadPlot(r *world.Result, seconds float64) *plot {
	var all []series
	nodes := len(r.Samples[len(r.Samples)-1].Loads)
	for i := 0; i < nodes && nodes <= colours; i++ {
		all = append(all, series{fmt.Sprint("node ", i+1), r.Samples, func(s *world.Sample) float64 {
			if i >= len(s.Loads) {
				return math.NaN()
			}
			return s.Loads[i]
		}})
	}
	if all == nil {
		all = []series{
			{"busiest node", r.Samples, func(s *world.Sample) float64 { return slices.Max(s.Loads) }},
			{"mean", r.Samples, func(s *world.Sample) float64 { return slices.Max(s.Loads) / max(1, s.Imbalance) }},
			{"least busy", r.Samples, func(s *world.Sample) float64 { return slices.Min(s.Loads) }},
		}
	}
	return newPlot("Load on each node", "requests per second", r.Seconds, seconds).draw(all)
}

// keyMap shows which node served each key over time, and where partitions split, joined and moved.
func keyMap(r *world.Result, seconds float64) *plot {
	p := newPlot("Key space", "coloured by node;  ● split   ✕ join   │ move", r.Seconds, seconds)
	p.YTicks = []tick{{p.y(0), "first"}, {p.y(0.5), "middle"}, {p.y(1), "last"}}
	for row := range world.MapRows {
		y, from := p.y(float64(row+1)/world.MapRows), 0.0
		for i, sample := range r.Samples {
			if owner := sample.Owners[row]; i+1 == len(r.Samples) || r.Samples[i+1].Owners[row] != owner {
				if i+1 == len(r.Samples) {
					sample.At = seconds
				}
				p.Patches = append(p.Patches, patch{p.x(from), y, tenths(p.x(sample.At) - p.x(from)), tenths(p.y(float64(row)/world.MapRows) - y), owner % colours})
				from = sample.At
			}
		}
	}
	var splits, joins, moves strings.Builder
	for _, at := range r.Reshapes {
		switch x, y := p.x(at.At), p.y(at.From); at.Action {
		case metadata.Join:
			fmt.Fprintf(&joins, "M%v %vm-2-2l4 4m0-4l-4 4", x, y)
		case metadata.Move:
			fmt.Fprintf(&moves, "M%v %vV%v", x, y, tenths(min(p.y(at.To), y-1)))
		default:
			fmt.Fprintf(&splits, "M%v %vh0M%v %vh0", x, y, x, p.y(at.To))
		}
	}
	p.Marks = []mark{{"move", moves.String()}, {"split", splits.String()}, {"join", joins.String()}}
	return p
}
