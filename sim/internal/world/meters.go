package world

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"sort"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
	"github.com/spillway-db/spillway/sim/internal/rows"
	"github.com/spillway-db/spillway/sim/internal/workload"
)

const (
	// Samples is how many are taken while the workload runs.
	Samples = 240
	// maxReshapes bounds those that are kept for the map.
	maxReshapes = 5000
	// Audits come at every so many samples, or at the end alone if there are very many partitions.
	auditEvery = 20
	auditLimit = 20_000
	// truthTolerance allows for sweeps, which are placed among other changes only to within a step.
	truthTolerance = 0.01
)

type meters struct {
	result Result
	// period counts since the last sample, and whole since the start.
	period, whole tally
	sampled       float64
	// imbalances sums the samples' over loaded, the number of them that had requests.
	imbalances, loaded float64

	// attempts counts those in flight, and lastEnded is when one last committed.
	attempts  int
	lastEnded float64
	// stored is the bytes of all segments that have not been collected.
	stored float64
	// truth is what each table should hold, worked out from the workload alone.
	truth []rows.Content
	// keySpace has the rows of each table that are ever stored or asked for, and ends their running total.
	keySpace []rows.Span
	ends     []float64
}

type tally struct {
	workload.Counts
	probes, misses, held float64
}

func (t *tally) add(counts workload.Counts, probes, misses float64) {
	t.Counts, t.probes, t.misses = t.Plus(counts, 1), t.probes+probes, t.misses+misses
}

// Written returns the accounts that tasks add to.
func (w *World) Written() *Written { return &w.result.Written }

func (w *World) startMeters(progress func()) {
	w.result.Actions, w.result.Seconds = map[metadata.Action]int{}, float64(w.Scenario.Duration)
	var total float64
	for i, table := range w.Scenario.Tables {
		id := cell.TableID(i + 1)
		span := rows.OfTable(id)
		span.Hi = max(span.Lo+max(1, int64(table.Rows)), w.Workload.Reach(span).Hi)
		total += float64(span.Len())
		w.truth, w.keySpace, w.ends = append(w.truth, w.initial[i]), append(w.keySpace, span), append(w.ends, total)
	}
	period := float64(w.Scenario.Duration) / Samples
	var next func()
	next = func() {
		// Settling may take far longer than a short workload.
		w.After(max(period, (w.Now-w.result.Seconds)/Samples*8), next)
		if w.sample(); len(w.result.Samples) <= Samples {
			progress()
		}
	}
	w.After(period, next)
}

// position returns where a row lies, as a share of the key space.
func (w *World) position(row int64) float64 {
	i := min(int(row/rows.PerTable), len(w.keySpace)+1) - 1
	if i == len(w.keySpace) {
		return 1
	}
	return (w.ends[i] - float64(max(0, w.keySpace[i].Hi-row))) / w.ends[len(w.ends)-1]
}

func (w *World) count(action metadata.Action, where *rows.Span) {
	r := &w.result
	if r.Actions[action]++; action == metadata.Move && w.Now > 0.75*r.Seconds && w.Now <= r.Seconds {
		r.LateMoves++
	}
	if where != nil && len(r.Reshapes) < maxReshapes {
		r.Reshapes = append(r.Reshapes, Reshape{w.Now, action, w.position(where.Lo), w.position(where.Hi)})
	}
}

func ratio(a, b float64) float64 {
	if b == 0 {
		return 0
	}
	return a / b
}

