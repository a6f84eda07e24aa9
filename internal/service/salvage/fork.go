package salvage

import (
	"slices"
	"time"
)

// A journal forks when an older copy of it is put back and takes writes, which the first release allowed. The
// copy gives out log indexes a second time, so its writes can lie under a floor and yet be in no view.

// termStart is the first surviving command of a term.
type termStart struct {
	index uint64
	// time is its own, and previous that of the command before it, if one survives.
	time, previous time.Time
}

// suspicion is a term that has entries under a stretch's floor, though it began after the view was made. That is
// harmless unless they hold cells of the stretch.
type suspicion struct {
	termStart
	// replayable says that the entries from there on cannot hide a newer value, even if the clocks have misled.
	replayable bool
	confirmed  bool
}

// suspect returns nil if there is no such term.
func (p *replay) suspect(s *stretch) *suspicion {
	var made time.Time
	for slice := range s.View.Slices {
		if file := p.index.Segment(slice.Segment); file != nil {
			made = later(made, time.UnixMicro(file.Written))
		}
	}
	// A view that has been merged to nothing has no date.
	if s.fallback || made.IsZero() {
		return nil
	}
	// The floor also hides earlier stays, which a drop or a join may have left under it.
	made = later(made, s.Reshaped)
	at := slices.IndexFunc(p.terms, func(term termStart) bool {
		return term.time.After(made) && term.index > max(s.trace.adopted, s.trace.earlier)
	})
	if at < 0 || p.terms[at].index > s.Floor || p.terms[at].time.After(time.Now()) {
		return nil
	}
	last := p.history.Last().Index
	return &suspicion{
		termStart:  p.terms[at],
		replayable: p.history.Unbroken(p.terms[at].index-1, last) && (last >= s.Floor || len(p.history.Voters) == 1),
	}
}

// rescues reports whether cells under the stretch's floor are to be kept.
func (s *stretch) rescues() bool { return s.suspicion != nil && s.suspicion.replayable }

// confirmSuspicions looks under the floors, among the cells that are in memory.
func (p *pass) confirmSuspicions() {
	for _, s := range p.owned {
		if s.suspicion != nil && p.machine.Holds(s.Range, s.suspicion.index-1, s.Floor) {
			s.suspicion.confirmed = true
		}
	}
}

// reportFork notes that the other history may have had writes to any of the journal's rows. The flush time
// is of no use once the fork has advanced it.
func (p *replay) reportFork() {
	var fork termStart
	for _, s := range p.owned {
		if s.suspicion != nil && s.suspicion.confirmed && (fork.index == 0 || s.suspicion.index < fork.index) {
			fork = s.suspicion.termStart
		}
	}
	if fork.index == 0 && !p.floorAhead && !p.history.Forked {
		return
	}
	for _, s := range p.owned {
		loss := p.lossOf(s, fork.previous, "an older copy of "+journalName(p.service)+" was put back and took writes, so it has two histories")
		if fork.previous.IsZero() || !s.flushed.Before(fork.time) {
			loss.After = later(fork.previous, p.index.Table(s.Range.Table).Created).UTC()
		}
		s.losses = append(s.losses, loss)
	}
}
