package faults

import (
	"context"
	"errors"
	"io"
	"slices"
	"strings"

	"cloud.google.com/go/bigtable/apiv2/bigtablepb"

	"github.com/spillway-db/spillway/internal/tools/launch"
)

type cell struct {
	family, column string
	micros         int64
	value          string
}

// row has its cells in the order in which they were read.
type row struct {
	key   string
	cells []cell
}

func (r row) latest(column string) string {
	if at := slices.IndexFunc(r.cells, func(c cell) bool { return c.column == column }); at >= 0 {
		return r.cells[at].value
	}
	return ""
}

func compareKey(r row, key string) int { return strings.Compare(r.key, key) }

// read returns the rows that were complete when the call ended.
func (c *cluster) read(ctx context.Context, node *launch.Node, request *bigtablepb.ReadRowsRequest) (rows []row, err error) {
	stream, err := c.through(node).ReadRows(ctx, request)
	var (
		open    row
		current cell
		value   []byte
	)
	for err == nil {
		var response *bigtablepb.ReadRowsResponse
		response, err = stream.Recv()
		for _, chunk := range response.GetChunks() {
			if len(chunk.GetRowKey()) > 0 {
				open, value = row{key: string(chunk.GetRowKey())}, value[:0]
			}
			if chunk.GetFamilyName() != nil {
				current.family = chunk.GetFamilyName().GetValue()
			}
			if chunk.GetQualifier() != nil {
				current.column = string(chunk.GetQualifier().GetValue())
			}
			if len(value) == 0 {
				current.micros = chunk.GetTimestampMicros()
			}
			if value = append(value, chunk.GetValue()...); chunk.GetValueSize() == 0 {
				current.value, value = string(value), value[:0]
				open.cells = append(open.cells, current)
			}
			if chunk.GetCommitRow() {
				rows = append(rows, open)
			}
		}
	}
	if errors.Is(err, io.EOF) {
		return rows, nil
	}
	return rows, err
}

func onlyFamilies(families ...string) *bigtablepb.RowFilter {
	return &bigtablepb.RowFilter{Filter: &bigtablepb.RowFilter_FamilyNameRegexFilter{FamilyNameRegexFilter: strings.Join(families, "|")}}
}

func set(family, column string, value []byte) *bigtablepb.Mutation {
	return setAt(family, column, 0, value)
}

func setAt(family, column string, micros int64, value []byte) *bigtablepb.Mutation {
	return &bigtablepb.Mutation{Mutation: &bigtablepb.Mutation_SetCell_{
		SetCell: &bigtablepb.Mutation_SetCell{FamilyName: family, ColumnQualifier: []byte(column), TimestampMicros: micros, Value: value},
	}}
}

func deleteRow() *bigtablepb.Mutation {
	return &bigtablepb.Mutation{Mutation: &bigtablepb.Mutation_DeleteFromRow_{DeleteFromRow: &bigtablepb.Mutation_DeleteFromRow{}}}
}

func deleteFamily(family string) *bigtablepb.Mutation {
	return &bigtablepb.Mutation{Mutation: &bigtablepb.Mutation_DeleteFromFamily_{DeleteFromFamily: &bigtablepb.Mutation_DeleteFromFamily{FamilyName: family}}}
}

func deleteColumn(family, column string) *bigtablepb.Mutation {
	return &bigtablepb.Mutation{Mutation: &bigtablepb.Mutation_DeleteFromColumn_{
		DeleteFromColumn: &bigtablepb.Mutation_DeleteFromColumn{FamilyName: family, ColumnQualifier: []byte(column)},
	}}
}

func deleteTimes(family, column string, fromMicros, untilMicros int64) *bigtablepb.Mutation {
	mutation := deleteColumn(family, column)
	mutation.GetDeleteFromColumn().TimeRange = &bigtablepb.TimestampRange{StartTimestampMicros: fromMicros, EndTimestampMicros: untilMicros}
	return mutation
}