func (w *World) sample() {
	for _, s := range w.Services {
		s.Advance()
	}
	w.collect()
	r, elapsed := &w.result, w.Now-w.sampled
	var live float64
	for i := range w.truth {
		w.truth[i] = w.Workload.Written(w.keySpace[i], w.sampled, w.Now).Over(w.truth[i]).Values()
		live += float64(w.sizes.storedStats(w.truth[i]).Bytes)
	}
	r.StallSeconds += elapsed * ratio(w.period.held, w.period.Changes())
	sample := Sample{
		At: w.Now, WriteAmplification: ratio(r.Written.Total(), r.ClientBytes), ReadDepth: ratio(w.period.probes, w.period.Reads),
		Space: ratio(w.stored, live), StallSeconds: r.StallSeconds, Written: r.Written,
		Loads: make([]float64, len(w.Hosts)), Owners: w.owners(),
	}
	var alive float64
	for i, h := range w.Hosts {
		if sample.Loads[i], h.requests = ratio(h.requests, elapsed), 0; !h.Lost {
			alive++
		}
	}
	// The threshold leaves out a sliver of the workload that rounding has put past its end.
	if sample.Imbalance = ratio(slices.Max(sample.Loads)*elapsed*alive, w.period.Total()); w.period.Total() >= 1 {
		w.imbalances, w.loaded = w.imbalances+sample.Imbalance, w.loaded+1
	}
	for _, count := range w.partitions {
		sample.Partitions += count
	}
	w.whole.add(w.period.Counts, w.period.probes, w.period.misses)
	r.Samples, w.period, w.sampled = append(r.Samples, sample), tally{}, w.Now
	if len(r.Samples)%auditEvery == 0 && sample.Partitions <= auditLimit {
		w.audit()
	}
}

func (w *World) owners() []int {
	numbers := make(map[*Host]int, len(w.Hosts))
	for i, h := range w.Hosts {
		numbers[h] = i
	}
	owners := make([]int, MapRows)
	for i := range owners {
		at := (float64(i) + 0.5) / MapRows * w.ends[len(w.ends)-1]
		table := sort.SearchFloat64s(w.ends, at)
		row := w.keySpace[table].Hi - int64(math.Ceil(w.ends[table]-at))
		owners[i] = numbers[w.services[w.Index.Locate(cell.TableID(table+1), rows.Key(row)).Owner].Host]
	}
	return owners
}

// collect deletes the segments that no view needs.
func (w *World) collect() {
	var ids []partition.SegmentID
	for segment := range w.Index.RetiredSegments {
		ids, w.stored = append(ids, segment.ID), w.stored-float64(segment.Bytes)
		delete(w.contents, segment.ID)
	}
	if len(ids) > 0 {
		w.Apply(metadata.Command{Condemn: &metadata.Condemn{Segments: ids}})
		w.Apply(metadata.Command{Forget: &metadata.Forget{Segments: ids}})
	}
}

// audit checks the index's own invariants, that requests go to the owners that it names, and that a
// read of each partition would find the rows that the workload has left there.
func (w *World) audit() {
	w.fail(errors.Join(w.Index.Audit()...))
	for _, s := range w.Services {
		for _, p := range s.Active {
			if record := w.Index.Partition(p.ID); record == nil || record.Owner != s.ID {
				w.fail(fmt.Errorf("data service %d serves partition %d, which it does not own", s.ID, p.ID))
				return
			}
			found, _ := w.Workload.Written(p.Span, p.Built, w.Now).Over(w.fuse(p.View)).Count()
			want, _ := w.truth[p.Range.Table-1].Clip(p.Span).Count()
			if math.Abs(found-want) > truthTolerance*want+16 {
				w.fail(fmt.Errorf("partition %v holds %.0f rows, and should hold %.0f", p.Range, found, want))
			}
		}
	}
}

func (w *World) finish() {
	w.sample()
	w.audit()
	r := &w.result
	last := r.Samples[len(r.Samples)-1]
	r.WriteAmplification, r.SpaceAmplification, r.Partitions = last.WriteAmplification, last.Space, last.Partitions
	r.MeanReadDepth, r.ColdReads = ratio(w.whole.probes, w.whole.Reads), ratio(w.whole.misses, w.whole.Reads)
	r.LoadImbalance, r.Moves, r.SettledSeconds = ratio(w.imbalances, w.loaded), r.Actions[metadata.Move], max(r.Seconds, w.lastEnded)
}
