package metadata

import (
	"iter"
	"strings"

	"github.com/tidwall/btree"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/partition"
)

// Header is the part of the index that is not a collection.
type Header struct {
	Revision   Revision   `cbor:"1,keyasint"`
	Federation Federation `cbor:"2,keyasint"`
	// Index is the metadata index's own raft group.
	Index Group `cbor:"3,keyasint"`
	// LastID is shared by services, partitions, attempts, segments and reservations.
	LastID    uint64       `cbor:"4,keyasint"`
	LastTable cell.TableID `cbor:"5,keyasint"`
	// Actions counts commits since the federation was founded.
	Actions        map[Action]int64 `cbor:"6,keyasint,omitempty"`
	Balancer       NodeID           `cbor:"7,keyasint,omitempty"`
	BalancerPaused bool             `cbor:"8,keyasint,omitempty"`
	LastEvent      EventNumber      `cbor:"9,keyasint,omitempty"`
}

// State is the index at one revision. Install changes it in place; the copies that Snapshot returns
// never change, and any number of goroutines may read them. Lookups return nil for what is absent.
type State struct {
	Header

	nodes        collection[NodeID, *Node]
	services     collection[ServiceID, *Service]
	tables       collection[cell.TableID, *Table]
	partitions   collection[PartitionID, *Partition]
	attempts     collection[AttemptID, *Attempt]
	segments     collection[partition.SegmentID, *Segment]
	reservations collection[ReservationID, *Reservation]
	events       collection[EventNumber, *Event]
	profiles     collection[string, *Profile]
	backups      collection[string, *Backup]

	// The rest is derived from the above.
	tablesByName sortedMap[string, *Table]
	retired      sortedMap[partition.SegmentID, *Segment]
	byKey        *btree.BTreeG[place]
	byOwner      *btree.BTreeG[place]
	holdings     sortedMap[ServiceID, Holdings]
}

// place orders partitions by key, or by owner and then key.
type place struct {
	owner     ServiceID
	table     cell.TableID
	start     string
	partition *Partition
}

func newPlaces() *btree.BTreeG[place] {
	return btree.NewBTreeGOptions(func(a, b place) bool {
		switch {
		case a.owner != b.owner:
			return a.owner < b.owner
		case a.table != b.table:
			return a.table < b.table
		}
		return a.start < b.start
	}, btree.Options{NoLocks: true, Degree: treeDegree})
}

// NewState returns the empty index, at revision zero.
func NewState() *State {
	return &State{
		nodes:        newCollection[NodeID, *Node](),
		services:     newCollection[ServiceID, *Service](),
		tables:       newCollection[cell.TableID, *Table](),
		partitions:   newCollection[PartitionID, *Partition](),
		attempts:     newCollection[AttemptID, *Attempt](),
		segments:     newCollection[partition.SegmentID, *Segment](),
		reservations: newCollection[ReservationID, *Reservation](),
		events:       newCollection[EventNumber, *Event](),
		profiles:     newCollection[string, *Profile](),
		backups:      newCollection[string, *Backup](),
		tablesByName: btree.NewMap[string, *Table](treeDegree),
		retired:      btree.NewMap[partition.SegmentID, *Segment](treeDegree),
		byKey:        newPlaces(),
		byOwner:      newPlaces(),
		holdings:     btree.NewMap[ServiceID, Holdings](treeDegree),
	}
}

// Snapshot returns a copy in constant time. Only the goroutine that calls Install may call it.
func (s *State) Snapshot() *State {
	return &State{
		Header:       s.Header,
		nodes:        copyCollection(s.nodes),
		services:     copyCollection(s.services),
		tables:       copyCollection(s.tables),
		partitions:   copyCollection(s.partitions),
		attempts:     copyCollection(s.attempts),
		segments:     copyCollection(s.segments),
		reservations: copyCollection(s.reservations),
		events:       copyCollection(s.events),
		profiles:     copyCollection(s.profiles),
		backups:      copyCollection(s.backups),
		tablesByName: copyMap(s.tablesByName),
		retired:      copyMap(s.retired),
		byKey:        s.byKey.Copy(),
		byOwner:      s.byOwner.Copy(),
		holdings:     copyMap(s.holdings),
	}
}

// Node looks a node up by id. Removed nodes stay, so that they cannot come back.
func (s *State) Node(id NodeID) *Node { return s.nodes.get(id) }

// Nodes yields the nodes that have not been removed.
func (s *State) Nodes(yield func(*Node) bool) {
	s.nodes.all(func(node *Node) bool { return node.Standing == Removed || yield(node) })
}

// NodeNamed looks up a node that has not been removed.
func (s *State) NodeNamed(name string) *Node {
	for node := range s.Nodes {
		if node.Name == name {
			return node
		}
	}
	return nil
}

// Service looks a data service up by id.
func (s *State) Service(id ServiceID) *Service { return s.services.get(id) }

// Services yields the data services, oldest first.
func (s *State) Services(yield func(*Service) bool) { s.services.all(yield) }

// ServiceAt returns the data service whose home is node.
func (s *State) ServiceAt(node NodeID) *Service {
	for service := range s.Services {
		if service.Home == node {
			return service
		}
	}
	return nil
}

// Group returns the raft group of a data service or of the index, and whether it exists.
func (s *State) Group(id ServiceID) (Group, bool) {
	if id == IndexGroup {
		return s.Index, true
	}
	if service := s.Service(id); service != nil {
		return service.Group, true
	}
	return Group{}, false
}

