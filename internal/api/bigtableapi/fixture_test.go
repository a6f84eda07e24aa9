package bigtableapi_test

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"cloud.google.com/go/bigtable"
	"cloud.google.com/go/bigtable/admin/apiv2/adminpb"
	pb "cloud.google.com/go/bigtable/apiv2/bigtablepb"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/fieldmaskpb"

	"github.com/spillway-db/spillway/internal/testing/nodetest"
	"github.com/spillway-db/spillway/internal/testing/readtest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

const instance = "projects/" + nodetest.Project + "/instances/" + nodetest.Instance

// endpoint is one server, through Google's clients and through the stubs under them.
type endpoint struct {
	conn      *grpc.ClientConn
	client    *bigtable.Client
	admin     *bigtable.AdminClient
	data      pb.BigtableClient
	tables    adminpb.BigtableTableAdminClient
	instances adminpb.BigtableInstanceAdminClient
}

func connect(t *testing.T, address string) *endpoint {
	e := &endpoint{conn: nodetest.Dial(t, address)}
	e.client, e.admin = nodetest.Clients(t, address)
	e.data, e.tables, e.instances = pb.NewBigtableClient(e.conn), adminpb.NewBigtableTableAdminClient(e.conn), adminpb.NewBigtableInstanceAdminClient(e.conn)
	return e
}

func startNode(t *testing.T) (*nodetest.Federation, *endpoint) {
	t.Parallel()
	federation := nodetest.Start(t, 1)
	return federation, connect(t, federation.Nodes[0].ListenAddress())
}

// table is a table as one endpoint serves it.
type table struct {
	*endpoint
	t        *testing.T
	id, name string
}

var lastTable atomic.Int64

// newTable makes a table with the raw families f and g, and the aggregates sum, min and max.
func (e *endpoint) newTable(t *testing.T, configure ...func(*adminpb.CreateTableRequest)) *table {
	t.Helper()
	request := &adminpb.CreateTableRequest{Parent: instance, TableId: fmt.Sprint("t", lastTable.Add(1)), Table: &adminpb.Table{
		ColumnFamilies: map[string]*adminpb.ColumnFamily{
			"f": {}, "g": {},
			"sum": aggregate(&adminpb.Type_Aggregate{Aggregator: &adminpb.Type_Aggregate_Sum_{Sum: &adminpb.Type_Aggregate_Sum{}}}),
			"min": aggregate(&adminpb.Type_Aggregate{Aggregator: &adminpb.Type_Aggregate_Min_{Min: &adminpb.Type_Aggregate_Min{}}}),
			"max": aggregate(&adminpb.Type_Aggregate{Aggregator: &adminpb.Type_Aggregate_Max_{Max: &adminpb.Type_Aggregate_Max{}}}),
		},
	}}
	for _, change := range configure {
		change(request)
	}
	_, err := e.tables.CreateTable(t.Context(), request)
	testutil.Must(t, err)
	return e.open(t, request.GetTableId())
}

func (e *endpoint) open(t *testing.T, id string) *table {
	return &table{endpoint: e, t: t, id: id, name: nodetest.TableName(id)}
}

func aggregate(kind *adminpb.Type_Aggregate) *adminpb.ColumnFamily {
	kind.InputType = &adminpb.Type{Kind: &adminpb.Type_Int64Type{Int64Type: &adminpb.Type_Int64{}}}
	return &adminpb.ColumnFamily{ValueType: &adminpb.Type{Kind: &adminpb.Type_AggregateType{AggregateType: kind}}}
}

func splitAt(rows ...string) func(*adminpb.CreateTableRequest) {
	return func(request *adminpb.CreateTableRequest) {
		for _, row := range rows {
			request.InitialSplits = append(request.InitialSplits, &adminpb.CreateTableRequest_Split{Key: []byte(row)})
		}
	}
}

func micros(request *adminpb.CreateTableRequest) { request.Table.Granularity = adminpb.Table_MICROS }

func (tb *table) record(federation *nodetest.Federation) *metadata.Table {
	return federation.State().TableNamed(tb.name)
}

func (tb *table) mutate(row string, mutations ...*pb.Mutation) error {
	_, err := tb.data.MutateRow(tb.t.Context(), &pb.MutateRowRequest{TableName: tb.name, RowKey: []byte(row), Mutations: mutations})
	return err
}

func (tb *table) put(row string, mutations ...*pb.Mutation) {
	tb.t.Helper()
	testutil.Must(tb.t, tb.mutate(row, mutations...))
}

