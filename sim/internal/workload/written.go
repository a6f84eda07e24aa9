package workload

import (
	"cmp"
	"slices"

	"github.com/spillway-db/spillway/sim/internal/rows"
	"github.com/spillway-db/spillway/sim/internal/scenario"
)

// sweepStep is how finely, in seconds, a sweep is placed among other changes to the same rows.
const sweepStep = 0.25

// Written returns what the writes and deletes of span between two times leave behind.
func (w *Workload) Written(span rows.Span, from, to float64) rows.Content {
	if counts := w.Count(span, from, to); counts.Writes == 0 || counts.Deletes == 0 {
		// Order matters only between a write and a delete.
		return w.writtenAtRandom(span, from, to).Over(w.swept(span, from, to))
	}
	times := []float64{from, to}
	for _, s := range w.tables[span.Table()] {
		if from, to, active := s.during(span, from, to); active && s.op != scenario.Read {
			times = append(times, from, to)
		}
	}
	slices.Sort(times)
	times = slices.Compact(times)
	var content rows.Content
	for i := range len(times) - 1 {
		content = w.interleaved(span, times[i], times[i+1]).Over(content)
	}
	return content
}

// interleaved is Written for a time in which no stream starts or stops.
func (w *Workload) interleaved(span rows.Span, from, to float64) rows.Content {
	swept, middle := w.swept(span, from, to), (from+to)/2
	switch {
	case len(swept) == 0:
		return w.writtenAtRandom(span, from, to)
	case to-from > sweepStep:
		return w.interleaved(span, middle, to).Over(w.interleaved(span, from, middle))
	}
	return w.writtenAtRandom(span, middle, to).Over(swept).Over(w.writtenAtRandom(span, from, middle))
}

// changes returns what a stream alone leaves behind.
func (s *stream) changes(span rows.Span, from, to float64) rows.Content {
	from, to, active := s.during(span, from, to)
	if !active || s.op == scenario.Read {
		return nil
	}
	touched := s.touched(span, from, to)
	for i := 0; s.op == scenario.Delete && i < len(touched); i++ {
		touched[i].Value, touched[i].Tombstone = 0, touched[i].Value
	}
	return touched
}

// writtenAtRandom is Written for the streams that are not sweeps.
func (w *Workload) writtenAtRandom(span rows.Span, from, to float64) rows.Content {
	var writes, deletes rows.Content
	for _, s := range w.tables[span.Table()] {
		switch _, sweeps := s.pattern.(*sweep); {
		case sweeps:
		case s.op == scenario.Delete:
			deletes = s.changes(span, from, to).Over(deletes)
		default:
			writes = s.changes(span, from, to).Over(writes)
		}
	}
	if len(writes) == 0 || len(deletes) == 0 {
		return writes.Over(deletes)
	}
	// A chance so near to one no longer tells the rate, so a shorter time has to.
	certain := func(run rows.Run) bool { return max(run.Value, run.Tombstone) > 0.9 }
	if middle := (from + to) / 2; slices.ContainsFunc(writes, certain) || slices.ContainsFunc(deletes, certain) {
		half := w.writtenAtRandom(span, middle, to)
		return half.Over(half)
	}
	return writes.Amid(deletes)
}

// swept is Written for the sweeps. Of two that pass a row, the one that is ahead got there first.
func (w *Workload) swept(span rows.Span, from, to float64) rows.Content {
	var passes []rows.Content
	for _, s := range w.tables[span.Table()] {
		if _, sweeps := s.pattern.(*sweep); sweeps {
			if pass := s.changes(span, from, to); len(pass) > 0 {
				passes = append(passes, pass)
			}
		}
	}
	slices.SortStableFunc(passes, func(a, b rows.Content) int { return cmp.Compare(b[0].Lo+b[0].Hi, a[0].Lo+a[0].Hi) })
	var content rows.Content
	for _, pass := range passes {
		content = pass.Over(content)
	}
	return content
}
