package world

import (
	"slices"

	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
	"github.com/spillway-db/spillway/sim/internal/rows"
	"github.com/spillway-db/spillway/sim/internal/workload"
)

// Attempt is an open attempt of the metadata index. One of its methods ends it.
type Attempt struct {
	w       *World
	id      metadata.AttemptID
	action  metadata.Action
	service *Service
	target  *Service
	parts   []*Part
	segment partition.SegmentID
}

// Begin claims partitions for an action other than a build or a move.
func (w *World) Begin(action metadata.Action, parts ...*Part) *Attempt {
	return w.begin(&Attempt{action: action, service: parts[0].Service, parts: parts})
}

// BeginMove claims a partition for a move.
func (w *World) BeginMove(p *Part, target *Service) *Attempt {
	return w.begin(&Attempt{action: metadata.Move, service: p.Service, target: target, parts: []*Part{p}})
}

func (w *World) begin(a *Attempt) *Attempt {
	begin := &metadata.Begin{Action: a.action, Service: a.service.ID, Term: a.service.term}
	if a.action == metadata.Build || a.action == metadata.Merge || a.action == metadata.Move {
		begin.Segments = 1
	}
	if a.target != nil {
		begin.Target = a.target.ID
	}
	for i := 0; a.action != metadata.Build && i < len(a.parts); i++ {
		begin.Claims = append(begin.Claims, a.parts[i].Ref())
	}
	result := w.Apply(metadata.Command{Begin: begin})
	if a.w, a.id = w, metadata.AttemptID(result.ID); len(result.Segments) > 0 {
		a.segment = result.Segments[0]
	}
	w.attempts++
	return a
}

// commit ends the attempt, with the content of its segment if it has written one.
func (a *Attempt) commit(commit metadata.Commit, content rows.Content, bytes int64) {
	w := a.w
	if commit.Attempt = a.id; bytes > 0 {
		commit.Written = map[partition.SegmentID]int64{a.segment: bytes}
		w.contents[a.segment] = content
		w.stored += float64(bytes)
	}
	w.Apply(metadata.Command{Commit: &commit})
	w.attempts, w.lastEnded = w.attempts-1, w.Now
}

// layer returns content as the attempt's segment will hold it. Under half a row is nothing.
func (a *Attempt) layer(content rows.Content) partition.Layer {
	stats := a.w.sizes.storedStats(content)
	if stats.Rows == 0 {
		return nil
	}
	return partition.Layer{{Segment: a.segment, Range: content.Extent().Range(), Stats: stats}}
}

// floorAt returns the log index that stands for a time.
func floorAt(seconds float64) uint64 { return uint64(seconds*1e6) + 1 }

// Build packs the writes of partitions, which are in key order, into one segment, and adds its size
// to account. With a nil account it is free and at once: the first step of a task that goes on to
// merge the result, and in truth reads the journal directly.
func (w *World) Build(parts []*Part, through float64, account *float64, done func()) {
	a := w.begin(&Attempt{action: metadata.Build, service: parts[0].Service, parts: parts})
	var packed rows.Content
	var bytes int64
	built := make([]metadata.Built, len(parts))
	for i, p := range parts {
		content := w.Workload.Written(p.Span, p.Built, through)
		built[i] = metadata.Built{Partition: p.Ref(), From: p.Floor, Through: floorAt(through), Layer: a.layer(content)}
		packed, bytes = append(packed, content...), bytes+built[i].Layer.Stats().Bytes
	}
	commit := func() {
		a.commit(metadata.Commit{Build: built}, packed, bytes)
		for _, p := range parts {
			p.Built = through
			w.refresh(p)
		}
		done()
	}
	if account == nil {
		commit()
		return
	}
	a.service.Work(0, float64(bytes), func() {
		*account += float64(bytes)
		w.count(metadata.Build, nil)
		commit()
	})
}

// Merge rewrites adjacent layers of a partition as one, and adds its size to account.
func (w *World) Merge(p *Part, inputs partition.View, account *float64, done func()) {
	a := w.Begin(metadata.Merge, p)
	content := w.fuse(inputs)
	last := slices.IndexFunc(p.View, func(layer partition.Layer) bool { return slices.Equal(layer, inputs[len(inputs)-1]) })
	if !inputs.Overlaps(p.View[last+1:]) {
		content = content.Values()
	}
	output := a.layer(content)
	bytes := output.Stats().Bytes
	a.service.Work(float64(inputs.Stats().Bytes), float64(bytes), func() {
		a.commit(metadata.Commit{Merge: &metadata.Merged{Inputs: inputs, Output: output}}, content, bytes)
		w.refresh(p)
		switch *account += float64(bytes); account {
		case &w.result.Written.Merges:
			w.count(metadata.Merge, nil)
		case &w.result.Written.Builds:
			w.count(metadata.Build, nil)
		}
		done()
	})
}

