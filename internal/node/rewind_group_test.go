package node_test

import (
	"context"
	"fmt"
	"slices"
	"testing"

	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/node"
	"github.com/spillway-db/spillway/internal/testing/nodetest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
)

func operatorAt(t *testing.T, through *node.Node) *admin.Client {
	client, err := admin.Dial(t.Context(), through.ListenAddress())
	testutil.Must(t, err)
	t.Cleanup(func() { testutil.Must(t, client.Close()) })
	return client
}

func checkup(t *testing.T, through *node.Node) []string {
	t.Helper()
	found, err := operatorAt(t, through).Check(t.Context(), func(int64, int64) {})
	testutil.Must(t, err)
	return found.Problems
}

// group is three nodes that were copied while they ran, took more rows, and stopped.
type group struct {
	*table
	older, newer []image
}

// groupRows are in different partitions.
var groupRows = []string{"a", "m", "x"}

func liveGroup(t *testing.T, sequel func(*table), configure ...func(*node.Config)) group {
	f := nodetest.Start(t, 3, configure...)
	g := group{table: createTable(t, f, "t", "h", "q")}
	for at := range f.Configs {
		f.Configs[at].Segments = f.Configs[0].Segments
	}
	g.putAll("old")
	g.flush()
	for _, config := range f.Configs {
		g.older = append(g.older, takeImage(t, config))
	}
	g.putAll("new")
	sequel(g.table)
	g.stop()
	for _, config := range f.Configs {
		g.newer = append(g.newer, takeImage(t, config))
	}
	return g
}

func (g group) putAll(value string) {
	for _, row := range groupRows {
		g.put(row, "q", []byte(value))
	}
}

func (g group) stop() {
	for _, running := range g.federation.Nodes {
		testutil.Must(g.t, running.Close())
	}
}

func (g group) restore(from []image, places []int, parts ...string) {
	for _, at := range places {
		from[at].restore(g.t, g.federation.Configs[at], parts...)
	}
}

// launch starts nodes without waiting for them. The federation does not learn of them, so they may fail.
func (g group) launch(running []*node.Node, places ...int) []*node.Node {
	for _, at := range places {
		config := g.federation.Configs[at]
		config.Join = nil
		for _, other := range running {
			config.Join = append(config.Join, other.PeerAddress())
		}
		started, err := node.Start(context.WithoutCancel(g.t.Context()), config)
		testutil.Must(g.t, err)
		g.t.Cleanup(func() { testutil.Must(g.t, started.Close()) })
		running = append(running, started)
	}
	return running
}

// isWhole requires that a node serves the newer rows, takes more, and finds nothing wrong.
func (g group) isWhole(through *node.Node) {
	g.t.Helper()
	g.connect(through)
	testutil.Eventually(g.t, nodetest.Limit, func() error {
		if problems := checkup(g.t, through); len(problems) > 0 {
			return fmt.Errorf("check found %q", problems)
		}
		return nil
	})
	values := make([]string, len(groupRows))
	for i, row := range groupRows {
		values[i] = g.get(row)
	}
	if slices.ContainsFunc(values, func(value string) bool { return value != "new" }) {
		g.t.Fatalf("the rows are %q", values)
	}
	g.putAll("new")
}

func onlyWrites(*table) {}

func TestMajorityOfOlderCopiesIsHealedFromTheSurvivor(t *testing.T) {
	t.Parallel()
	g := liveGroup(t, onlyWrites, nodetest.AtLevel1)
	// The first to stop took part in no later election, so the last has all that the others had.
	g.restore(g.older, []int{0, 1}, "data")
	g.federation.Restart(0, 1, 2)
	g.isWhole(g.federation.Nodes[0])
}
