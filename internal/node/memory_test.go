package node_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"runtime"
	"slices"
	"testing"
	"time"
	"weak"

	"cloud.google.com/go/bigtable"
	"cloud.google.com/go/bigtable/apiv2/bigtablepb"
	headers "google.golang.org/grpc/metadata"

	"github.com/spillway-db/spillway/internal/base/grant"
	"github.com/spillway-db/spillway/internal/node"
	"github.com/spillway-db/spillway/internal/query/partitionscan"
	"github.com/spillway-db/spillway/internal/storage/skiplist"
	"github.com/spillway-db/spillway/internal/testing/nodetest"
	"github.com/spillway-db/spillway/internal/testing/readtest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/metadata"
)

// hog takes a pool's memory, as other calls would.
type hog struct{ *grant.Pool }

func (h hog) BecomeLarge() (*grant.Pool, grant.Client) { return h.Pool, grant.Client{} }

// starve runs call while a hog has all but spare bytes of pool. The hog makes way whenever the call waits, and then
// comes back. It returns how often that was.
func starve(t *testing.T, pool *grant.Pool, spare int, call func() error) (waits int64) {
	t.Helper()
	// Every account is charged this much besides.
	const base = 5 << 18
	account, before := &grant.Account{Context: t.Context(), Call: hog{pool}}, pool.Stats()
	fill := func() { testutil.Must(t, account.Insist(grant.Copies, int(before.Size)-base-spare)) }
	fill()
	defer account.LetGo()
	ended := make(chan error, 1)
	go func() { ended <- call() }()
	for {
		select {
		case err := <-ended:
			testutil.Must(t, err)
			return waits
		case <-time.After(time.Millisecond):
		}
		if pool.Stats().Waiting > 0 {
			waits++
			account.LetGo()
			fill()
		}
	}
}

// ownerAndGateway returns the table "t", the node that owns it, and a node that must forward to that.
func ownerAndGateway(t *testing.T) (_ *bigtable.Table, owner, gateway *node.Node) {
	f := nodetest.Start(t, 1, func(c *node.Config) { c.Overflow.JournalSize, c.Overflow.PartitionSize = 64<<20, 256<<20 })
	data, tables := nodetest.Clients(t, f.Nodes[0].ListenAddress())
	testutil.Must(t, tables.CreateTableFromConf(t.Context(), &bigtable.TableConf{TableID: "t", ColumnFamilies: map[string]bigtable.Family{"f": {}}}))
	return data.Open("t"), f.Nodes[0], f.Add(func(c *node.Config) { c.Roles = []metadata.Role{metadata.RoleScan} })
}

func setCell(t *testing.T, table *bigtable.Table, row, column string, value []byte) {
	write := bigtable.NewMutation()
	write.Set("f", column, 0, value)
	testutil.Must(t, table.Apply(t.Context(), row, write))
}

func flushTable(t *testing.T, owner *node.Node) {
	testutil.Must(t, owner.Router().Flush(t.Context(), owner.Index().State().TableNamed(nodetest.TableName("t"))))
}

func TestLargeValuesWaitForMemoryOnEveryPath(t *testing.T) {
	t.Parallel()
	table, owner, gateway := ownerAndGateway(t)
	value := bytes.Repeat([]byte("v"), 300<<10)
	setCell(t, table, "row", "q", value)
	for _, path := range []struct {
		through *node.Node
		pool    *grant.Pool
	}{{owner, owner.Gate().Clients}, {gateway, owner.Gate().Peers}, {gateway, gateway.Gate().Clients}} {
		data, _ := nodetest.Clients(t, path.through.ListenAddress())
		check := func(row bigtable.Row, err error) error {
			if err == nil && !bytes.Equal(row["f"][0].Value, value) {
				err = fmt.Errorf("got %d bytes, want %d", len(row["f"][0].Value), len(value))
			}
			return err
		}
		get := func() error { return check(data.Open("t").ReadRow(t.Context(), "row")) }
		extend := func() error {
			rule := bigtable.NewReadModifyWrite()
			rule.AppendValue("f", "q", []byte("+"))
			value = append(value, '+')
			return check(data.Open("t").ApplyReadModifyWrite(t.Context(), "row", rule))
		}
		for i, call := range []func() error{get, extend, get, extend} {
			if i >= 2 {
				flushTable(t, owner)
			}
			if starve(t, path.pool, 0, call) == 0 {
				t.Errorf("call %d through %s did not wait", i, path.through.Name())
			}
		}
	}
	testutil.Eventually(t, nodetest.Limit, func() error {
		for _, pool := range []*grant.Pool{owner.Gate().Clients, owner.Gate().Peers, gateway.Gate().Clients} {
			if stats := pool.Stats(); stats.Held != 0 || stats.Refused != 0 {
				return fmt.Errorf("a pool is left at %+v", stats)
			}
		}
		return nil
	})
}