// mutateRows returns the code of each entry.
func (tb *table) mutateRows(entries ...*pb.MutateRowsRequest_Entry) ([]codes.Code, error) {
	stream, err := tb.data.MutateRows(tb.t.Context(), &pb.MutateRowsRequest{TableName: tb.name, Entries: entries})
	responses, err := drain(stream, err)
	outcomes, answered := make([]codes.Code, len(entries)), 0
	for _, response := range responses {
		for _, entry := range response.GetEntries() {
			if entry.GetStatus() != nil {
				outcomes[entry.GetIndex()] = codes.Code(entry.GetStatus().GetCode())
				answered++
			}
		}
	}
	if err == nil && answered != len(entries) {
		err = fmt.Errorf("%d of %d entries have a status", answered, len(entries))
	}
	return outcomes, err
}

func entry(row string, mutations ...*pb.Mutation) *pb.MutateRowsRequest_Entry {
	return &pb.MutateRowsRequest_Entry{RowKey: []byte(row), Mutations: mutations}
}

func (tb *table) modify(row string, rules ...*pb.ReadModifyWriteRule) (*pb.Row, error) {
	response, err := tb.data.ReadModifyWriteRow(tb.t.Context(), &pb.ReadModifyWriteRowRequest{TableName: tb.name, RowKey: []byte(row), Rules: rules})
	return response.GetRow(), err
}

func (tb *table) checkAndMutate(row string, predicate *pb.RowFilter, ifTrue, ifFalse []*pb.Mutation) (bool, error) {
	response, err := tb.data.CheckAndMutateRow(tb.t.Context(), &pb.CheckAndMutateRowRequest{
		TableName: tb.name, RowKey: []byte(row), PredicateFilter: predicate, TrueMutations: ifTrue, FalseMutations: ifFalse,
	})
	return response.GetPredicateMatched(), err
}

