package metadata

import (
	"cmp"
	"errors"
	"slices"

	"github.com/tidwall/btree"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/internal/base/codec"
	"github.com/spillway-db/spillway/partition"
)

// treeDegree is small because each update after a Snapshot copies a path of nodes.
const treeDegree = 16

type record[K cmp.Ordered] interface{ key() K }

func (n *Node) key() NodeID                 { return n.ID }
func (s *Service) key() ServiceID           { return s.ID }
func (t *Table) key() cell.TableID          { return t.ID }
func (p *Partition) key() PartitionID       { return p.ID }
func (a *Attempt) key() AttemptID           { return a.ID }
func (s *Segment) key() partition.SegmentID { return s.ID }
func (r *Reservation) key() ReservationID   { return r.ID }
func (e *Event) key() EventNumber           { return e.Number }

// Edits is what a Change does to one kind of record. Deletions come first.
type Edits[K cmp.Ordered, R record[K]] struct {
	Deleted []K `cbor:"1,keyasint,omitempty"`
	Put     []R `cbor:"2,keyasint,omitempty"`
}

// UnmarshalCBOR refuses a null record, which could not be installed.
func (e *Edits[K, R]) UnmarshalCBOR(data []byte) error {
	decoded, err := codec.Unmarshal[plainEdits[K, R]](data)
	var null R
	if slices.ContainsFunc(decoded.Put, func(record R) bool { return any(record) == any(null) }) {
		return errors.New("a change puts a null record")
	}
	*e = Edits[K, R](decoded)
	return err
}

type plainEdits[K cmp.Ordered, R record[K]] Edits[K, R]

func (e *Edits[K, R]) put(record R) { e.Put = append(e.Put, record) }
func (e *Edits[K, R]) delete(key K) { e.Deleted = append(e.Deleted, key) }

// sortedMap is a *btree.Map. If State named that type, every package that uses a State would compile all
// its methods again for each kind of record, which would take several times as long as the package itself.
type sortedMap[K cmp.Ordered, V any] interface {
	Get(K) (V, bool)
	Set(K, V) (V, bool)
	Delete(K) (V, bool)
	Scan(func(K, V) bool)
	Ascend(K, func(K, V) bool)
	Len() int
}

func copyMap[K cmp.Ordered, V any](m sortedMap[K, V]) sortedMap[K, V] {
	return m.(*btree.Map[K, V]).Copy()
}

// collection is a copy-on-write map of one kind of record.
type collection[K cmp.Ordered, R record[K]] struct{ tree sortedMap[K, R] }

func newCollection[K cmp.Ordered, R record[K]]() collection[K, R] {
	return collection[K, R]{btree.NewMap[K, R](treeDegree)}
}

// copyCollection is no method, for the same reason that sortedMap is an interface.
func copyCollection[K cmp.Ordered, R record[K]](c collection[K, R]) collection[K, R] {
	return collection[K, R]{copyMap(c.tree)}
}

func (c collection[K, R]) get(key K) R {
	record, _ := c.tree.Get(key)
	return record
}

func (c collection[K, R]) all(yield func(R) bool) {
	c.tree.Scan(func(_ K, record R) bool { return yield(record) })
}

// install applies edits. reindex, if given, sees each record's old and new value; either may be nil.
func (c collection[K, R]) install(edits Edits[K, R], reindex func(before, after R)) {
	var none R
	for _, key := range edits.Deleted {
		if before, found := c.tree.Delete(key); found && reindex != nil {
			reindex(before, none)
		}
	}
	for _, after := range edits.Put {
		if before, _ := c.tree.Set(after.key(), after); reindex != nil {
			reindex(before, after)
		}
	}
}