// Table looks a table up by id.
func (s *State) Table(id cell.TableID) *Table { return s.tables.get(id) }

// TableNamed looks a table up by its whole resource name.
func (s *State) TableNamed(name string) *Table {
	table, _ := s.tablesByName.Get(name)
	return table
}

// FindTable looks a table up by its whole resource name, or by a bare id that no other table has. Any
// error is a *Refusal.
func (s *State) FindTable(name string) (*Table, error) {
	found := s.TableNamed(name)
	if found != nil {
		return found, nil
	}
	for table := range s.Tables("") {
		if !strings.HasSuffix(table.Name, "/tables/"+name) {
			continue
		}
		if found != nil {
			return nil, refuse(ErrInvalid, "table %q could be %s or %s; give the whole name", name, found.Name, table.Name)
		}
		found = table
	}
	if found == nil {
		return nil, refuse(ErrNotFound, "table %q does not exist", name)
	}
	return found, nil
}

// Tables yields the tables whose names start with prefix, in order of name.
func (s *State) Tables(prefix string) iter.Seq[*Table] { return withPrefix(s.tablesByName, prefix) }

func withPrefix[R any](byName sortedMap[string, R], prefix string) iter.Seq[R] {
	return func(yield func(R) bool) {
		byName.Ascend(prefix, func(name string, record R) bool {
			return strings.HasPrefix(name, prefix) && yield(record)
		})
	}
}

// Partition looks a partition up by id.
func (s *State) Partition(id PartitionID) *Partition { return s.partitions.get(id) }

// Locate returns the partition that holds row.
func (s *State) Locate(table cell.TableID, row string) *Partition {
	var found *Partition
	s.byKey.Descend(place{table: table, start: row}, func(at place) bool {
		if at.table == table {
			found = at.partition
		}
		return false
	})
	return found
}

// LocateLast returns the last partition that overlaps rows, where a reversed scan begins.
func (s *State) LocateLast(rows partition.Range) *Partition {
	end := place{table: rows.Table, start: rows.End}
	if rows.End == "" {
		end.table++
	}
	var found *Partition
	s.byKey.Descend(end, func(at place) bool {
		if at.table == end.table && at.start == end.start {
			return true
		}
		if at.table == rows.Table {
			found = at.partition
		}
		return false
	})
	return found
}

// LocateFirst returns the partition in which a scan of rows begins.
func (s *State) LocateFirst(rows partition.Range, reversed bool) *Partition {
	if reversed {
		return s.LocateLast(rows)
	}
	return s.Locate(rows.Table, rows.Start)
}

// RightSibling returns the partition that starts where p ends.
func (s *State) RightSibling(p *Partition) *Partition {
	if p.Range.End == "" {
		return nil
	}
	return s.Locate(p.Range.Table, p.Range.End)
}

// Partitions yields the partitions that overlap rows, in key order.
func (s *State) Partitions(rows partition.Range) iter.Seq[*Partition] {
	return func(yield func(*Partition) bool) {
		first := s.Locate(rows.Table, rows.Start)
		if first == nil {
			return
		}
		s.byKey.Ascend(place{table: rows.Table, start: first.Range.Start}, func(at place) bool {
			return at.partition.Range.Overlaps(rows) && yield(at.partition)
		})
	}
}

// Owned yields a data service's partitions in key order, at a cost that grows with their number
// alone.
func (s *State) Owned(owner ServiceID) iter.Seq[*Partition] {
	return func(yield func(*Partition) bool) {
		s.byOwner.Ascend(place{owner: owner}, func(at place) bool {
			return at.owner == owner && yield(at.partition)
		})
	}
}

// Holdings totals the partitions of a data service and their stored bytes.
type Holdings struct {
	Partitions int
	Bytes      int64
}

// Holdings returns what a data service owns, without visiting its partitions.
func (s *State) Holdings(owner ServiceID) Holdings {
	held, _ := s.holdings.Get(owner)
	return held
}

// Attempt looks up an attempt that has not ended.
func (s *State) Attempt(id AttemptID) *Attempt { return s.attempts.get(id) }

// Attempts yields the attempts in flight, oldest first.
func (s *State) Attempts(yield func(*Attempt) bool) { s.attempts.all(yield) }

// Segment looks a segment up by id.
func (s *State) Segment(id partition.SegmentID) *Segment { return s.segments.get(id) }

// Segments yields every segment that the store may hold.
func (s *State) Segments(yield func(*Segment) bool) { s.segments.all(yield) }

// RetiredSegments yields the segments that nothing in the index needs, condemned or not.
func (s *State) RetiredSegments(yield func(*Segment) bool) {
	s.retired.Scan(func(_ partition.SegmentID, segment *Segment) bool { return yield(segment) })
}

// Reservation looks a reservation up by id.
func (s *State) Reservation(id ReservationID) *Reservation { return s.reservations.get(id) }

// Reservations yields the reservations, oldest first.
func (s *State) Reservations(yield func(*Reservation) bool) { s.reservations.all(yield) }

// EventsAfter yields the most recent attempts to have ended whose numbers are above last, oldest first.
func (s *State) EventsAfter(last EventNumber) iter.Seq[*Event] {
	return func(yield func(*Event) bool) {
		s.events.tree.Ascend(last+1, func(_ EventNumber, event *Event) bool { return yield(event) })
	}
}

// Groups yields the index's raft group, and then each data service's.
func (s *State) Groups(yield func(ServiceID, Group) bool) {
	if yield(IndexGroup, s.Index) {
		s.Services(func(service *Service) bool { return yield(service.ID, service.Group) })
	}
}
