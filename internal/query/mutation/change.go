package mutation

import (
	"encoding/binary"
	"math"

	"cloud.google.com/go/bigtable/apiv2/bigtablepb"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/metadata"
)

// serverTime is the timestamp that asks for the server's clock.
const serverTime = -1

const int64Size = 8

type operation uint8

const (
	nothing operation = iota
	setCell
	accumulate
	deleteColumn
	deleteFamily
	deleteRow
)

// change is a mutation that has been checked against a schema.
type change struct {
	operation operation
	family    *metadata.Family
	qualifier []byte
	value     []byte
	input     int64
	// timestamp is that of a cell, or the newest that a delete covers.
	timestamp int64
	oldest    int64
}

func (c *change) parse(table *metadata.Table, m *bigtablepb.Mutation) (err error) {
	*c = change{}
	origin := m.GetTimestampOrigin()
	switch m := m.GetMutation().(type) {
	case *bigtablepb.Mutation_SetCell_:
		return c.parseSet(table, m.SetCell, origin)
	case *bigtablepb.Mutation_AddToCell_:
		return c.parseAccumulate(table, m.AddToCell, origin)
	case *bigtablepb.Mutation_MergeToCell_:
		if err = c.parseAccumulate(table, m.MergeToCell, origin); err == nil && m.MergeToCell.GetInput().GetKind() == nil {
			c.operation = nothing
		}
		return err
	case *bigtablepb.Mutation_DeleteFromColumn_:
		return c.parseDeleteColumn(table, m.DeleteFromColumn, origin)
	case *bigtablepb.Mutation_DeleteFromFamily_:
		c.operation = deleteFamily
		c.family, err = findColumn(table, m.DeleteFromFamily.GetFamilyName(), nil)
		return err
	case *bigtablepb.Mutation_DeleteFromRow_:
		c.operation = deleteRow
		return nil
	default:
		return invalid("it is empty, or of a kind that this server does not know")
	}
}

func (c *change) parseSet(table *metadata.Table, set *bigtablepb.Mutation_SetCell, origin bigtablepb.Mutation_TimestampOrigin) (err error) {
	c.operation, c.qualifier, c.value, c.timestamp = setCell, set.GetColumnQualifier(), set.GetValue(), set.GetTimestampMicros()
	if c.family, err = findRawColumn(table, set.GetFamilyName(), c.qualifier); err != nil || c.timestamp == serverTime {
		return err
	}
	c.timestamp, err = align(table, c.timestamp, origin)
	return err
}

// accumulation is AddToCell or MergeToCell. For sum, min and max, an input and a state are alike.
type accumulation interface {
	GetFamilyName() string
	GetColumnQualifier() *bigtablepb.Value
	GetTimestamp() *bigtablepb.Value
	GetInput() *bigtablepb.Value
}

func (c *change) parseAccumulate(table *metadata.Table, m accumulation, origin bigtablepb.Mutation_TimestampOrigin) (err error) {
	qualifier, ok := m.GetColumnQualifier().GetKind().(*bigtablepb.Value_RawValue)
	if !ok {
		return invalid("the column qualifier must be a raw_value")
	}
	timestamp, ok := m.GetTimestamp().GetKind().(*bigtablepb.Value_RawTimestampMicros)
	if !ok {
		return invalid("the timestamp must be a raw_timestamp_micros")
	}
	c.operation, c.qualifier = accumulate, qualifier.RawValue
	if c.family, err = findColumn(table, m.GetFamilyName(), c.qualifier); err != nil {
		return err
	}
	if len(c.family.ValueType) == 0 {
		return invalid("column family %q is not an aggregate, so it takes SetCell instead", c.family.Name)
	}
	if c.timestamp, err = align(table, timestamp.RawTimestampMicros, origin); err != nil {
		return err
	}
	if _, merging := m.(*bigtablepb.Mutation_MergeToCell); merging && m.GetInput().GetKind() == nil {
		return nil
	}
	c.input, err = integer(m.GetInput())
	return err
}

