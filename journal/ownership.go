package journal

import (
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

// Ownership brings the ranges that a journal accepts writes for into line with the metadata index.
type Ownership struct {
	Drop    []partition.Range    `cbor:"1,keyasint,omitempty"`
	Adopt   []grant              `cbor:"2,keyasint,omitempty"`
	Unfence []metadata.AttemptID `cbor:"3,keyasint,omitempty"`
}

type grant struct {
	Range    partition.Range   `cbor:"1,keyasint"`
	Revision metadata.Revision `cbor:"2,keyasint"`
}

// Empty reports whether the journal is already in line.
func (o *Ownership) Empty() bool { return len(o.Drop)+len(o.Adopt)+len(o.Unfence) == 0 }

// Reconcile compares the journal of service with index, which must be at least as recent as every
// index that the journal has been reconciled or fenced with. It is the only way in which a move ends
// for a journal, whether the move committed, aborted or was cut short by a crash.
func (s *State) Reconcile(index *metadata.State, service metadata.ServiceID) *Ownership {
	var change Ownership
	for owned := range index.Owned(service) {
		if !s.spans.tenureOf(owned.Range, owned.Grant).held {
			change.Adopt = append(change.Adopt, grant{owned.Range, owned.Grant})
		}
	}
	for _, part := range s.spans {
		if index.Table(part.Range.Table) == nil {
			change.Drop = append(change.Drop, part.Range)
		}
		for current := range index.Partitions(part.Range) {
			if current.Owner != service {
				gone, _ := current.Range.Intersect(part.Range)
				change.Drop = append(change.Drop, gone)
			}
		}
		// If the move committed, the same entry drops the range or adopts it afresh.
		if part.Fence != 0 && index.Attempt(part.Fence) == nil {
			change.Unfence = append(change.Unfence, part.Fence)
		}
	}
	return &change
}