// Split cuts the partition at rows without rewriting it, and returns the pieces.
func (a *Attempt) Split(cuts []int64, cause metadata.Cause, destinations []metadata.ServiceID) []*Part {
	w, parent := a.w, a.parts[0]
	measure := func(whole partition.Slice, kept partition.Range) partition.Stats {
		stats := w.sizes.storedStats(w.content(whole).Clip(rows.OfRange(kept)))
		stats.Bytes = min(stats.Bytes, whole.Stats.Bytes)
		return stats
	}
	edges := slices.Concat([]int64{parent.Span.Lo}, cuts, []int64{parent.Span.Hi})
	divided := &metadata.Divided{Base: parent.View, Cause: cause, Pieces: make([]metadata.Piece, len(cuts)+1)}
	for i := range divided.Pieces {
		piece := &divided.Pieces[i]
		piece.Range = rows.Span{Lo: edges[i], Hi: edges[i+1]}.Range()
		if piece.View = parent.View.Clip(measure, piece.Range); i < len(destinations) {
			piece.Destination = destinations[i]
		}
	}
	a.commit(metadata.Commit{Split: divided}, nil, 0)
	w.count(a.action, &rows.Span{Lo: cuts[0], Hi: cuts[len(cuts)-1]})
	pieces := a.replace()
	recent := func(p *Part) workload.Counts { return w.Workload.Count(p.Span, w.Now-medianLife, w.Now) }
	// As in the daemon, each piece takes a share of all the parent's rates alike.
	for _, p := range pieces {
		if total := recent(parent).Total(); total > 0 {
			p.Rates = workload.Counts{}.Plus(parent.Rates, recent(p).Total()/total)
		}
	}
	return pieces
}

// Join joins the two partitions, which must have been built to one time, and returns the result.
func (a *Attempt) Join() *Part {
	a.commit(metadata.Commit{}, nil, 0)
	a.w.count(metadata.Join, &rows.Span{Lo: a.parts[1].Span.Lo, Hi: a.parts[1].Span.Lo})
	joined := a.replace()[0]
	joined.Rates = a.parts[0].Rates.Plus(a.parts[1].Rates, 1)
	return joined
}

// replace swaps the attempt's partitions for those that now have their rows.
func (a *Attempt) replace() []*Part {
	w, first := a.w, a.parts[0]
	span := rows.Span{Lo: first.Span.Lo, Hi: a.parts[len(a.parts)-1].Span.Hi}
	for _, p := range a.parts {
		a.service.remove(p)
		delete(w.parts, p.ID)
	}
	var heirs []*Part
	for record := range w.Index.Partitions(span.Range()) {
		heir := w.adopt(record)
		heir.Built, heir.Sealed, heir.cold = first.Built, first.Sealed, first.cold
		heirs = append(heirs, heir)
	}
	w.partitions[span.Table()] += len(heirs) - len(a.parts)
	return heirs
}

// Move holds the partition's writes back, stores those in the journal, waits for pause seconds more
// and hands it over. cold is the share of its reads that will miss the target's cache at first.
func (a *Attempt) Move(pause, cold float64, done func()) {
	w, p, fenced := a.w, a.parts[0], a.w.Now
	p.Held = true
	content := w.Workload.Written(p.Span, p.Built, fenced)
	last := a.layer(content)
	bytes := last.Stats().Bytes
	handOver := func() {
		if p.Held = false; w.services[a.target.ID] == nil {
			w.Apply(metadata.Command{Abort: &metadata.Abort{Attempt: a.id, Failure: "its target was retired"}})
			w.attempts--
			done()
			return
		}
		a.target.Advance()
		a.commit(metadata.Commit{Move: &metadata.Moved{From: p.Floor, Layer: last}}, content, bytes)
		w.result.Written.Moves += float64(bytes)
		w.count(metadata.Move, &p.Span)
		a.service.remove(p)
		a.target.add(p)
		p.Built, p.Rates, p.Sealed, p.cold = fenced, workload.Counts{}, 0, cold
		// What waited behind the fence goes into the target's journal.
		if waited := w.sizes.journal.of(w.Workload.Count(p.Span, fenced, w.Now)); waited > 0 {
			if a.target.Live == 0 {
				a.target.Oldest = w.Now
			}
			a.target.Live += waited
		}
		w.refresh(p)
		done()
	}
	a.service.Work(0, float64(bytes), func() { a.service.After(pause, handOver) })
}
