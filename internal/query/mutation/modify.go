package mutation

import (
	"bytes"
	"encoding/binary"
	"maps"
	"math"
	"slices"

	"cloud.google.com/go/bigtable/apiv2/bigtablepb"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/spillway-db/spillway/internal/base/grant"
	"github.com/spillway-db/spillway/metadata"
)

// valueCopies is the most copies of a changed value that there are at once. It is in the batch and in the result,
// and both of those are in the log entry and in the log's buffer. Then the journal keeps each.
const valueCopies = 8

var errResultTooLarge = invalid("the cells that one ReadModifyWriteRow changes are limited to %d MiB in all", MaxRowBytes>>21)

func ruleFamily(table *metadata.Table, rule *bigtablepb.ReadModifyWriteRule) (*metadata.Family, error) {
	if rule.GetRule() == nil {
		return nil, invalid("it neither appends nor increments")
	}
	return findRawColumn(table, rule.GetFamilyName(), rule.GetColumnQualifier())
}

func (e *evaluation) readModifyWrite(request *bigtablepb.ReadModifyWriteRowRequest) (proto.Message, error) {
	changed, size := make(map[column]*bigtablepb.Cell), 0
	for i, rule := range request.GetRules() {
		family, err := ruleFamily(e.table, rule)
		if err != nil {
			return nil, within("rule", i, err)
		}
		at := column{family.ID, string(rule.GetColumnQualifier())}
		latest, exists := changed[at]
		if exists {
			size -= len(latest.Value)
		} else if latest, exists, err = e.nextVersion(at); err != nil {
			return nil, err
		}
		if latest.Value, err = modify(latest.Value, exists, rule); err != nil {
			return nil, within("rule", i, err)
		}
		// Rules are small but the cells that they name need not be, so stop before copying more.
		if size += len(latest.Value); size > MaxRowBytes/2 {
			return nil, errResultTooLarge
		}
		changed[at] = latest
	}
	return &bigtablepb.ReadModifyWriteRowResponse{Row: e.write(changed)}, nil
}

// nextVersion returns a copy of the column's newest cell, with a timestamp that keeps it the newest.
func (e *evaluation) nextVersion(at column) (next *bigtablepb.Cell, exists bool, err error) {
	next = &bigtablepb.Cell{TimestampMicros: truncate(e.table, e.now.UnixMicro())}
	entry, err := e.stored(at.family, []byte(at.qualifier), math.MaxInt64)
	if entry == nil {
		return next, false, err
	}
	if e.copied += len(entry.Value); e.copied > grant.LargeBytes {
		if err := grant.From(e.ctx).Hold(grant.Copies, valueCopies*e.copied); err != nil {
			return nil, false, err
		}
	}
	next.TimestampMicros, next.Value = max(next.TimestampMicros, entry.Timestamp), bytes.Clone(entry.Value)
	return next, true, nil
}

func modify(value []byte, exists bool, rule *bigtablepb.ReadModifyWriteRule) ([]byte, error) {
	increment, ok := rule.GetRule().(*bigtablepb.ReadModifyWriteRule_IncrementAmount)
	if !ok {
		return append(value, rule.GetAppendValue()...), nil
	}
	sum := uint64(increment.IncrementAmount)
	if exists {
		if len(value) != int64Size {
			return nil, status.Errorf(codes.FailedPrecondition, "cannot increment %s:%.80q, which holds %d bytes and not a 64-bit integer",
				rule.GetFamilyName(), rule.GetColumnQualifier(), len(value))
		}
		sum += binary.BigEndian.Uint64(value)
	}
	return binary.BigEndian.AppendUint64(value[:0], sum), nil
}

// write adds the changed cells to the batch, and returns them in the order in which a read would.
func (e *evaluation) write(changed map[column]*bigtablepb.Cell) *bigtablepb.Row {
	row := &bigtablepb.Row{Key: []byte(e.row)}
	var family *bigtablepb.Family
	for _, at := range slices.SortedFunc(maps.Keys(changed), compareColumns) {
		if name := e.table.Family(at.family).Name; family.GetName() != name {
			family = &bigtablepb.Family{Name: name}
			row.Families = append(row.Families, family)
		}
		latest, qualifier := changed[at], []byte(at.qualifier)
		family.Columns = append(family.Columns, &bigtablepb.Column{Qualifier: qualifier, Cells: []*bigtablepb.Cell{latest}})
		e.builder.Set(at.family, qualifier, latest.TimestampMicros, latest.Value)
		e.changes++
	}
	return row
}
