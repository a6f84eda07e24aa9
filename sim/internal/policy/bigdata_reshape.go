package policy

import (
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/sim/internal/world"
)

// copyUnderLock holds a partition's writes back while so many bytes are copied for it.
func (d *bigdataService) copyUnderLock(p *world.Part, bytes float64, account *float64, done func()) {
	p.Held = true
	d.s.Work(bytes, bytes, func() {
		p.Held, *account = false, *account+bytes
		done()
	})
}

// split rewrites a partition as pieces, and then copies the writes that came meanwhile.
func (d *bigdataService) split(p *world.Part, action metadata.Action, cuts []int64, done func(pieces []*world.Part)) {
	w, account := d.w, &d.w.Written().Splits
	if len(cuts) == 0 {
		d.build(p, func() { done([]*world.Part{p}) })
		return
	}
	pieces := w.Begin(action, p).Split(cuts, metadata.BySize, nil)
	finish := d.occupy(func() { done(pieces) }, pieces...)
	each(pieces, func(piece *world.Part, next func()) { d.merge(piece, account, next) }, func() {
		each(pieces, func(piece *world.Part, next func()) {
			buffer := w.Buffer(piece, w.Now)
			d.s.Live += buffer.Journal
			d.copyUnderLock(piece, float64(buffer.Stats.Bytes), account, next)
		}, finish)
	})
}

// scatter makes two pieces for each service, and deals them out.
func (d *bigdataService) scatter(p *world.Part, done func()) {
	services := d.w.Services
	d.split(p, metadata.ScatterSplit, d.w.Cuts(p.View, 2*len(services)), func(pieces []*world.Part) {
		for i, piece := range pieces {
			if target := services[i%len(services)]; target != d.s {
				d.spawn(func(done func()) { d.move(piece, target, done) })
			}
		}
		done()
	})
}

// move compacts a partition, and then holds its writes back while it ships the result and a delta.
func (d *bigdataService) move(p *world.Part, target *world.Service, done func()) {
	w, account := d.w, &d.w.Written().Moves
	d.merge(p, account, func() {
		d.copyUnderLock(p, p.Bytes()+float64(w.Buffer(p, w.Now).Stats.Bytes), account, func() {
			w.BeginMove(p, target).Move(0, 1, done)
		})
	})
}

// joinRight joins a partition with its right sibling by copying both into the live journal, or moves
// it to the sibling's service. It does nothing if the sibling has a task or an old buffer.
func (d *bigdataService) joinRight(p *world.Part, done func()) {
	w := d.w
	record := w.Index.Locate(p.Range.Table, p.Range.End)
	right := w.Part(record.ID)
	switch {
	case record.Owner != d.s.ID:
		d.move(p, right.Service, done)
	case record.Claim != 0 || d.occupied[right] > 0 || right.Sealed > 0 || right.Held || right.Built < d.rolled && w.Buffer(right, d.rolled).Journal > 0:
		done()
	default:
		pair := []*world.Part{p, right}
		attempt := w.Begin(metadata.Join, pair...)
		w.Build(pair, w.Now, nil, func() {})
		joined := attempt.Join()
		// The copy in the journal is built again later. Here both writes are made at once.
		d.s.Live += joined.Bytes()
		joined.Held = true
		d.merge(joined, &w.Written().Joins, func() { d.copyUnderLock(joined, joined.Bytes(), &w.Written().Joins, done) })
	}
}
