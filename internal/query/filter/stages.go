package filter

import (
	"bytes"
	"math/rand/v2"
	"slices"
)

// stage is one filter of a tree.
type stage interface {
	// apply replaces r.copies[from:], which are copies of the current cell, with the stage's output.
	// It is called even when there are none, because it may still know how far to skip.
	apply(r *Reader, from int) *skip
	// bears returns the shortest skip that a later stage may take over cells which this one has not
	// seen. A stage that counts cells would otherwise lose count.
	bears() distance
}

// cellCopy is what can differ between the copies of a cell.
type cellCopy struct {
	label    string
	stripped bool
}

// slot indexes Reader.states.
type slot int

// state is what a stage remembers of the row, pass or column that has the serial number.
type state struct {
	serial uint64
	count  int
	passes bool
	skip   skip
}

// enter reports whether serial is new to the state, which then starts afresh.
func (s *state) enter(serial uint64) bool {
	if s.serial == serial {
		return false
	}
	s.serial, s.count = serial, 0
	return true
}

// memoryless is embedded by the stages that judge each cell on its own.
type memoryless struct{}

func (memoryless) bears() distance { return toNextCell }

// reject drops the copies.
func (r *Reader) reject(from int, then *skip) *skip {
	r.copies = r.copies[:from]
	return then
}

type passAll struct{ memoryless }

func (passAll) apply(*Reader, int) *skip { return nextCell }

type blockAll struct{ memoryless }

func (blockAll) apply(r *Reader, from int) *skip { return r.reject(from, nextRow) }

type stripValue struct{ memoryless }

func (stripValue) apply(r *Reader, from int) *skip {
	for i := from; i < len(r.copies); i++ {
		r.copies[i].stripped = true
	}
	return nextCell
}

type label struct {
	memoryless
	text string
}

func (l *label) apply(r *Reader, from int) *skip {
	for i := from; i < len(r.copies); i++ {
		r.copies[i].label = l.text
	}
	return nextCell
}

// rowTest passes or rejects whole rows. It asks once, so that every pass over a row gets one answer.
type rowTest struct {
	memoryless
	slot    slot
	matches func(row []byte, meter *Meter) bool
}

func newSample(at slot, probability float64) stage {
	return &rowTest{slot: at, matches: func([]byte, *Meter) bool { return rand.Float64() < probability }}
}

func (t *rowTest) apply(r *Reader, from int) *skip {
	state := &r.states[t.slot]
	if state.enter(r.rowSerial) {
		state.passes = t.matches(r.row, r.meter)
	}
	if state.passes {
		return nextCell
	}
	return r.reject(from, nextRow)
}

// familySet holds the start of each family that passes, in order.
type familySet struct {
	memoryless
	starts []skip
}

func (s *familySet) apply(r *Reader, from int) *skip {
	for i := range s.starts {
		switch start := &s.starts[i]; {
		case start.family == r.entry.Family:
			return nextCell
		case start.family > r.entry.Family:
			return r.reject(from, start)
		}
	}
	return r.reject(from, nextRow)
}

type qualifierPattern struct {
	memoryless
	slot    slot
	pattern *pattern
}

func (q *qualifierPattern) apply(r *Reader, from int) *skip {
	state := &r.states[q.slot]
	if state.enter(r.cell.Column) {
		qualifier, prefix := r.entry.Qualifier, q.pattern.prefix
		state.passes = q.pattern.matches(qualifier, r.meter)
		switch {
		case bytes.Compare(qualifier, prefix) < 0:
			state.skip = skip{distance: toColumn, family: r.entry.Family, qualifier: prefix}
		case bytes.HasPrefix(qualifier, prefix) && q.pattern.shape != exact:
			state.skip = *nextColumn
		default:
			state.skip = skip{distance: toColumn, family: r.entry.Family + 1}
		}
	}
	if state.passes {
		return nextCell
	}
	return r.reject(from, &state.skip)
}

type columnRange struct {
	memoryless
	first  skip
	within interval
}

func (c *columnRange) apply(r *Reader, from int) *skip {
	if r.entry.Family < c.first.family {
		return r.reject(from, &c.first)
	}
	switch place := c.within.compare(r.entry.Qualifier); {
	case r.entry.Family > c.first.family || place > 0:
		return r.reject(from, nextRow)
	case place < 0:
		return r.reject(from, &c.first)
	default:
		return nextCell
	}
}

// timeRange includes both of its ends.
type timeRange struct {
	memoryless
	oldest int64
	newest skip
}

func (t *timeRange) apply(r *Reader, from int) *skip {
	switch {
	case r.entry.Timestamp > t.newest.timestamp:
		return r.reject(from, &t.newest)
	case r.entry.Timestamp < t.oldest:
		return r.reject(from, nextColumn)
	default:
		return nextCell
	}
}

type valueTest struct {
	memoryless
	matches func(value []byte, meter *Meter) bool
}

func (t *valueTest) apply(r *Reader, from int) *skip {
	// The copies have at most two values between them: the stored one, and none.
	var tested, storedPasses bool
	kept := slices.DeleteFunc(r.copies[from:], func(c cellCopy) bool {
		if c.stripped {
			return !t.matches(nil, r.meter)
		}
		if !tested {
			// A failed check may have closed the cursor, and the value with it.
			tested, storedPasses = true, r.meter.err == nil && t.matches(r.entry.Value, r.meter)
		}
		return !storedPasses
	})
	r.copies = r.copies[:from+len(kept)]
	return nextCell
}

type rowOffset struct {
	slot  slot
	count int
}

func (*rowOffset) bears() distance { return toNextRow }

func (o *rowOffset) apply(r *Reader, from int) *skip {
	state := &r.states[o.slot]
	state.enter(r.passSerial)
	dropped := min(o.count-state.count, len(r.copies)-from)
	state.count += dropped
	r.copies = slices.Delete(r.copies, from, from+dropped)
	return nextCell
}

// limit passes the first cells of each row or column, and then skips to the next.
type limit struct {
	slot  slot
	count int
	then  *skip
}

func (l *limit) bears() distance { return l.then.distance }

func (l *limit) apply(r *Reader, from int) *skip {
	state := &r.states[l.slot]
	if l.then == nextRow {
		state.enter(r.passSerial)
	} else {
		state.enter(r.cell.Column)
	}
	kept := min(l.count-state.count, len(r.copies)-from)
	state.count += kept
	r.copies = r.copies[:from+kept]
	if state.count == l.count {
		return l.then
	}
	return nextCell
}
