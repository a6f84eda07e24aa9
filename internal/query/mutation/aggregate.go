package mutation

import (
	"encoding/binary"
	"fmt"
	"slices"

	"cloud.google.com/go/bigtable/admin/apiv2/adminpb"
	"cloud.google.com/go/bigtable/apiv2/bigtablepb"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/metadata"
)

// apply adds mutations to the batch, turning each accumulation into a plain write of its outcome.
func (e *evaluation) apply(mutations []*bigtablepb.Mutation) error {
	var (
		c       change
		earlier = newOverlay()
	)
	for i, m := range mutations {
		if err := c.parse(e.table, m); err != nil {
			return within("mutation", i, err)
		}
		switch c.operation {
		case nothing:
			continue
		case accumulate:
			if err := e.accumulate(&c, earlier); err != nil {
				return err
			}
		default:
			earlier.noteDelete(&c)
			c.encode(&e.builder, e.table)
		}
		e.changes++
	}
	return nil
}

func (e *evaluation) accumulate(c *change, earlier *overlay) error {
	combine, err := aggregator(c.family)
	if err != nil {
		return err
	}
	at := version{column{c.family.ID, string(c.qualifier)}, c.timestamp}
	state, exists := earlier.totals[at]
	if earlier.deletedSince(at, state.step) {
		exists = false
	} else if !exists {
		if state.value, exists, err = e.storedTotal(c); err != nil {
			return err
		}
	}
	value := c.input
	if exists {
		value = combine(state.value, c.input)
	}
	earlier.totals[at] = total{value: value, step: earlier.next()}
	e.builder.Set(c.family.ID, c.qualifier, c.timestamp, binary.BigEndian.AppendUint64(nil, uint64(value)))
	return nil
}

func (e *evaluation) storedTotal(c *change) (value int64, exists bool, err error) {
	entry, err := e.stored(c.family.ID, c.qualifier, c.timestamp)
	if entry == nil || entry.Timestamp != c.timestamp {
		return 0, false, err
	}
	if len(entry.Value) != int64Size {
		return 0, false, status.Errorf(codes.DataLoss, "aggregate cell %s:%.80q holds %d bytes, not %d", c.family.Name, c.qualifier, len(entry.Value), int64Size)
	}
	return int64(binary.BigEndian.Uint64(entry.Value)), true, nil
}

func aggregator(family *metadata.Family) (func(state, input int64) int64, error) {
	var valueType adminpb.Type
	if err := proto.Unmarshal(family.ValueType, &valueType); err != nil {
		return nil, fmt.Errorf("decode the type of column family %q: %w", family.Name, err)
	}
	switch valueType.GetAggregateType().GetAggregator().(type) {
	case *adminpb.Type_Aggregate_Sum_:
		return func(state, input int64) int64 { return state + input }, nil
	case *adminpb.Type_Aggregate_Min_:
		return func(state, input int64) int64 { return min(state, input) }, nil
	case *adminpb.Type_Aggregate_Max_:
		return func(state, input int64) int64 { return max(state, input) }, nil
	default:
		return nil, status.Errorf(codes.Unimplemented, "the aggregator of column family %q is not supported", family.Name)
	}
}

// overlay is what a request's earlier mutations have done to the row's aggregates. Steps number
// them from one, so that whatever is stored counts as step zero.
type overlay struct {
	steps           int
	totals          map[version]total
	rowDeleted      int
	familiesDeleted map[cell.FamilyID]int
	columnsDeleted  map[column][]deletion
}

type version struct {
	column
	timestamp int64
}

type total struct {
	value int64
	step  int
}

type deletion struct {
	oldest, newest int64
	step           int
}

func newOverlay() *overlay {
	return &overlay{totals: map[version]total{}, familiesDeleted: map[cell.FamilyID]int{}, columnsDeleted: map[column][]deletion{}}
}

func (o *overlay) next() int {
	o.steps++
	return o.steps
}

func (o *overlay) noteDelete(c *change) {
	switch c.operation {
	case deleteRow:
		o.rowDeleted = o.next()
	case deleteFamily:
		o.familiesDeleted[c.family.ID] = o.next()
	case deleteColumn:
		at := column{c.family.ID, string(c.qualifier)}
		o.columnsDeleted[at] = append(o.columnsDeleted[at], deletion{c.oldest, c.timestamp, o.next()})
	}
}

func (o *overlay) deletedSince(at version, step int) bool {
	for _, deleted := range slices.Backward(o.columnsDeleted[at.column]) {
		if deleted.step < step {
			break
		}
		if deleted.oldest <= at.timestamp && at.timestamp <= deleted.newest {
			return true
		}
	}
	return max(o.rowDeleted, o.familiesDeleted[at.family]) > step
}
