package heat

import (
	"errors"
	"math"
	"slices"
	"time"

	"github.com/spillway-db/spillway/internal/base/keytext"
	"github.com/spillway-db/spillway/internal/base/wire"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

// maxBands keeps each band of a map at least two pixels high.
const maxBands = 200

// Map is load by key range and time.
type Map struct {
	// Start is when the first of Columns began, each of StepSeconds.
	Start       time.Time `json:"start"`
	StepSeconds int64     `json:"step_seconds"`
	Columns     int       `json:"columns"`
	Bands       []Band    `json:"bands"`
	// Silent names the nodes whose load is missing, because they did not answer.
	Silent []string `json:"silent"`
}

// Band is a row of the map. It lies between two keys that have been partition boundaries in the map's
// time: neighbouring ones, unless there are too many.
type Band struct {
	Start keytext.Key `json:"start"`
	End   keytext.Key `json:"end"`
	// Owners counts, by node, the partitions that now overlap the band.
	Owners map[string]int `json:"owners"`
	// Reads and Writes are rows a second for each column, or absent if all are zero. A partition's load
	// is shared evenly among the ranges that it spans.
	Reads  []float32 `json:"reads,omitempty"`
	Writes []float32 `json:"writes,omitempty"`
	Stays  []Stay    `json:"stays"`
}

// Stay is the columns, from From up to Until, in which a band was laid out in one way.
type Stay struct {
	From  int `json:"from"`
	Until int `json:"until"`
	// Owner is empty if several nodes shared the band.
	Owner string `json:"owner"`
	// Boundary says that a partition started where the band does.
	Boundary bool `json:"boundary"`
}

// period is a map's time axis.
type period struct {
	step, first int64
	columns     int
}

// span returns the columns of a tenure. One that lasts has at least the last.
func (p period) span(t tenure) (from, until int) {
	column := func(second int64) int { return int(min(max(second/p.step-p.first, 0), int64(p.columns))) }
	if t.until == ongoing {
		return min(column(t.from), p.columns-1), p.columns
	}
	return column(t.from), min(column(t.until), p.columns-1)
}

// canvas is a map in the making. Its key axis is counted in strips, which lie between neighbouring
// boundaries.
type canvas struct {
	period
	tenures []tenure
	// starts has the first key of every strip of the table. Those from top up to bottom are in view.
	starts      []string
	top, bottom int
	perBand     int
	bands       []Band
}

func newCanvas(tenures []tenure, rows partition.Range, p period) *canvas {
	c := &canvas{period: p, starts: []string{""}}
	for _, t := range tenures {
		if from, until := p.span(t); from < until {
			c.tenures, c.starts = append(c.tenures, t), append(c.starts, t.rows.Start)
		}
	}
	slices.Sort(c.starts)
	c.starts = slices.Compact(c.starts)
	c.top, c.bottom = c.strips(rows.Start, rows.End)
	c.perBand = (c.bottom - c.top + maxBands - 1) / maxBands
	for at := c.top; at < c.bottom; at += c.perBand {
		band := Band{Start: keytext.Key(c.starts[at]), Owners: map[string]int{}}
		if next := min(at+c.perBand, c.bottom); next < len(c.starts) {
			band.End = keytext.Key(c.starts[next])
		}
		c.bands = append(c.bands, band)
	}
	return c
}

// strips returns those that a range overlaps, which is at least one.
func (c *canvas) strips(start, end string) (first, limit int) {
	first, exact := slices.BinarySearch(c.starts, start)
	if !exact {
		first--
	}
	if end == "" {
		return first, len(c.starts)
	}
	limit, _ = slices.BinarySearch(c.starts, end)
	return first, max(limit, first+1)
}

// eachBand visits the bands in view that a range overlaps, with the share of its strips that each has.
func (c *canvas) eachBand(start, end string, visit func(band int, share float32)) {
	first, limit := c.strips(start, end)
	for at := max(first, c.top); at < min(limit, c.bottom); {
		band := (at - c.top) / c.perBand
		next := min(c.top+(band+1)*c.perBand, limit, c.bottom)
		visit(band, float32(next-at)/float32(limit-first))
		at = next
	}
}

// paint adds one node's load.
func (c *canvas) paint(recalled *wire.RecallResponse) error {
	keys := make([]string, len(recalled.GetKeys()))
	for i, key := range recalled.GetKeys() {
		keys[i] = string(key)
	}
	for _, f := range recalled.GetFrames() {
		if n := len(f.Starts); n == 0 || len(f.Ends) != n || len(f.Reads) != n || len(f.Writes) != n ||
			int(max(slices.Max(f.Starts), slices.Max(f.Ends))) >= len(keys) {
			return errors.New("a frame of the history is malformed")
		}
		column := f.Slot - c.first
		if column < 0 || column >= int64(c.columns) {
			continue
		}
		add := func(rates *[]float32, rate float32) {
			if rate > 0 {
				if *rates == nil {
					*rates = make([]float32, c.columns)
				}
				(*rates)[column] += rate
			}
		}
		for i := range f.Starts {
			c.eachBand(keys[f.Starts[i]], keys[f.Ends[i]], func(band int, share float32) {
				add(&c.bands[band].Reads, share*f.Reads[i])
				add(&c.bands[band].Writes, share*f.Writes[i])
			})
		}
	}
	return nil
}

// placement is how one band was laid out in one column.
type placement struct {
	known, boundary bool
	owner           string
}

// finish adds the boundaries and owners.
func (c *canvas) finish(state *metadata.State) Map {
	grid := make([]placement, len(c.bands)*c.columns)
	for _, t := range c.tenures {
		owner := string(t.owner)
		if node := state.Node(t.owner); node != nil {
			owner = node.Name
		}
		from, until := c.span(t)
		c.eachBand(t.rows.Start, t.rows.End, func(band int, _ float32) {
			if t.until == ongoing {
				c.bands[band].Owners[owner]++
			}
			boundary := t.rows.Start == string(c.bands[band].Start)
			for column := from; column < until; column++ {
				at := &grid[band*c.columns+column]
				if !at.known {
					at.known, at.owner = true, owner
				} else if at.owner != owner {
					at.owner = ""
				}
				at.boundary = at.boundary || boundary
			}
		})
	}
	for i := range c.bands {
		band := &c.bands[i]
		band.Stays = stays(grid[i*c.columns : (i+1)*c.columns])
		round(band.Reads)
		round(band.Writes)
	}
	return Map{Start: time.Unix(c.first*c.step, 0).UTC(), StepSeconds: c.step, Columns: c.columns, Bands: c.bands}
}

func stays(row []placement) []Stay {
	runs := []Stay{}
	for column, at := range row {
		switch {
		case !at.known:
		case column > 0 && row[column-1] == at:
			runs[len(runs)-1].Until++
		default:
			runs = append(runs, Stay{From: column, Until: column + 1, Owner: at.owner, Boundary: at.boundary})
		}
	}
	return runs
}

// round drops the digits that would only make the JSON longer.
func round(rates []float32) {
	for i, rate := range rates {
		scale := 100.0
		if rate >= 100 {
			scale = 1
		}
		rates[i] = float32(math.Round(float64(rate)*scale) / scale)
	}
}
