package filter

// maxCopies bounds the copies of one cell. Each interleave in a chain multiplies them, so a filter
// within the size limit could otherwise ask for more than there is memory.
const maxCopies = 1 << 14

var errTooManyCopies = invalid("the row filter's interleaves make more than the limit of %d copies of one cell", maxCopies)

type chain struct {
	stages    []stage
	tolerance distance
}

func (c *chain) bears() distance { return c.tolerance }

// apply takes the farthest skip that the stages before the one offering it can bear.
func (c *chain) apply(r *Reader, from int) *skip {
	farthest, shortest := nextCell, toNextCell
	for _, s := range c.stages {
		if offered := s.apply(r, from); offered.distance >= shortest && offered.fartherThan(farthest) {
			farthest = offered
		}
		if farthest == nextRow && len(r.copies) == from {
			break
		}
		shortest = max(shortest, s.bears())
	}
	return farthest
}

type interleave struct {
	branches  []stage
	tolerance distance
}

func (i *interleave) bears() distance { return i.tolerance }

// apply takes the nearest of the branches' skips.
func (i *interleave) apply(r *Reader, from int) *skip {
	nearest, inputEnd := nextRow, len(r.copies)
	for _, branch := range i.branches {
		top := len(r.copies)
		if top+len(r.sunk) > maxCopies {
			r.meter.fail(errTooManyCopies)
		}
		if !r.meter.Spend((inputEnd - from) / copiesPerUnit) {
			return r.reject(from, nextRow)
		}
		r.copies = append(r.copies, r.copies[from:inputEnd]...)
		if offered := branch.apply(r, top); nearest.fartherThan(offered) {
			nearest = offered
		}
	}
	r.copies = append(r.copies[:from], r.copies[inputEnd:]...)
	return nearest
}

// sink sends its input straight to the result.
type sink struct{}

func (sink) bears() distance { return beyondAny }

func (sink) apply(r *Reader, from int) *skip {
	r.sunk = append(r.sunk, r.copies[from:]...)
	return r.reject(from, nextCell)
}

// condition applies the branch that Reader.decide chose for the row.
type condition struct {
	slot                       slot
	predicate, ifTrue, ifFalse stage
	tolerance                  distance
}

func (c *condition) bears() distance { return c.tolerance }

func (c *condition) apply(r *Reader, from int) *skip { return c.chosen(r).apply(r, from) }

func (c *condition) chosen(r *Reader) stage {
	if r.states[c.slot].passes {
		return c.ifTrue
	}
	return c.ifFalse
}

// decide chooses a branch for each condition that the row reaches under s. r.upstream holds the
// stages that feed s, whose own conditions have been decided.
func (r *Reader) decide(s stage) {
	fed := len(r.upstream.stages)
	switch s := s.(type) {
	case *chain:
		for _, link := range s.stages {
			r.decide(link)
			r.upstream.stages = append(r.upstream.stages, link)
		}
	case *interleave:
		for _, branch := range s.branches {
			r.decide(branch)
		}
	case *condition:
		r.decide(s.predicate)
		r.upstream.stages = append(r.upstream.stages, s.predicate)
		r.states[s.slot].passes = r.probe(&r.upstream)
		r.upstream.stages = r.upstream.stages[:fed]
		r.decide(s.chosen(r))
	}
	r.upstream.stages = r.upstream.stages[:fed]
}

// probe reports whether s emits any cell of the row, and returns to the row's start.
func (r *Reader) probe(s stage) bool {
	emitted := false
	for r.startPass(); r.nextCell(); {
		then := r.filterCell(s)
		if emitted = len(r.copies) > 0; emitted || then == nextRow {
			break
		}
		r.leaveCell(then)
	}
	if r.meter.Spend(seekCost) {
		r.cursor.SeekRow(string(r.row))
		r.advance()
	}
	return emitted
}
