package metadata

import (
	"fmt"

	"github.com/spillway-db/spillway/partition"
)

// Audit recomputes what the index maintains step by step, and returns every broken invariant.
func (s *State) Audit() []error {
	a := audit{state: s, refs: map[partition.SegmentID]int{}, used: map[partition.SegmentID]int64{}}
	covered := 0
	for table := range s.tables.all {
		covered += a.table(table)
	}
	if total := s.partitions.tree.Len(); covered != total || s.byOwner.Len() != total {
		a.report("of %d partitions, %d are in tables and %d have owners", total, covered, s.byOwner.Len())
	}
	for held := range s.Reservations {
		a.view(held.Partition.View)
	}
	for backup := range s.backups.all {
		a.backup(backup)
	}
	for attempt := range s.Attempts {
		if s.Service(attempt.Service) == nil {
			a.report("attempt %d belongs to no data service", attempt.ID)
		}
	}
	for segment := range s.Segments {
		a.segment(segment)
	}
	return a.problems
}

type audit struct {
	state    *State
	refs     map[partition.SegmentID]int
	used     map[partition.SegmentID]int64
	problems []error
}

func (a *audit) report(format string, args ...any) {
	a.problems = append(a.problems, fmt.Errorf(format, args...))
}

// table checks that the partitions tile the key space, and returns their number.
func (a *audit) table(table *Table) int {
	count, next := 0, ""
	for p := range a.state.Partitions(table.Range()) {
		if p.Range.Start != next || p.Range.Empty() || (count > 0 && next == "") {
			a.report("%s has a gap or an overlap before %v", table.Name, p.Range)
		}
		count, next = count+1, p.Range.End
		a.partition(p)
	}
	if count == 0 || next != "" {
		a.report("no partition of %s holds the rows from %+q on", table.Name, next)
	}
	return count
}

func (a *audit) partition(p *Partition) {
	if a.state.Service(p.Owner) == nil {
		a.report("partition %d has no owner", p.ID)
	}
	if p.Claim != 0 && a.state.Attempt(p.Claim) == nil {
		a.report("partition %d is claimed by attempt %d, which has ended", p.ID, p.Claim)
	}
	if err := p.View.Validate(p.Range); err != nil {
		a.report("partition %d: %w", p.ID, err)
	}
	a.view(p.View)
	for slice := range p.View.Slices {
		a.used[slice.Segment] += slice.Stats.Bytes
	}
}

func (a *audit) view(view partition.View) {
	for slice := range view.Slices {
		a.refs[slice.Segment]++
		if a.state.Segment(slice.Segment) == nil {
			a.report("a view refers to segment %d, which is not registered", slice.Segment)
		}
	}
}

func (a *audit) segment(segment *Segment) {
	refs, used := a.refs[segment.ID], a.used[segment.ID]
	if segment.Refs != refs || segment.Used != used {
		a.report("segment %d counts %d references and %d bytes in use, not %d and %d", segment.ID, segment.Refs, segment.Used, refs, used)
	}
	if segment.Writer != 0 && a.state.Attempt(segment.Writer) == nil && a.state.Reservation(ReservationID(segment.Writer)) == nil {
		a.report("segment %d waits for attempt %d, which has ended", segment.ID, segment.Writer)
	}
	if needed := refs > 0 || segment.Writer != 0; needed == (segment.Retired != 0) {
		a.report("segment %d: needed is %t, but it was retired at revision %d", segment.ID, needed, segment.Retired)
	}
}
