package metadata

import (
	"cmp"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/partition"
)

// Change is the difference between one revision and the next.
type Change struct {
	Header       Header                               `cbor:"1,keyasint"`
	Nodes        Edits[NodeID, *Node]                 `cbor:"2,keyasint,omitempty"`
	Services     Edits[ServiceID, *Service]           `cbor:"3,keyasint,omitempty"`
	Tables       Edits[cell.TableID, *Table]          `cbor:"4,keyasint,omitempty"`
	Partitions   Edits[PartitionID, *Partition]       `cbor:"5,keyasint,omitempty"`
	Attempts     Edits[AttemptID, *Attempt]           `cbor:"6,keyasint,omitempty"`
	Segments     Edits[partition.SegmentID, *Segment] `cbor:"7,keyasint,omitempty"`
	Reservations Edits[ReservationID, *Reservation]   `cbor:"8,keyasint,omitempty"`
	Events       Edits[EventNumber, *Event]           `cbor:"9,keyasint,omitempty"`
	Profiles     Edits[string, *Profile]              `cbor:"10,keyasint,omitempty"`
	Backups      Edits[string, *Backup]               `cbor:"11,keyasint,omitempty"`
}

// Install applies the change that Decide made from this revision, or one of the Pages of another
// state.
func (s *State) Install(change *Change) {
	s.Header = change.Header
	s.nodes.install(change.Nodes, nil)
	s.services.install(change.Services, nil)
	s.tables.install(change.Tables, s.indexTable)
	s.partitions.install(change.Partitions, s.indexPartition)
	s.attempts.install(change.Attempts, nil)
	s.segments.install(change.Segments, s.indexSegment)
	s.reservations.install(change.Reservations, nil)
	s.events.install(change.Events, nil)
	s.profiles.install(change.Profiles, nil)
	s.backups.install(change.Backups, nil)
}

func (s *State) indexTable(before, after *Table) {
	if after == nil {
		s.tablesByName.Delete(before.Name)
		return
	}
	s.tablesByName.Set(after.Name, after)
}

// indexPartition relies on a partition's range being fixed for as long as its id lives.
func (s *State) indexPartition(before, after *Partition) {
	s.tally(before, -1)
	s.tally(after, +1)
	if before != nil && (after == nil || after.Owner != before.Owner) {
		s.byOwner.Delete(place{owner: before.Owner, table: before.Range.Table, start: before.Range.Start})
	}
	if after == nil {
		s.byKey.Delete(place{table: before.Range.Table, start: before.Range.Start})
		return
	}
	at := place{table: after.Range.Table, start: after.Range.Start, partition: after}
	s.byKey.Set(at)
	at.owner = after.Owner
	s.byOwner.Set(at)
}

func (s *State) tally(p *Partition, sign int) {
	if p == nil {
		return
	}
	held := s.Holdings(p.Owner)
	held.Partitions += sign
	held.Bytes += int64(sign) * p.View.Stats().Bytes
	if held.Partitions == 0 {
		s.holdings.Delete(p.Owner)
		return
	}
	s.holdings.Set(p.Owner, held)
}

func (s *State) indexSegment(before, after *Segment) {
	switch {
	case after != nil && after.Retired != 0:
		s.retired.Set(after.ID, after)
	case before != nil && before.Retired != 0:
		s.retired.Delete(before.ID)
	}
}

// recordsPerPage bounds the memory that sending or storing a state takes.
const recordsPerPage = 256

// Pages yields changes that, installed on a new State, reproduce this one.
func (s *State) Pages(yield func(*Change) bool) {
	pages := &pager{page: &Change{Header: s.Header}, yield: yield}
	paginate(pages, s.nodes, func(c *Change, r *Node) { c.Nodes.put(r) })
	paginate(pages, s.services, func(c *Change, r *Service) { c.Services.put(r) })
	paginate(pages, s.tables, func(c *Change, r *Table) { c.Tables.put(r) })
	paginate(pages, s.partitions, func(c *Change, r *Partition) { c.Partitions.put(r) })
	paginate(pages, s.attempts, func(c *Change, r *Attempt) { c.Attempts.put(r) })
	paginate(pages, s.segments, func(c *Change, r *Segment) { c.Segments.put(r) })
	paginate(pages, s.reservations, func(c *Change, r *Reservation) { c.Reservations.put(r) })
	paginate(pages, s.events, func(c *Change, r *Event) { c.Events.put(r) })
	paginate(pages, s.profiles, func(c *Change, r *Profile) { c.Profiles.put(r) })
	paginate(pages, s.backups, func(c *Change, r *Backup) {
		c.Backups.put(r)
		// A backup is as large as the partitions that it lists.
		pages.records += len(r.Pieces)
	})
	pages.turn()
}

type pager struct {
	page    *Change
	records int
	yield   func(*Change) bool
	stopped bool
}

func (p *pager) turn() {
	p.stopped = p.stopped || !p.yield(p.page)
	p.page, p.records = &Change{Header: p.page.Header}, 0
}

func paginate[K cmp.Ordered, R record[K]](pages *pager, records collection[K, R], put func(*Change, R)) {
	for record := range records.all {
		if pages.records >= recordsPerPage {
			pages.turn()
		}
		if pages.stopped {
			return
		}
		put(pages.page, record)
		pages.records++
	}
}
