package node_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"cloud.google.com/go/bigtable"

	"github.com/spillway-db/spillway/internal/node"
	"github.com/spillway-db/spillway/internal/testing/nodetest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

// table is a table with the families f and g, reached through Google's client.
type table struct {
	*bigtable.Table
	t          *testing.T
	federation *nodetest.Federation
	id         string
	admin      *bigtable.AdminClient
	noise      *rand.ChaCha8
}

func createTable(t *testing.T, f *nodetest.Federation, id string, splits ...string) *table {
	t.Helper()
	tb := &table{t: t, federation: f, id: id, noise: rand.NewChaCha8([32]byte{})}
	tb.connect(f.Nodes[0])
	testutil.Must(t, tb.admin.CreateTableFromConf(t.Context(), &bigtable.TableConf{
		TableID: id, SplitKeys: splits, ColumnFamilies: map[string]bigtable.Family{"f": {}, "g": {}},
	}))
	return tb
}

func (tb *table) connect(through *node.Node) {
	client, admin := nodetest.Clients(tb.t, through.ListenAddress())
	tb.Table, tb.admin = client.Open(tb.id), admin
}

func (tb *table) schema() *metadata.Table {
	return tb.federation.State().TableNamed(nodetest.TableName(tb.id))
}

func (tb *table) partitions() []*metadata.Partition {
	return slices.Collect(tb.federation.State().Partitions(tb.schema().Range()))
}

func (tb *table) stored() (total partition.Stats) {
	for _, p := range tb.partitions() {
		total = total.Add(p.View.Stats())
	}
	return total
}

func (tb *table) put(row, qualifier string, value []byte) {
	tb.t.Helper()
	mutation := bigtable.NewMutation()
	mutation.Set("f", qualifier, 0, value)
	testutil.Must(tb.t, tb.Apply(tb.t.Context(), row, mutation))
}

// get returns the first value of a row, or "absent".
func (tb *table) get(row string) string {
	tb.t.Helper()
	found, err := tb.ReadRow(tb.t.Context(), row)
	testutil.Must(tb.t, err)
	if len(found["f"]) == 0 {
		return "absent"
	}
	return string(found["f"][0].Value)
}

func (tb *table) incompressible(size int) []byte {
	value := make([]byte, size)
	_, err := tb.noise.Read(value)
	testutil.Must(tb.t, err)
	return value
}

// load writes rows of 1,000 incompressible bytes.
func (tb *table) load(rows int, key func(int) string) {
	tb.t.Helper()
	for first := 0; first < rows; first += 100 {
		var (
			keys      []string
			mutations []*bigtable.Mutation
		)
		for i := first; i < min(first+100, rows); i++ {
			mutation := bigtable.NewMutation()
			mutation.Set("f", "q", 0, tb.incompressible(1000))
			keys, mutations = append(keys, key(i)), append(mutations, mutation)
		}
		failures, err := tb.ApplyBulk(tb.t.Context(), keys, mutations)
		testutil.Must(tb.t, errors.Join(append(failures, err)...))
	}
}

func ascending(i int) string { return fmt.Sprintf("%08d", i) }
func scattered(i int) string { return fmt.Sprintf("%08x", uint32(i)*2654435761) }

func (tb *table) count() (rows int) {
	tb.t.Helper()
	testutil.Must(tb.t, tb.ReadRows(tb.t.Context(), bigtable.InfiniteRange(""), func(bigtable.Row) bool { rows++; return true }))
	return rows
}

func (tb *table) flush() {
	tb.t.Helper()
	testutil.Must(tb.t, tb.federation.Nodes[0].Router().Flush(tb.t.Context(), tb.schema()))
}

func (tb *table) compact() {
	tb.t.Helper()
	testutil.Must(tb.t, tb.federation.Nodes[0].Router().Compact(tb.t.Context(), tb.schema(), func(partition.Range) {}))
}

// moveAway sends the partition that holds row to the next data service.
func (tb *table) moveAway(row string) {
	tb.t.Helper()
	state, schema := tb.federation.State(), tb.schema()
	services := slices.Collect(state.Services)
	at := slices.IndexFunc(services, func(s *metadata.Service) bool { return s.ID == state.Locate(schema.ID, row).Owner })
	testutil.Must(tb.t, tb.federation.Nodes[0].Router().Move(tb.t.Context(), schema, row, services[(at+1)%len(services)].ID))
}

func awaitAction(t *testing.T, f *nodetest.Federation, action metadata.Action) {
	t.Helper()
	testutil.Eventually(t, nodetest.Limit, func() error {
		if actions := f.State().Actions; actions[action] == 0 {
			return fmt.Errorf("no %s among %v", action, actions)
		}
		return nil
	})
}
