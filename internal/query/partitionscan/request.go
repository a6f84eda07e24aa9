// Package partitionscan is the pipeline that data services and scan servers share: it fuses, filters and
// chunks the rows of one partition, and sends heartbeats while it finds none.
//
// Cells are written once, in the wire form of a ReadRowsResponse. From then on they travel as opaque
// batches, and a Responder passes them to the client without decoding them.
package partitionscan

import (
	"context"
	"math/rand/v2"
	"time"

	"cloud.google.com/go/bigtable/apiv2/bigtablepb"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/internal/query/filter"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

// Consistency says where a scan reads. The zero value reads from the owners, and sees every
// acknowledged write.
type Consistency struct {
	// Eventual reads from the scan servers of Group, which see only what is in segments.
	Eventual bool
	Group    string
}

// Request is a scan, or what is left of one.
type Request struct {
	// ID is the same on every server that the scan visits.
	ID    ID
	Table cell.TableID
	// Revision is how far a server's copy of the metadata index must have come. It has the table.
	Revision metadata.Revision

	Rows     Rows
	Reversed bool
	// Limit is the most rows to return, or zero.
	Limit int64
	// Spec is the filter as the client sent it. Filter is its compiled form, which Run needs.
	Spec   *bigtablepb.RowFilter
	Filter *filter.Filter

	// Heartbeat and ChunkBytes can only lower the server's settings. Zero leaves them as they are.
	Heartbeat  time.Duration
	ChunkBytes int
}

// ID names a scan.
type ID uint64

// NewID returns an id that no other running scan is likely to have.
func NewID() ID { return ID(rand.Uint64()) }

// NewRequest checks a client's request. Errors are gRPC statuses.
func NewRequest(table *metadata.Table, from *bigtablepb.ReadRowsRequest) (Request, error) {
	if from.GetRowsLimit() < 0 {
		return Request{}, status.Errorf(codes.InvalidArgument, "rows_limit must not be negative, and is %d", from.GetRowsLimit())
	}
	rows, err := ParseRows(table.ID, from.GetRows())
	if err != nil {
		return Request{}, err
	}
	compiled, err := filter.Compile(from.GetFilter(), table)
	if err != nil {
		return Request{}, err
	}
	return Request{
		ID: NewID(), Table: table.ID, Revision: table.Version, Rows: rows, Reversed: from.GetReversed(),
		Limit: from.GetRowsLimit(), Spec: from.GetFilter(), Filter: compiled,
	}, nil
}

// fitHeartbeat shortens the longest silence so that a cursor arrives well before ctx's deadline.
func fitHeartbeat(ctx context.Context, heartbeat time.Duration) time.Duration {
	if deadline, has := ctx.Deadline(); has {
		return max(min(heartbeat, time.Until(deadline)/2), time.Millisecond)
	}
	return heartbeat
}

// pulseFor returns how often to send for no silence to last as long as heartbeat. A batch that comes
// just short of a pulse after the last is not passed on, so two pulses and some delay must fit.
func pulseFor(heartbeat time.Duration) time.Duration { return heartbeat / 3 }

// Stats counts a scan's work.
type Stats struct {
	RowsSeen, CellsSeen         int64
	RowsReturned, CellsReturned int64
}

// Add adds other to the stats.
func (s *Stats) Add(other Stats) {
	s.RowsSeen += other.RowsSeen
	s.CellsSeen += other.CellsSeen
	s.RowsReturned += other.RowsReturned
	s.CellsReturned += other.CellsReturned
}

// Batch is one step of a scan. It holds whole rows, or a part of one row, or nothing at all, and is
// then a heartbeat.
type Batch struct {
	// Chunks is a ReadRowsResponse in wire form that has only chunks.
	Chunks []byte
	// Open says that a row has begun, in this batch or an earlier one, and has not ended.
	Open bool
	// Reset says that the open row was cut off, and will be read again. It comes alone.
	Reset bool
	// Scanned is the last row that the scan has finished with, if there is one since the last batch.
	// Skipped says that none of it was returned.
	Scanned []byte
	Skipped bool
	// Stats counts the work since the last batch.
	Stats Stats
	// Fresh is a time before which a scan server saw every acknowledged write. Owners leave it zero.
	Fresh time.Time

	// Last marks a server's final batch. It has served what the request wanted of Served, unless it
	// reached the limit first.
	Last   bool
	Served partition.Range
}

// Sink receives a scan's batches. A batch and its slices are valid only until Send returns, and the
// scan waits for as long as Send does.
type Sink interface {
	Send(*Batch) error
}

// SinkFunc makes a function a Sink.
type SinkFunc func(*Batch) error

// Send calls the function.
func (f SinkFunc) Send(batch *Batch) error { return f(batch) }
