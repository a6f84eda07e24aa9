package salvage

import (
	"context"
	"slices"

	"github.com/spillway-db/spillway/internal/cluster/raftgroup"
	"github.com/spillway-db/spillway/journal"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

// replay is the replay of one journal.
type replay struct {
	*rebuild
	outline
	service metadata.ServiceID
	history raftgroup.History
	// owned are the stretches whose views were last built from this journal.
	owned stretches
}

// pass is one run of the journal's state machine.
type pass struct {
	*replay
	machine *journal.Replay
	// early is set in the pass over the entries before the snapshot.
	early *earlyPass
}

// earlyPass makes up for cells that the snapshot left out, because they were in segments which the views lack.
type earlyPass struct {
	// stays are the snapshot's.
	stays []journal.Stay
	// omitted is the last entry whose release may have kept cells out of the snapshot.
	omitted uint64
}

func (e *earlyPass) concerns(s *stretch) bool {
	return s.fallback || s.rescues() || (s.trace.outrun != 0 && s.trace.outrun <= e.omitted)
}

func (r *rebuild) replayJournal(ctx context.Context, service metadata.ServiceID) error {
	p := &replay{rebuild: r, service: service, history: r.history(service)}
	p.owned = slices.DeleteFunc(slices.Clone(r.stretches), func(s *stretch) bool { return s.Owner != service })
	if err := p.survey(); err != nil {
		return err
	}
	for _, s := range p.owned {
		s.suspicion = p.suspect(s)
	}
	main := &pass{replay: p, machine: journal.NewReplay()}
	var after uint64
	if snapshot := p.start(); snapshot != nil {
		after = snapshot.Index
		if err := main.restore(ctx, snapshot); err != nil {
			return err
		}
	}
	if err := main.run(ctx, after, p.history.Last().Index); err != nil {
		return err
	}
	for _, s := range p.owned {
		p.reportGaps(s, after, p.history.Last().Index)
		s.end = main.endingOf(s)
	}
	p.reportFork()
	return nil
}

// start returns the oldest snapshot from which the log is unbroken up to the newest, or nil if it is so from
// its first entry. The older the snapshot, the less it leaves to segments.
func (p *replay) start() *raftgroup.StoredSnapshot {
	snapshots := p.history.Snapshots
	if len(snapshots) == 0 {
		return nil
	}
	newest := snapshots[len(snapshots)-1].Index
	if p.history.Unbroken(0, newest) {
		return nil
	}
	return snapshots[slices.IndexFunc(snapshots, func(s *raftgroup.StoredSnapshot) bool { return p.history.Unbroken(s.Index, newest) })]
}

// restore stores the snapshot's cells, and those that only the entries before it still have.
func (p *pass) restore(ctx context.Context, snapshot *raftgroup.StoredSnapshot) error {
	sealed, err := p.machine.Restore(snapshot.Restore, p.bufferBytes, func() error { return p.drain(ctx) })
	if err != nil {
		return err
	}
	early := &earlyPass{stays: p.machine.AllStays(), omitted: snapshot.Index}
	if last, found := p.releaseOf(sealed); sealed > 0 && found {
		early.omitted = max(early.omitted, last.index)
	}
	for _, stay := range early.stays {
		p.overtaken = p.overtaken || stay.Grant > p.index.Revision
	}
	if !p.overtaken && !slices.ContainsFunc(p.stretches, early.concerns) {
		return nil
	}
	for _, s := range p.owned {
		if early.concerns(s) {
			p.reportGaps(s, 0, snapshot.Index)
		}
	}
	// The snapshot has all of a range's cells from some index on, so it is right on top of any of these.
	return (&pass{replay: p.replay, machine: journal.NewReplay(), early: early}).run(ctx, 0, snapshot.Index)
}

// run applies the entries after one index, up to and including another, and stores their cells.
func (p *pass) run(ctx context.Context, after, through uint64) error {
	gaps := slices.DeleteFunc(slices.Clone(p.gaps), func(g gap) bool { return g.last <= after })
	ending := func(rows partition.Range) error { return p.save(ctx, p.machine.Stays(rows)) }
	err := eachCommand(p.history.Between(after, through), func(entry raftgroup.Entry, data []byte) error {
		for ; len(gaps) > 0 && gaps[0].first < entry.Index; gaps = gaps[1:] {
			p.bridge(gaps[0])
		}
		if err := p.machine.Apply(entry.Index, entry.Term, data, ending); err != nil {
			return err
		}
		if p.machine.Bytes() >= p.bufferBytes {
			return p.drain(ctx)
		}
		return ctx.Err()
	})
	if err != nil {
		return err
	}
	return p.drain(ctx)
}

// bridge makes the changes of ownership that lost entries may have held. Without them, the journal would
// refuse every later write.
func (p *pass) bridge(lost gap) {
	for _, stay := range p.machine.AllStays() {
		if stay.Fence != 0 && p.unfenced[stay.Fence] < lost.first {
			stay.Fence = 0
			p.machine.Assume(stay)
		}
	}
	for _, s := range p.owned {
		if p.adoptedBy(s, lost) {
			p.adopt(journal.Stay{Range: s.Range, Grant: s.Grant, Adopted: lost.first})
		}
	}
	if p.early == nil {
		return
	}
	for _, stay := range p.early.stays {
		if stay.Fence = 0; stay.Adopted <= lost.last {
			p.adopt(stay)
		}
	}
}

// adoptedBy reports whether the stay that a stretch's view is from may have begun by the end of a gap. If it
// began later, the cells of an earlier stay would be taken for its own, and hide newer ones.
func (p *pass) adoptedBy(s *stretch, lost gap) bool {
	switch {
	case s.Floor > 0:
		// The floor hides all that came before the stay.
		return true
	case max(s.trace.adopted, s.trace.earlier) > lost.last:
		return false
	}
	stays := p.machine.Stays(s.Range)
	if p.early != nil {
		stays = p.early.stays
	}
	return p.latest.After(s.Reshaped) || !slices.ContainsFunc(stays, func(held journal.Stay) bool {
		return held.Grant < s.Grant && held.Range.Overlaps(s.Range)
	})
}

// adopt gives stay the rows that no grant as late as its own holds.
func (p *pass) adopt(stay journal.Stay) {
	held := p.machine.Stays(stay.Range)
	p.machine.Assume(stay)
	for _, kept := range held {
		if kept.Grant >= stay.Grant {
			p.machine.Assume(kept)
		}
	}
}
