package world

import (
	"slices"

	"github.com/spillway-db/spillway/loadbalancer"
	"github.com/spillway-db/spillway/partition"
	"github.com/spillway-db/spillway/sim/internal/rows"
)

// medianLife is how many seconds of requests a median is drawn from, and stands for.
const medianLife = 3

// keptSamples is how many keys the daemon keeps of each partition's requests.
const keptSamples = 64

// Buffer is the writes that a partition has in journals.
type Buffer struct {
	// Stats sizes them before compression, and Journal is the room that they take up there.
	Stats   partition.Stats
	Journal float64
}

// Buffer returns a partition's writes up to a time. Less than one row counts as none yet.
func (w *World) Buffer(p *Part, through float64) Buffer {
	counts := w.Workload.Count(p.Span, p.Built, through)
	if counts.Changes() < 1 {
		return Buffer{}
	}
	return Buffer{w.sizes.stats(counts.Writes, counts.Deletes, w.sizes.cells), w.sizes.journal.of(counts)}
}

// Oldest returns when the first write in a buffer that is not empty was made.
func (w *World) Oldest(p *Part) float64 { return w.Workload.FirstChange(p.Span, p.Built, w.Now) }

// Load returns a partition's decayed rates, as the daemon measures them.
func (w *World) Load(p *Part) loadbalancer.Load {
	return loadbalancer.Load{
		Reads: p.Rates.Reads, ReadBytes: p.Rates.Reads * w.sizes.client.write,
		Writes: p.Rates.Changes(), WriteBytes: w.sizes.log.of(p.Rates),
	}
}

// Ascending returns the share of a partition's recent writes that went at its end.
func (p *Part) Ascending() float64 {
	if p.Rates.Appends == 0 {
		return 0
	}
	return p.Rates.Appends / p.Rates.Changes()
}

// Median returns a key that divides a partition's recent requests, or nothing if none does.
func (w *World) Median(p *Part) string {
	if w.Now-p.medianAt >= medianLife {
		row, found := w.Workload.Median(p.Span, w.Now-medianLife, w.Now)
		if p.median, p.medianAt = row, w.Now; !found {
			p.median = 0
		}
	}
	return rows.Key(p.median)
}

// Samples returns the keys of some of a partition's recent requests, drawn at random, in order.
func (w *World) Samples(p *Part) []string {
	if w.Now-p.sampledAt >= medianLife {
		shares := make([]float64, keptSamples)
		for i := range shares {
			shares[i] = w.Random.Float64()
		}
		slices.Sort(shares)
		p.samples, p.sampledAt = nil, w.Now
		for _, row := range w.Workload.Quantiles(p.Span, w.Now-medianLife, w.Now, shares) {
			p.samples = append(p.samples, rows.Key(row))
		}
	}
	return p.samples
}

// Bytes returns a partition's stored size.
func (p *Part) Bytes() float64 { return float64(p.View.Stats().Bytes) }

// content returns what a slice holds.
func (w *World) content(slice partition.Slice) rows.Content {
	content, written := w.contents[slice.Segment]
	if !written {
		content = w.initial[slice.Range.Table-1]
	}
	return content.Clip(rows.OfRange(slice.Range))
}

func (w *World) layerContent(layer partition.Layer) rows.Content {
	content := w.content(layer[0])
	for _, slice := range layer[1:] {
		content = append(content, w.content(slice)...)
	}
	return content
}

// fuse returns what a read of the layers finds, tombstones included.
func (w *World) fuse(layers partition.View) rows.Content {
	var fused rows.Content
	for _, layer := range layers {
		fused = fused.Over(w.layerContent(layer))
	}
	return fused
}

// Cuts returns the rows that divide some layers into parts of equal size.
func (w *World) Cuts(layers partition.View, parts int) []int64 {
	contents := make([]rows.Content, len(layers))
	for i, layer := range layers {
		contents[i] = w.layerContent(layer)
	}
	stored := w.sizes.stored
	return rows.Cuts(parts, func(run rows.Run) float64 { return run.Value*stored.write + run.Tombstone*stored.delete }, contents...)
}

// TailCut returns the row after a partition's last stored one, if the partition goes on past it.
func (p *Part) TailCut() []int64 {
	end := p.Span.Lo
	for slice := range p.View.Slices {
		end = max(end, rows.OfRange(slice.Range).Hi)
	}
	if end == p.Span.Lo || end == p.Span.Hi {
		return nil
	}
	return []int64{end}
}
