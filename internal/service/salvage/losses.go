package salvage

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/spillway-db/spillway/internal/base/keytext"
	"github.com/spillway-db/spillway/internal/storage/recovery"
	"github.com/spillway-db/spillway/journal"
	"github.com/spillway-db/spillway/metadata"
)

// ending is how the log of a stretch's owner ends.
type ending struct {
	// last is the index that the log reaches, and complete a time before which it lacks no acknowledged write
	// at its end.
	last     uint64
	complete time.Time
	// shortfall says why entries after last may have committed.
	shortfall string
	// open says that the journal was still taking writes for all the rows, under the grant that the view knows.
	open bool
}

func journalName(service metadata.ServiceID) string { return fmt.Sprint("journal ", service) }

func (p *pass) endingOf(s *stretch) ending {
	group, _ := p.index.Group(p.service)
	end := ending{last: p.history.Last().Index, complete: p.committed}
	if end.shortfall = p.shortfall(p.service, journalName(p.service), &p.history, group); end.last < s.Floor {
		end.shortfall = olderCopy(journalName(p.service))
	}
	stays := p.machine.Stays(s.Range)
	end.open = tile(stays, s) && !slices.ContainsFunc(stays, func(stay journal.Stay) bool {
		return stay.Fence != 0 || !s.covers(p.service, stay.Grant)
	})
	if !end.open {
		// The rows may have left before that time.
		end.complete = time.Time{}
	}
	return end
}

// tile reports whether stays, which lie in the stretch, leave none of it out.
func tile(stays []journal.Stay, s *stretch) bool {
	next := s.Range.Start
	for _, stay := range stays {
		if stay.Range.Start != next {
			return false
		}
		next = stay.Range.End
	}
	return len(stays) > 0 && next == s.Range.End
}

// reportGaps notes the lost entries after one index, up to another, that may have held writes to s.
func (p *replay) reportGaps(s *stretch, after, through uint64) {
	for _, lost := range p.gaps {
		first, last := max(lost.first, after+1, s.Floor+1, s.trace.adopted+1), min(lost.last, through)
		if first > last || p.flushedPast(s, last) {
			continue
		}
		entries := fmt.Sprintf("entries %d to %d of %s are", first, last, journalName(p.service))
		if first == last {
			entries = fmt.Sprintf("entry %d of %s is", first, journalName(p.service))
		}
		loss := p.lossOf(s, lost.after, entries+" damaged or gone")
		if lost.before.After(loss.After) {
			loss.Before = lost.before
		}
		s.losses = append(s.losses, loss)
	}
}

// flushedPast reports whether the flush time shows that s had no cells in the entries up to index. Its floor
// cannot, since a build passes over a partition that has none.
func (p *replay) flushedPast(s *stretch, index uint64) bool {
	released, found := p.releaseOf(index)
	return found && released.time.Before(s.flushed) && s.flushed.Before(time.Now())
}

func (r *rebuild) lossOf(s *stretch, after time.Time, why string) recovery.Loss {
	return recovery.Loss{
		Table: r.index.Table(s.Range.Table).Name, Start: keytext.Key(s.Range.Start), End: keytext.Key(s.Range.End),
		After: later(after, s.flushed).UTC(), Why: why,
	}
}

// losses lists what may be missing. Only once every journal has been replayed is it known whether one of
// them is ahead of the index.
func (r *rebuild) losses() (losses []recovery.Loss) {
	doubt := r.index.doubt
	if r.overtaken || slices.ContainsFunc(r.stretches, func(s *stretch) bool { return s.trace.outrun != 0 && !s.fallback }) {
		doubt = "a journal is newer than every copy of " + theIndex
	}
	if doubt != "" {
		losses = append(losses, recovery.Loss{After: r.store.Taken.UTC(), Why: doubt})
	}
	for _, name := range r.lostBackups {
		losses = append(losses, recovery.Loss{Backup: name, After: r.store.Taken.UTC(), Why: "it is newer than the segment store"})
	}
	for _, s := range r.stretches {
		losses = append(losses, s.losses...)
		if len(r.groups[s.Owner]) == 0 {
			s.end.shortfall = r.shortfall(s.Owner, journalName(s.Owner), nil, metadata.Group{})
		}
		if why := cmp.Or(r.unseenSince(s), r.mayHaveMoved(s, doubt)); why != "" {
			losses = append(losses, r.lossOf(s, time.Time{}, why))
		} else if s.end.shortfall != "" {
			losses = append(losses, r.lossOf(s, s.end.complete, s.end.shortfall))
		}
	}
	return losses
}

func (r *rebuild) mayHaveMoved(s *stretch, doubt string) string {
	if doubt == "" || s.end.open || s.end.shortfall != "" {
		return ""
	}
	return "the rows may have moved to another journal after the newest copy of " + theIndex
}

// unseenSince says what may have happened to a stretch with an older view, that its owner's log cannot make up for.
func (r *rebuild) unseenSince(s *stretch) string {
	if !s.fallback {
		return ""
	}
	happened := func(action metadata.Action) bool { return r.index.Actions[action] != r.store.Index.Actions[action] }
	const older = "the segment store is older than " + theIndex
	restored := r.index.Table(s.Range.Table).Restored != nil && r.store.Index.Table(s.Range.Table) == nil
	switch {
	case happened(metadata.DropRange):
		return older + ", and rows that were dropped since may be back"
	case restored || (happened(metadata.Move) && (!s.end.open || s.known == r.index.Revision)):
		return older + ", and lacks segments that no journal can replace"
	}
	return ""
}