func drain[R any](stream grpc.ServerStreamingClient[R], err error) (responses []*R, _ error) {
	for err == nil {
		var response *R
		if response, err = stream.Recv(); err == nil {
			responses = append(responses, response)
		}
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return responses, err
}

func (tb *table) read(request *pb.ReadRowsRequest) ([]readtest.Cell, error) {
	request.TableName = tb.name
	responses, err := drain(tb.data.ReadRows(tb.t.Context(), request))
	reader := readtest.Reader{Reversed: request.GetReversed()}
	for _, response := range responses {
		if err == nil {
			err = reader.Read(response)
		}
	}
	return reader.Cells, err
}

func (tb *table) sample(bounds *pb.RowRange) ([]*pb.SampleRowKeysResponse, error) {
	return drain(tb.data.SampleRowKeys(tb.t.Context(), &pb.SampleRowKeysRequest{TableName: tb.name, RowRange: bounds}))
}

// expect compares what passes a filter with cells written as "row family:qualifier@timestamp=value".
func (tb *table) expect(filter *pb.RowFilter, want ...string) {
	tb.t.Helper()
	cells, err := tb.read(&pb.ReadRowsRequest{Filter: filter})
	testutil.Must(tb.t, err)
	var got []string
	for _, c := range cells {
		got = append(got, fmt.Sprintf("%s %s:%s@%d=%s", c.Row, c.Family, c.Qualifier, c.Timestamp, c.Value))
	}
	if !slices.Equal(got, want) {
		tb.t.Errorf("the table has %.100q, want %.100q", got, want)
	}
}

func expectCode(t *testing.T, err error, want codes.Code, mention string) {
	t.Helper()
	if status.Code(err) != want || !strings.Contains(status.Convert(err).Message(), mention) {
		t.Errorf("got %v, want %v that mentions %q", err, want, mention)
	}
}

// errOf drops a call's response.
func errOf[R any](_ R, err error) error { return err }

func set(family, qualifier string, timestamp int64, value string) *pb.Mutation {
	return &pb.Mutation{Mutation: &pb.Mutation_SetCell_{SetCell: &pb.Mutation_SetCell{
		FamilyName: family, ColumnQualifier: []byte(qualifier), TimestampMicros: timestamp, Value: []byte(value),
	}}}
}

func raw(text string) *pb.Value { return &pb.Value{Kind: &pb.Value_RawValue{RawValue: []byte(text)}} }

func at(timestamp int64) *pb.Value {
	return &pb.Value{Kind: &pb.Value_RawTimestampMicros{RawTimestampMicros: timestamp}}
}

func add(family, qualifier string, timestamp, input int64) *pb.Mutation {
	return &pb.Mutation{Mutation: &pb.Mutation_AddToCell_{AddToCell: &pb.Mutation_AddToCell{
		FamilyName: family, ColumnQualifier: raw(qualifier), Timestamp: at(timestamp), Input: &pb.Value{Kind: &pb.Value_IntValue{IntValue: input}},
	}}}
}

func merge(family, qualifier string, timestamp int64, state *pb.Value) *pb.Mutation {
	return &pb.Mutation{Mutation: &pb.Mutation_MergeToCell_{MergeToCell: &pb.Mutation_MergeToCell{
		FamilyName: family, ColumnQualifier: raw(qualifier), Timestamp: at(timestamp), Input: state,
	}}}
}

func deleteCells(family, qualifier string, start, end int64) *pb.Mutation {
	return &pb.Mutation{Mutation: &pb.Mutation_DeleteFromColumn_{DeleteFromColumn: &pb.Mutation_DeleteFromColumn{
		FamilyName: family, ColumnQualifier: []byte(qualifier), TimeRange: &pb.TimestampRange{StartTimestampMicros: start, EndTimestampMicros: end},
	}}}
}

func deleteFamily(family string) *pb.Mutation {
	return &pb.Mutation{Mutation: &pb.Mutation_DeleteFromFamily_{DeleteFromFamily: &pb.Mutation_DeleteFromFamily{FamilyName: family}}}
}

func deleteRow() *pb.Mutation {
	return &pb.Mutation{Mutation: &pb.Mutation_DeleteFromRow_{DeleteFromRow: &pb.Mutation_DeleteFromRow{}}}
}

func appendTo(family, qualifier, suffix string) *pb.ReadModifyWriteRule {
	return &pb.ReadModifyWriteRule{FamilyName: family, ColumnQualifier: []byte(qualifier), Rule: &pb.ReadModifyWriteRule_AppendValue{AppendValue: []byte(suffix)}}
}

func increment(family, qualifier string, amount int64) *pb.ReadModifyWriteRule {
	return &pb.ReadModifyWriteRule{FamilyName: family, ColumnQualifier: []byte(qualifier), Rule: &pb.ReadModifyWriteRule_IncrementAmount{IncrementAmount: amount}}
}

func bigEndian(n int64) string { return string(binary.BigEndian.AppendUint64(nil, uint64(n))) }

func closedRange(start, end string) *pb.RowRange {
	return &pb.RowRange{
		StartKey: &pb.RowRange_StartKeyClosed{StartKeyClosed: []byte(start)}, EndKey: &pb.RowRange_EndKeyClosed{EndKeyClosed: []byte(end)},
	}
}

func valueRange(low, high string) *pb.RowFilter {
	return &pb.RowFilter{Filter: &pb.RowFilter_ValueRangeFilter{ValueRangeFilter: &pb.ValueRange{
		StartValue: &pb.ValueRange_StartValueClosed{StartValueClosed: []byte(low)}, EndValue: &pb.ValueRange_EndValueClosed{EndValueClosed: []byte(high)},
	}}}
}

func (tb *table) dropPrefix(prefix string) error {
	return errOf(tb.tables.DropRowRange(tb.t.Context(), &adminpb.DropRowRangeRequest{
		Name: tb.name, Target: &adminpb.DropRowRangeRequest_RowKeyPrefix{RowKeyPrefix: []byte(prefix)},
	}))
}

type modification = adminpb.ModifyColumnFamiliesRequest_Modification

func (tb *table) modifyFamilies(modifications ...*modification) (*adminpb.Table, error) {
	return tb.tables.ModifyColumnFamilies(tb.t.Context(), &adminpb.ModifyColumnFamiliesRequest{Name: tb.name, Modifications: modifications})
}

func createFamily(name string, family *adminpb.ColumnFamily) *modification {
	return &modification{Id: name, Mod: &adminpb.ModifyColumnFamiliesRequest_Modification_Create{Create: family}}
}

func updateFamily(name string, family *adminpb.ColumnFamily, paths ...string) *modification {
	return &modification{Id: name, Mod: &adminpb.ModifyColumnFamiliesRequest_Modification_Update{Update: family}, UpdateMask: mask(paths...)}
}

func dropFamily(name string) *modification {
	return &modification{Id: name, Mod: &adminpb.ModifyColumnFamiliesRequest_Modification_Drop{Drop: true}}
}

func mask(paths ...string) *fieldmaskpb.FieldMask { return &fieldmaskpb.FieldMask{Paths: paths} }

func keepVersions(count int32) *adminpb.ColumnFamily {
	return &adminpb.ColumnFamily{GcRule: &adminpb.GcRule{Rule: &adminpb.GcRule_MaxNumVersions{MaxNumVersions: count}}}
}

func compact(t *testing.T, federation *nodetest.Federation, tb *table) {
	t.Helper()
	testutil.Must(t, federation.Nodes[0].Router().Compact(t.Context(), tb.record(federation), func(partition.Range) {}))
}