func TestAScanThatRunsShortOfMemoryReturnsEachRowOnce(t *testing.T) {
	t.Parallel()
	table, owner, gateway := ownerAndGateway(t)
	random := testutil.Rand(t)
	var rows [][]readtest.Cell
	for row := range 8 {
		var cells []readtest.Cell
		for column := range 1 + random.IntN(3) {
			value := bytes.Repeat([]byte{byte(row)}, []int{10, 100 << 10, random.IntN(2 << 20)}[random.IntN(3)])
			cells = append(cells, readtest.Cell{Row: fmt.Sprint(row), Family: "f", Qualifier: fmt.Sprint(column), Value: string(value)})
			setCell(t, table, fmt.Sprint(row), fmt.Sprint(column), value)
		}
		if rows = append(rows, cells); row == 3 {
			flushTable(t, owner)
		}
	}
	for _, path := range []struct {
		through *node.Node
		pool    *grant.Pool
	}{{owner, owner.Gate().Clients}, {gateway, owner.Gate().Peers}, {gateway, gateway.Gate().Clients}} {
		client := bigtablepb.NewBigtableClient(nodetest.Dial(t, path.through.ListenAddress()))
		for _, inParts := range []string{"false", "true", "false", "true"} {
			request := &bigtablepb.ReadRowsRequest{TableName: nodetest.TableName("t"), Reversed: random.IntN(2) == 0, RowsLimit: 5 + random.Int64N(4)}
			want := slices.Clone(rows)
			if request.GetReversed() {
				slices.Reverse(want)
			}
			ctx := headers.AppendToOutgoingContext(t.Context(), partitionscan.PartialRowsHeader, inParts)
			starve(t, path.pool, random.IntN(5<<20), func() error {
				return requireCells(ctx, client, request, slices.Concat(want[:request.GetRowsLimit()]...))
			})
		}
	}
}

func requireCells(ctx context.Context, client bigtablepb.BigtableClient, request *bigtablepb.ReadRowsRequest, want []readtest.Cell) error {
	reader := readtest.Reader{Reversed: request.GetReversed()}
	stream, err := client.ReadRows(ctx, request)
	for err == nil {
		var response *bigtablepb.ReadRowsResponse
		if response, err = stream.Recv(); err == nil {
			err = reader.Read(response)
		}
	}
	if !errors.Is(err, io.EOF) {
		return err
	}
	if !slices.Equal(reader.Cells, want) {
		return fmt.Errorf("got %d cells that differ from the %d wanted", len(reader.Cells), len(want))
	}
	return nil
}

func TestAClosedReadingLetsGoOfTheJournal(t *testing.T) {
	t.Parallel()
	table, owner, _ := ownerAndGateway(t)
	setCell(t, table, "row", "q", make([]byte, 1<<20))
	state := owner.Index().State()
	rows := state.TableNamed(nodetest.TableName("t")).Range()
	reading, err := owner.Host().Read(t.Context(), state.LocateFirst(rows, false).Owner, rows, false)
	testutil.Must(t, err)
	for range reading.Pinned() {
		t.Error("a generation counts as pinned while the journal has it")
	}
	flushTable(t, owner)
	var released weak.Pointer[skiplist.List]
	testutil.Eventually(t, nodetest.Limit, func() error {
		for generation, bytes := range reading.Pinned() {
			if released = weak.Make(generation.(*skiplist.List)); bytes >= 1<<20 {
				return nil
			}
		}
		return errors.New("the reading pins no generation of 1 MiB")
	})
	testutil.Must(t, reading.Close())
	testutil.Eventually(t, nodetest.Limit, func() error {
		if runtime.GC(); released.Value() != nil {
			return errors.New("the generation is still in memory")
		}
		return nil
	})
	runtime.KeepAlive(reading)
}
