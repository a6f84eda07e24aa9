package client

import (
	"context"
	"errors"
	"iter"
	"time"

	"cloud.google.com/go/bigtable/apiv2/bigtablepb"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/query/partitionscan"
	"github.com/spillway-db/spillway/internal/query/tablescan"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

// Consistency says which writes a scan must see.
type Consistency int

const (
	// Immediate reads from the owners, and sees every write acknowledged before the scan began.
	Immediate Consistency = iota
	// Eventual reads from scan servers, and so costs the owners nothing. It sees a flush within five
	// seconds, and any write within the journal's maximum age. With no scan server alive it reads from
	// the owners.
	Eventual
)

// Range is the rows from Start up to, but not including, End. An empty End is the end of the table.
type Range struct{ Start, End string }

// Prefix returns the range of the rows whose keys start with prefix.
func Prefix(prefix string) Range {
	rows := partition.Prefix(0, prefix)
	return Range{Start: rows.Start, End: rows.End}
}

// Query says what a scan reads. The zero value is the whole table.
type Query struct {
	// Keys and Ranges may overlap and come in any order. With neither, every row is read.
	Keys   []string
	Ranges []Range
	// Reversed takes rows from last to first. The cells of a row keep their order.
	Reversed bool
	// Limit is the most rows to return, or zero.
	Limit  int64
	Filter *bigtablepb.RowFilter

	Consistency Consistency
	// Group picks the scan servers that were started with that --scan-group.
	Group string

	// ChunkBytes lowers the size of responses, and so of parts, from the servers' 2 MiB.
	ChunkBytes int
	// Heartbeat is called whenever the scan has news but nothing to return. If it returns false, the
	// scan ends without an error.
	Heartbeat func(Progress) bool
}

// Progress is how far a scan has come.
type Progress struct {
	// Cursor is the last row that the scan has finished with, whether or not it was returned. It is
	// empty until there is one.
	Cursor string
	// RowsSeen and CellsSeen count what the servers have read, including what the filter rejected.
	RowsSeen, CellsSeen int64
	// FreshAsOf is a time before which an eventual scan has seen every acknowledged write.
	FreshAsOf time.Time
}

// Cell is one version of one column.
type Cell struct {
	Family, Qualifier string
	// Timestamp is in microseconds.
	Timestamp int64
	Value     []byte
	// Label is set by a filter.
	Label string
}

// Row is a row at one instant. Its cells are grouped by family, with qualifiers ascending and
// timestamps descending.
type Row struct {
	Key   string
	Cells []Cell
}

// Part is the next cells of a row. The parts of a row are from one instant.
type Part struct {
	Row
	// Split says that the last cell's value goes on in the first cell of the next part.
	Split bool
	// Last says that the row is complete.
	Last bool
	// Reset says that a failure cut the row off, so its earlier parts must be discarded. The row is read
	// again, unless it has been deleted since. A reset has no cells.
	Reset bool
}

// Scanner runs a query. It returns each row once and in order, across splits, joins, moves and
// failovers. It is for one goroutine, and each iteration starts from the beginning.
type Scanner struct {
	table    *Table
	query    Query
	progress Progress
}

// Scan returns a scanner for query. Nothing is read until it is iterated.
func (t *Table) Scan(query Query) *Scanner { return &Scanner{table: t, query: query} }

// Progress returns how far the latest iteration has come.
func (s *Scanner) Progress() Progress { return s.progress }

// Rows yields whole rows, each of which must fit in memory. An error is the last thing yielded.
func (s *Scanner) Rows(ctx context.Context) iter.Seq2[Row, error] {
	return func(yield func(Row, error) bool) {
		var rows assembler
		s.run(ctx, func(part Part) (given, more bool) {
			row, whole := rows.add(part)
			return whole, !whole || yield(row, nil)
		}, func(err error) { yield(Row{}, err) })
	}
}

// Parts yields rows in parts of bounded size. An error is the last thing yielded.
func (s *Scanner) Parts(ctx context.Context) iter.Seq2[Part, error] {
	return func(yield func(Part, error) bool) {
		s.run(ctx, func(part Part) (given, more bool) { return true, yield(part, nil) }, func(err error) { yield(Part{}, err) })
	}
}

var errStopped = errors.New("the program stopped the scan")

// run passes each part to take, which says whether the program got anything from it and wants more.
func (s *Scanner) run(ctx context.Context, take func(Part) (given, more bool), fail func(error)) {
	s.progress = Progress{}
	request, err := s.request()
	if err != nil {
		fail(err)
		return
	}
	var parts decoder
	routed := tablescan.Scan{
		Federation: federation{s.table}, Table: s.table.name, Request: request, Dispatch: s.table.client.options.Dispatcher.dispatch,
		Consistency: partitionscan.Consistency{Eventual: s.query.Consistency == Eventual, Group: s.query.Group},
		Sink:        partitionscan.SinkFunc(func(batch *partitionscan.Batch) error { return s.receive(&parts, batch, take) }),
	}
	if err := routed.Run(ctx); err != nil && !errors.Is(err, errStopped) {
		fail(err)
	}
}

func (s *Scanner) receive(decoder *decoder, batch *partitionscan.Batch, take func(Part) (given, more bool)) error {
	parts, err := decoder.decode(batch)
	if err != nil {
		return err
	}
	s.progress.RowsSeen += batch.Stats.RowsSeen
	s.progress.CellsSeen += batch.Stats.CellsSeen
	s.progress.FreshAsOf = partitionscan.Stalest(s.progress.FreshAsOf, batch.Fresh)
	silent := true
	for _, part := range parts {
		if part.Last {
			s.progress.Cursor = part.Key
		}
		given, more := take(part)
		if silent = silent && !given; !more {
			return errStopped
		}
	}
	if len(batch.Scanned) > 0 {
		s.progress.Cursor = string(batch.Scanned)
	}
	if silent && s.query.Heartbeat != nil && !s.query.Heartbeat(s.progress) {
		return errStopped
	}
	return nil
}

func (s *Scanner) request() (partitionscan.Request, error) {
	query, known := s.query, s.table.latestAnswer()
	if query.Limit < 0 || query.ChunkBytes < 0 || (query.Consistency != Immediate && query.Consistency != Eventual) {
		return partitionscan.Request{}, status.Error(codes.InvalidArgument, "a query has a negative Limit or ChunkBytes, or an unknown Consistency")
	}
	set := &bigtablepb.RowSet{}
	for _, key := range query.Keys {
		set.RowKeys = append(set.RowKeys, []byte(key))
	}
	for _, rows := range query.Ranges {
		set.RowRanges = append(set.RowRanges, &bigtablepb.RowRange{
			StartKey: &bigtablepb.RowRange_StartKeyClosed{StartKeyClosed: []byte(rows.Start)},
			EndKey:   &bigtablepb.RowRange_EndKeyOpen{EndKeyOpen: []byte(rows.End)},
		})
	}
	rows, err := partitionscan.ParseRows(s.table.id, set)
	revision := known.GetSchema()
	if query.Consistency == Eventual {
		revision = known.GetRevision()
	}
	return partitionscan.Request{
		ID: partitionscan.NewID(), Table: s.table.id, Revision: metadata.Revision(revision), Rows: rows, Reversed: query.Reversed,
		Limit: query.Limit, Spec: query.Filter, Heartbeat: s.table.client.options.IdleTimeout / 2, ChunkBytes: query.ChunkBytes,
	}, err
}
