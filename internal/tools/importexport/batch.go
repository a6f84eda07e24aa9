package importexport

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strings"
	"time"

	"cloud.google.com/go/bigtable/apiv2/bigtablepb"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/tools/rowfile"
)

const (
	// A batch ends at the first new row beyond the usual size, and inside a row only at the largest.
	usualBatchBytes   = 4 << 20
	largestBatchBytes = 32 << 20
	// cellOverhead makes the limits on bytes hold a batch under the API's limit on mutations too.
	cellOverhead = 700

	writeTimeout = 2 * time.Minute
)

// batch is the cells of consecutive records, gathered by row because entries apply in any order.
type batch struct {
	rows  []*batchRow
	byKey map[string]*batchRow
	// optional holds the cells that need no writing if their column already has their value.
	optional map[columnKey]*batchCell

	bytes               int
	lastRow             string
	firstLine, lastLine int
	sent                bool
}

type columnKey struct{ row, family, qualifier string }

type batchRow struct {
	key   string
	line  int
	cells []*batchCell
	// unsure says that a try at writing the row ended without an answer.
	written, unsure bool
}

type batchCell struct {
	rowfile.Cell
	unchanged bool
}

func (r *batchRow) unchanged() (count int) {
	for _, c := range r.cells {
		if c.unchanged {
			count++
		}
	}
	return count
}

func weight(c rowfile.Cell) int { return 2*len(c.Row) + len(c.Qualifier) + len(c.Value) + cellOverhead }

func (b *batch) isFullFor(c rowfile.Cell) bool {
	grown := b.bytes + weight(c)
	return len(b.rows) > 0 && (grown > largestBatchBytes || (grown > usualBatchBytes && c.Row != b.lastRow))
}

func (b *batch) add(c rowfile.Cell, line int, optional bool) {
	if len(b.rows) == 0 {
		b.byKey, b.optional, b.firstLine = make(map[string]*batchRow), make(map[columnKey]*batchCell), line
	}
	b.bytes, b.lastRow, b.lastLine = b.bytes+weight(c), c.Row, line
	column := columnKey{c.Row, c.Family, c.Qualifier}
	if earlier := b.optional[column]; optional && earlier != nil {
		// Were both kept and only the later one found unchanged, the earlier would win.
		earlier.Cell = c
		return
	}
	row := b.byKey[c.Row]
	if row == nil {
		row = &batchRow{key: c.Row, line: line}
		b.rows, b.byKey[c.Row] = append(b.rows, row), row
	}
	added := &batchCell{Cell: c}
	if row.cells = append(row.cells, added); optional {
		b.optional[column] = added
	}
}

// findUnchanged marks the optional cells that the table has already.
func (b *batch) findUnchanged(ctx context.Context, table *target) error {
	if len(b.optional) == 0 {
		return nil
	}
	request := &bigtablepb.ReadRowsRequest{TableName: table.name, Rows: &bigtablepb.RowSet{}, Filter: newestVersions(1)}
	for _, row := range b.rows {
		request.Rows.RowKeys = append(request.Rows.RowKeys, []byte(row.key))
	}
	return retry(ctx, func() (bool, error) { return false, readRows(ctx, table.conn, request, b) })
}

func (*batch) commit(string) error { return nil }
func (*batch) reset() error        { return nil }

func (b *batch) cell(stored rowfile.Cell) error {
	if c := b.optional[columnKey{stored.Row, stored.Family, stored.Qualifier}]; c != nil {
		c.unchanged = c.Value == stored.Value
	}
	return nil
}

// write sends the rows until each has been written, or one has failed for good.
func (b *batch) write(ctx context.Context, table *target) error {
	return retry(ctx, func() (bool, error) {
		var pending []*batchRow
		request := &bigtablepb.MutateRowsRequest{TableName: table.name}
		for _, row := range b.rows {
			if row.written = row.written || row.unchanged() == len(row.cells); !row.written {
				pending, request.Entries = append(pending, row), append(request.Entries, row.entry(table))
			}
		}
		if len(pending) == 0 {
			return false, nil
		}
		b.sent = true
		err := send(ctx, table, request, pending)
		return slices.ContainsFunc(pending, func(row *batchRow) bool { return row.written }), err
	})
}

