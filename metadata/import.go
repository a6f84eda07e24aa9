package metadata

import (
	"slices"
	"time"

	"github.com/spillway-db/spillway/partition"
)

// BeginImport registers the names of segments that Holder is about to upload, under a reservation.
// They retire if it ends before an ImportBackup refers to them. Result.ID is the reservation's id.
type BeginImport struct {
	Holder   NodeID        `cbor:"1,keyasint"`
	Segments int           `cbor:"2,keyasint,omitempty"`
	Lease    time.Duration `cbor:"3,keyasint"`
}

// maxImportSegments keeps the change within one log entry.
const maxImportSegments = 1 << 18

func (c *BeginImport) decide(t *txn) error {
	if c.Segments > maxImportSegments {
		return refuse(ErrInvalid, "an import may have at most %d segments", maxImportSegments)
	}
	held := &Reservation{ID: ReservationID(t.newID()), Holder: c.Holder, Expires: t.now.Add(c.Lease)}
	for range c.Segments {
		id := partition.SegmentID(t.newID())
		*t.segment(id) = Segment{ID: id, Writer: AttemptID(held.ID), Written: t.now.UnixMicro()}
		held.Uploads = append(held.Uploads, id)
	}
	t.change.Reservations.put(held)
	t.result.ID, t.result.Segments = uint64(held.ID), held.Uploads
	return nil
}

// ImportBackup adds a backup whose segments were uploaded under a reservation, and ends that. The
// backup keeps the table id of the federation that it came from, since a restore lends it a new one.
type ImportBackup struct {
	Reservation ReservationID `cbor:"1,keyasint"`
	Backup      Backup        `cbor:"2,keyasint"`
	// Written gives the sizes of the segments that are now durable.
	Written map[partition.SegmentID]int64 `cbor:"3,keyasint,omitempty"`
}

func (c *ImportBackup) decide(t *txn) error {
	held, backup := t.state.Reservation(c.Reservation), c.Backup
	if held == nil {
		return refuse(ErrConflict, "the import of %s was out of touch for too long; run it again", backup.Info.Name)
	}
	if err := backup.Validate(); err != nil {
		return err
	}
	for _, piece := range backup.Pieces {
		for slice := range piece.View.Slices {
			if _, own := slices.BinarySearch(held.Uploads, slice.Segment); !own {
				return refuse(ErrInvalid, "segment %d is not registered to the import", slice.Segment)
			}
			t.segment(slice.Segment).Bytes = c.Written[slice.Segment]
		}
	}
	t.unreserve(held)
	return t.addBackup(&backup)
}

// Validate checks that a backup from elsewhere would restore to a sound table. Any error is a *Refusal.
func (b *Backup) Validate() error {
	next := ""
	for i, piece := range b.Pieces {
		if piece.Range.Table != b.Table.ID || piece.Range.Start != next || piece.Range.Empty() || (i > 0 && next == "") {
			return refuse(ErrInvalid, "backup %s has a gap or an overlap before %v", b.Info.Name, piece.Range)
		}
		if err := piece.View.Validate(piece.Range); err != nil {
			return refuse(ErrInvalid, "backup %s: %v", b.Info.Name, err)
		}
		next = piece.Range.End
	}
	if len(b.Pieces) == 0 || next != "" || b.Table.ID == 0 {
		return refuse(ErrInvalid, "backup %s does not cover its table", b.Info.Name)
	}
	schema := b.Table
	return schema.numberFamilies()
}