func integer(value *bigtablepb.Value) (int64, error) {
	switch kind := value.GetKind().(type) {
	case *bigtablepb.Value_IntValue:
		return kind.IntValue, nil
	case *bigtablepb.Value_RawValue:
		if len(kind.RawValue) == int64Size {
			return int64(binary.BigEndian.Uint64(kind.RawValue)), nil
		}
	}
	return 0, invalid("the input must be an int_value, or a raw_value of %d big-endian bytes", int64Size)
}

func (c *change) parseDeleteColumn(table *metadata.Table, m *bigtablepb.Mutation_DeleteFromColumn, origin bigtablepb.Mutation_TimestampOrigin) (err error) {
	c.operation, c.qualifier, c.timestamp = deleteColumn, m.GetColumnQualifier(), math.MaxInt64
	if c.family, err = findColumn(table, m.GetFamilyName(), c.qualifier); err != nil {
		return err
	}
	if c.oldest, err = align(table, m.GetTimeRange().GetStartTimestampMicros(), origin); err != nil {
		return err
	}
	end := m.GetTimeRange().GetEndTimestampMicros()
	if end == 0 {
		return nil
	}
	if end, err = align(table, end, origin); err != nil {
		return err
	}
	if end <= c.oldest {
		return invalid("the time range [%d, %d) is empty or inverted", c.oldest, end)
	}
	c.timestamp = end - 1
	return nil
}

// encode adds any change but an accumulation, which has no meaning without the row.
func (c *change) encode(builder *cell.RowBuilder, table *metadata.Table) {
	switch c.operation {
	case setCell:
		switch {
		case c.timestamp != serverTime:
			builder.Set(c.family.ID, c.qualifier, c.timestamp, c.value)
		case table.Micros:
			builder.SetNow(c.family.ID, c.qualifier, cell.StampMicros, c.value)
		default:
			builder.SetNow(c.family.ID, c.qualifier, cell.StampMillis, c.value)
		}
	case deleteColumn:
		builder.DeleteColumn(c.family.ID, c.qualifier, c.oldest, c.timestamp)
	case deleteFamily:
		builder.DeleteFamily(c.family.ID)
	case deleteRow:
		builder.DeleteRow()
	case accumulate:
		panic("an aggregate mutation was taken for a plain one")
	}
}

func findColumn(table *metadata.Table, familyName string, qualifier []byte) (*metadata.Family, error) {
	if len(qualifier) > cell.MaxQualifierSize {
		return nil, invalid("the column qualifier has %d bytes; the limit is %d", len(qualifier), cell.MaxQualifierSize)
	}
	if familyName == "" {
		return nil, invalid("the column family name is empty")
	}
	family := table.FamilyNamed(familyName)
	if family == nil {
		return nil, status.Errorf(codes.NotFound, "table %s has no column family %.80q", table.Name, familyName)
	}
	return family, nil
}

// findRawColumn is findColumn for writes that could put anything in a cell.
func findRawColumn(table *metadata.Table, familyName string, qualifier []byte) (*metadata.Family, error) {
	family, err := findColumn(table, familyName, qualifier)
	if err == nil && len(family.ValueType) > 0 {
		return nil, invalid("column family %q is an aggregate, so it takes only AddToCell, MergeToCell and deletes", familyName)
	}
	return family, err
}

// align holds a timestamp to the table's granularity.
func align(table *metadata.Table, timestamp int64, origin bigtablepb.Mutation_TimestampOrigin) (int64, error) {
	aligned := truncate(table, timestamp)
	switch {
	case timestamp < 0:
		return 0, invalid("timestamp %d is negative; only SetCell takes -1, for the server's time", timestamp)
	case aligned != timestamp && origin != bigtablepb.Mutation_CLIENT_AUTO_GENERATED:
		return 0, invalid("timestamp %d is not a multiple of 1000, as the table's millisecond granularity requires", timestamp)
	default:
		return aligned, nil
	}
}

func truncate(table *metadata.Table, micros int64) int64 {
	if table.Micros {
		return micros
	}
	return micros - micros%1000
}

func invalid(format string, args ...any) error {
	return status.Errorf(codes.InvalidArgument, format, args...)
}

// within says which item of a request an error is about.
func within(noun string, index int, err error) error {
	cause := status.Convert(err)
	return status.Errorf(cause.Code(), "%s %d: %s", noun, index, cause.Message())
}
