package salvage

import (
	"slices"
	"time"

	"github.com/spillway-db/spillway/internal/cluster/raftgroup"
	"github.com/spillway-db/spillway/journal"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

// writesInFlight is how many entries of writes a leader has proposed and not yet seen committed, at most.
const writesInFlight = 2

// outline is what a first pass learns of a journal's log. A replay needs it to make up for lost entries.
type outline struct {
	// gaps ascend.
	gaps []gap
	// releases ascend.
	releases []release
	// unfenced has the index of the entry that lifted each attempt's fences.
	unfenced map[metadata.AttemptID]uint64
	// latest is the time of the last entry, and committed that of the last which is known to have committed.
	latest, committed time.Time
	// terms ascend.
	terms []termStart
	// floorAhead says that a release names a floor which the log had yet to reach, and so is from another history.
	floorAhead bool
}

// gap is a run of entries that are lost, or that may not be the ones that committed.
type gap struct {
	first, last uint64
	// after and before are the times of the commands on either side, if there are any.
	after, before time.Time
}

type release struct {
	index, through uint64
	time           time.Time
}

// trace is what the log of a stretch's owner says of it. Each field is an index, or zero for no such entry.
type trace struct {
	// adopted began the stay that the stretch's view is from, and earlier is the last fence of a stay before it.
	adopted, earlier uint64
	// outrun is the first entry to show that the rows were stored, or moved, later than the view knows.
	outrun uint64
	fenced bool
}

// survey makes the first pass.
func (p *replay) survey() error {
	p.unfenced = make(map[metadata.AttemptID]uint64)
	var next uint64 = 1
	for _, entry := range p.history.Entries {
		if entry.Unsure {
			continue
		}
		if entry.Index > next {
			p.gaps = append(p.gaps, gap{first: next, last: entry.Index - 1})
		}
		next = entry.Index + 1
	}
	if last := p.history.Last().Index; last >= next {
		p.gaps = append(p.gaps, gap{first: next, last: last})
	}
	var (
		untimed = p.gaps
		recent  []time.Time
		term    uint64
	)
	err := eachCommand(p.history.Entries, func(entry raftgroup.Entry, data []byte) error {
		one, err := journal.OutlineOf(entry.Term, data)
		if p.traceOwnership(entry.Index, &one); entry.Unsure {
			return err
		}
		for ; len(untimed) > 0 && untimed[0].last < entry.Index; untimed = untimed[1:] {
			untimed[0].after, untimed[0].before = p.latest, one.Time
		}
		if entry.Term != term {
			term, recent = entry.Term, nil
			p.terms = append(p.terms, termStart{index: entry.Index, time: one.Time, previous: p.latest})
		}
		if p.latest = one.Time; one.Writes {
			if recent = append(recent, one.Time); len(recent) > writesInFlight {
				p.committed, recent = recent[0], recent[1:]
			}
		}
		return err
	})
	for i := range untimed {
		untimed[i].after = p.latest
	}
	return err
}

func (p *replay) traceOwnership(index uint64, one *journal.Outline) {
	each := func(rows partition.Range, visit func(*stretch)) {
		for _, s := range p.owned.overlapping(rows) {
			visit(s)
		}
	}
	outrun := func(s *stretch) {
		if s.trace.outrun == 0 {
			s.trace.outrun = index
		}
	}
	for _, stay := range one.Fenced {
		each(stay.Range, func(s *stretch) {
			if stay.Grant < s.Grant {
				s.trace.earlier = index
			} else if index >= s.Floor {
				s.trace.fenced = true
			}
		})
	}
	for _, rows := range one.Dropped {
		each(rows, func(s *stretch) {
			if s.trace.fenced {
				outrun(s)
			}
		})
	}
	for _, stay := range one.Adopted {
		p.overtaken = p.overtaken || stay.Grant > p.index.Revision
		each(stay.Range, func(s *stretch) {
			if s.covers(p.service, stay.Grant) {
				s.trace = trace{adopted: index}
			}
		})
	}
	for _, floor := range one.Floors {
		p.floorAhead = p.floorAhead || floor.Index > index
		each(floor.Range, func(s *stretch) {
			if floor.Index > s.Floor {
				outrun(s)
			}
		})
	}
	for _, attempt := range one.Unfenced {
		p.unfenced[attempt] = index
	}
	if one.Released > 0 {
		p.releases = append(p.releases, release{index, one.Released, one.Time})
	}
}

// releaseOf returns the first release that let go of the entries up to index.
func (o *outline) releaseOf(index uint64) (release, bool) {
	at := slices.IndexFunc(o.releases, func(r release) bool { return r.through >= index })
	if at < 0 {
		return release{}, false
	}
	return o.releases[at], true
}
