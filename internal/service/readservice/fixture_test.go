package readservice_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"testing"

	"cloud.google.com/go/bigtable"
	pb "cloud.google.com/go/bigtable/apiv2/bigtablepb"
	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"

	"github.com/spillway-db/spillway/internal/node"
	"github.com/spillway-db/spillway/internal/query/partitionscan"
	"github.com/spillway-db/spillway/internal/testing/nodetest"
	st "github.com/spillway-db/spillway/internal/testing/readtest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	meta "github.com/spillway-db/spillway/metadata"
)

// fixture is a table with the families f and g.
type fixture struct {
	*nodetest.Federation
	t     *testing.T
	table *meta.Table
	data  *bigtable.Table
}

func start(t *testing.T, nodes int, configure ...func(*node.Config)) *fixture {
	t.Helper()
	t.Parallel()
	return newTable(t, nodetest.Start(t, nodes, configure...), "t")
}

func newTable(t *testing.T, federation *nodetest.Federation, id string) *fixture {
	t.Helper()
	data, admin := nodetest.Clients(t, federation.Nodes[0].ListenAddress())
	testutil.Must(t, admin.CreateTableFromConf(t.Context(), &bigtable.TableConf{TableID: id, ColumnFamilies: map[string]bigtable.Family{"f": {}, "g": {}}}))
	return &fixture{Federation: federation, t: t, table: federation.State().TableNamed(nodetest.TableName(id)), data: data.Open(id)}
}

// write stores cells, which are grouped by row.
func (f *fixture) write(cells ...st.Cell) {
	f.t.Helper()
	for some := range slices.Chunk(cells, 500) {
		var (
			keys      []string
			mutations []*bigtable.Mutation
		)
		for i, c := range some {
			if i == 0 || c.Row != some[i-1].Row {
				keys, mutations = append(keys, c.Row), append(mutations, bigtable.NewMutation())
			}
			mutations[len(mutations)-1].Set(c.Family, c.Qualifier, bigtable.Timestamp(c.Timestamp), []byte(c.Value))
		}
		failures, err := f.data.ApplyBulk(f.t.Context(), keys, mutations)
		testutil.Must(f.t, errors.Join(append(failures, err)...))
	}
}

func grid(rows, columns int, value string) []st.Cell {
	var cells []st.Cell
	for row := range rows {
		for column := range columns {
			cells = append(cells, st.Cell{Row: key(row), Family: "f", Qualifier: fmt.Sprintf("q%05d", column), Timestamp: 1000, Value: value})
		}
	}
	return cells
}

func key(row int) string { return fmt.Sprintf("row%05d", row) }

func (f *fixture) flush() {
	f.t.Helper()
	testutil.Must(f.t, f.Nodes[0].Router().Flush(f.t.Context(), f.table))
}

func (f *fixture) split(row string) {
	f.t.Helper()
	testutil.Must(f.t, f.Nodes[0].Router().Split(f.t.Context(), f.table, row))
}

// move sends the partition of row to the data service of a node.
func (f *fixture) move(row string, to int) {
	f.t.Helper()
	testutil.Must(f.t, f.Nodes[0].Router().Move(f.t.Context(), f.table, row, f.State().ServiceAt(f.Nodes[to].ID()).ID))
}

// reading is a ReadRows call in progress.
type reading struct {
	st.Reader
	stream pb.Bigtable_ReadRowsClient
}

func inParts(ctx context.Context) context.Context {
	return metadata.AppendToOutgoingContext(ctx, partitionscan.PartialRowsHeader, "true")
}

// open starts a call through a node.
func (f *fixture) open(ctx context.Context, through int, request *pb.ReadRowsRequest) *reading {
	f.t.Helper()
	request.TableName = f.table.Name
	// A fixed window keeps the server from running far ahead of the test.
	conn := nodetest.Dial(f.t, f.Nodes[through].ListenAddress(), grpc.WithStaticStreamWindowSize(64<<10))
	stream, err := pb.NewBigtableClient(conn).ReadRows(ctx, request)
	testutil.Must(f.t, err)
	return &reading{Reader: st.Reader{Reversed: request.GetReversed()}, stream: stream}
}

// next reads one response.
func (r *reading) next() error {
	response, err := r.stream.Recv()
	if err != nil {
		return err
	}
	return r.Read(response)
}

// finish reads to the end.
func (r *reading) finish() error {
	for {
		if err := r.next(); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
	}
}

func (f *fixture) expect(r *reading, want ...st.Cell) {
	f.t.Helper()
	testutil.Must(f.t, r.finish())
	if r.Open() || !slices.Equal(r.Cells, want) {
		f.t.Fatalf("got %d cells, want %d:\n got %.12v\nwant %.12v", len(r.Cells), len(want), r.Cells[:min(len(r.Cells), 20)], want[:min(len(want), 20)])
	}
}