// send makes one call. Of several failures, it returns one that is not transient, if there is any.
func send(ctx context.Context, table *target, request *bigtablepb.MutateRowsRequest, rows []*batchRow) error {
	ctx, cancel := context.WithTimeout(ctx, writeTimeout)
	defer cancel()
	answers := make([]error, len(rows))
	for i := range answers {
		answers[i] = errNoAnswer
	}
	stream, err := bigtablepb.NewBigtableClient(table.conn).MutateRows(ctx, request)
	for err == nil {
		var response *bigtablepb.MutateRowsResponse
		response, err = stream.Recv()
		for _, entry := range response.GetEntries() {
			if entry.GetIndex() < 0 || entry.GetIndex() >= int64(len(rows)) {
				return fmt.Errorf("the server answered for entry %d of %d", entry.GetIndex(), len(rows))
			}
			answers[entry.GetIndex()] = status.ErrorProto(entry.GetStatus())
		}
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	for i, row := range rows {
		row.written, row.unsure = answers[i] == nil, row.unsure || isTransient(answers[i]) || status.Code(answers[i]) == codes.Canceled
		if answers[i] != nil && (err == nil || (isTransient(err) && !isTransient(answers[i]))) {
			cause := status.Convert(answers[i])
			err = status.Errorf(cause.Code(), "line %d: row %.80q: %s", row.line, row.key, cause.Message())
		}
	}
	return err
}

var errNoAnswer = status.Error(codes.Unknown, "the server gave no answer")

func (r *batchRow) entry(table *target) *bigtablepb.MutateRowsRequest_Entry {
	entry := &bigtablepb.MutateRowsRequest_Entry{RowKey: []byte(r.key), Mutations: make([]*bigtablepb.Mutation, 0, len(r.cells))}
	for _, c := range r.cells {
		switch {
		case c.unchanged:
		case table.isAggregate(c.Family):
			entry.Mutations = append(entry.Mutations, replaceAggregate(c.Cell, table.micros)...)
		default:
			entry.Mutations = append(entry.Mutations, &bigtablepb.Mutation{Mutation: &bigtablepb.Mutation_SetCell_{SetCell: &bigtablepb.Mutation_SetCell{
				FamilyName: c.Family, ColumnQualifier: []byte(c.Qualifier), TimestampMicros: c.Timestamp, Value: []byte(c.Value),
			}}})
		}
	}
	return entry
}

// replaceAggregate deletes the cell before merging into it, so that a second run adds nothing.
func replaceAggregate(c rowfile.Cell, micros bool) []*bigtablepb.Mutation {
	tick := int64(1000)
	if micros {
		tick = 1
	}
	version := &bigtablepb.TimestampRange{StartTimestampMicros: c.Timestamp}
	if c.Timestamp <= math.MaxInt64-tick {
		version.EndTimestampMicros = c.Timestamp + tick
	}
	return []*bigtablepb.Mutation{
		{Mutation: &bigtablepb.Mutation_DeleteFromColumn_{DeleteFromColumn: &bigtablepb.Mutation_DeleteFromColumn{
			FamilyName: c.Family, ColumnQualifier: []byte(c.Qualifier), TimeRange: version,
		}}},
		{Mutation: &bigtablepb.Mutation_MergeToCell_{MergeToCell: &bigtablepb.Mutation_MergeToCell{
			FamilyName:      c.Family,
			ColumnQualifier: &bigtablepb.Value{Kind: &bigtablepb.Value_RawValue{RawValue: []byte(c.Qualifier)}},
			Timestamp:       &bigtablepb.Value{Kind: &bigtablepb.Value_RawTimestampMicros{RawTimestampMicros: c.Timestamp}},
			Input:           &bigtablepb.Value{Kind: &bigtablepb.Value_RawValue{RawValue: []byte(c.Value)}},
		}}},
	}
}

// describe says which records were written, given that the batch was not, or not all of it.
func (b *batch) describe(writtenThrough int) string {
	before := fmt.Sprintf("every record before line %d", b.firstLine)
	if writtenThrough == b.firstLine {
		before += ", part of the record on that line"
	}
	if !b.sent {
		return before + ", and nothing more"
	}
	var refused, unsure []*batchRow
	for _, row := range b.rows {
		switch {
		case row.written:
		case row.unsure:
			unsure = append(unsure, row)
		default:
			refused = append(refused, row)
		}
	}
	return fmt.Sprintf("%s, and %d of the %d rows on lines %d to %d%s%s. Nothing after those lines was sent",
		before, len(b.rows)-len(refused)-len(unsure), len(b.rows), b.firstLine, b.lastLine,
		listRows("refused", refused), listRows("unanswered, and so either written or untouched", unsure))
}

func listRows(fate string, rows []*batchRow) string {
	const maxListed = 5
	if len(rows) == 0 {
		return ""
	}
	var lines []string
	for _, row := range rows[:min(len(rows), maxListed)] {
		lines = append(lines, fmt.Sprint("line ", row.line))
	}
	if len(rows) > maxListed {
		lines = append(lines, fmt.Sprintf("and %d more", len(rows)-maxListed))
	}
	return fmt.Sprintf("; %s: %s", fate, strings.Join(lines, ", "))
}
