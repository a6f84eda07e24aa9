package main

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"cloud.google.com/go/bigtable"

	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/node"
	"github.com/spillway-db/spillway/internal/storage/segment"
	"github.com/spillway-db/spillway/internal/testing/nodetest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/metadata"
)

// operatedFederation runs commands against its first node.
type operatedFederation struct {
	*nodetest.Federation
	t *testing.T
}

func (f *operatedFederation) do(args ...string) *invocation {
	return invoke(f.t, append([]string{"--addr=" + f.Nodes[0].ListenAddress()}, args...)...)
}

// ask runs a command that must succeed with --json, and decodes what it prints.
func ask[T any](f *operatedFederation, args ...string) (result T) {
	f.t.Helper()
	testutil.Must(f.t, json.Unmarshal([]byte(f.do(append(args, "--json")...).expect(0).stdout.String()), &result))
	return result
}

// operated starts nodes with the table t, which has the rows a to z.
func operated(t *testing.T, nodes int, configure ...func(*node.Config)) (*operatedFederation, *bigtable.Table) {
	t.Parallel()
	f := &operatedFederation{nodetest.Start(t, nodes, configure...), t}
	data, tables := nodetest.Clients(t, f.Nodes[0].ListenAddress())
	testutil.Must(t, tables.CreateTableFromConf(t.Context(), &bigtable.TableConf{TableID: "t", ColumnFamilies: map[string]bigtable.Family{"f": {}}}))
	table := data.Open("t")
	for row := 'a'; row <= 'z'; row++ {
		write := bigtable.NewMutation()
		write.Set("f", "q", 0, []byte{byte(row)})
		testutil.Must(t, table.Apply(t.Context(), string(row), write))
	}
	return f, table
}

func requireAlphabet(t *testing.T, table *bigtable.Table) {
	t.Helper()
	var read []byte
	testutil.Must(t, table.ReadRows(t.Context(), bigtable.InfiniteRange(""), func(row bigtable.Row) bool {
		read = append(read, row["f"][0].Value...)
		return true
	}))
	if string(read) != "abcdefghijklmnopqrstuvwxyz" {
		t.Errorf("the table holds %q", read)
	}
}

func (f *operatedFederation) awaitState(name string, want admin.NodeState) {
	f.t.Helper()
	testutil.Eventually(f.t, nodetest.Limit, func() error {
		nodes := ask[admin.Status](f, "status").Nodes
		if !slices.ContainsFunc(nodes, func(n admin.Node) bool { return n.Name == name && n.State == want }) {
			return fmt.Errorf("%s is not %s: %+v", name, want, nodes)
		}
		return nil
	})
}

func TestJSONHasThePromisedShape(t *testing.T) {
	f, _ := operated(t, 1)
	status := ask[struct {
		Nodes []struct {
			Name, State string
			Roles       []string
		}
		Copies   int
		Actions  json.RawMessage
		Warnings json.RawMessage
	}](f, "status")
	got := fmt.Sprintf("%v %d %s %s", status.Nodes, status.Copies, status.Actions, status.Warnings)
	if want := `[{n0 up [data metadata balancer]}] 1 {"build":0,"join":0,"merge":0,"move":0,"scatter_split":0,"split":0,"tail_split":0} []`; got != want {
		t.Errorf("status has %s, want %s", got, want)
	}
	f.do("tasks", "--json").expect(0, "[]\n")
	f.do("check", "--json").expect(0, `"problems":[]`, `"reservations":[]`)
	f.do("split", "t", `~\xff\x00`).expect(0, `~\xff\x00`)
	f.do("partitions", "t", "--json").expect(0, `[{"start":"","end":"~\\xff\\x00","node":"n0","bytes":`,
		`},{"start":"~\\xff\\x00","end":"","node":"n0","bytes":0,"depth":0}]`)
}

func TestReshapingByHand(t *testing.T) {
	f, table := operated(t, 2)
	f.do("balancer", "pause").expect(0, "paused")
	f.do("status").expect(0, "spillway balancer resume", "Bring up 1 more node")
	f.do("move", "t", "", "n0").expect(0)
	if stored := ask[admin.Stored](f, "flush", "t"); stored.Bytes == 0 || stored.Table != nodetest.TableName("t") {
		t.Errorf("after a flush: %+v", stored)
	}
	if sides := ask[[]admin.Partition](f, "split", "t", "m"); len(sides) != 2 || sides[0].End != "m" || sides[1].Start != "m" {
		t.Errorf("a split made %+v", sides)
	}
	if moved := ask[[]admin.Partition](f, "move", "t", "q", "n1"); len(moved) != 1 || moved[0].Start != "m" || moved[0].Node != "n1" {
		t.Errorf("a move left %+v", moved)
	}
	f.do("tasks").expect(0, "move of t [m, +∞) from n0 to n1", "fenced for", "a move was requested")
	f.do("compact", "t").expect(0, "in 2 partitions")

	f.do("explain", "t").expect(0, "[-∞, m) on n0", "[m, +∞) on n1", "it is the last of its table")
	explained := ask[[]admin.Explanation](f, "explain", "t", "")
	if len(explained) != 1 || explained[0].End != "m" || len(explained[0].Layers) != 1 || len(explained[0].Verdicts) != 4 {
		t.Errorf("the empty key is explained as %+v", explained)
	}

	f.do("split", "t", "").expect(exitFailure, "from 1 to 4096 bytes")
	f.do("split", "t", `a\`).expect(exitFailure, "bad escape")
	f.do("join", "t", "z").expect(exitFailure, "no right sibling")
	f.do("move", "t", "a", "n9").expect(exitFailure, "the federation has n0 and n1")
	f.do("flush", "u").expect(exitFailure, `spillway: table "u" does not exist`)
	if joined := ask[[]admin.Partition](f, "join", "t", "a"); len(joined) != 1 || joined[0].Span != (admin.Span{}) {
		t.Errorf("a join made %+v", joined)
	}
	requireAlphabet(t, table)
	if f.do("balancer", "resume").expect(0); f.State().BalancerPaused {
		t.Error("the balancer is still paused")
	}
	f.do("status", "--addr", f.Nodes[0].HTTPAddress()).expect(exitFailure, "not its --peer or --http")
}

func TestTasksFollows(t *testing.T) {
	f, _ := operated(t, 1)
	f.do("flush", "t").expect(0)
	ctx, interrupt := context.WithTimeout(t.Context(), nodetest.Limit)
	defer interrupt()
	reader, writer := io.Pipe()
	status := make(chan int, 1)
	go func() {
		status <- run(ctx, []string{"tasks", "--follow", "--json", "--addr", f.Nodes[0].ListenAddress()}, nil, writer, t.Output())
		writer.CloseWithError(io.EOF)
	}()
	lines := bufio.NewScanner(reader)
	awaitTask := func(action metadata.Action) {
		for task := (admin.Task{}); task.Action != action || task.State != admin.Committed; {
			if !lines.Scan() {
				t.Fatalf("the tasks ended before a %s", action)
			}
			testutil.Must(t, json.Unmarshal(lines.Bytes(), &task))
		}
	}
	awaitTask(metadata.Build)
	f.do("split", "t", "m").expect(0)
	awaitTask(metadata.Split)
	interrupt()
	_, err := io.Copy(io.Discard, reader)
	if testutil.Must(t, err); <-status != 0 {
		t.Error("an interruption is how following ends, and is no failure")
	}
}

func TestCheckFindsDamagedAndMissingSegments(t *testing.T) {
	f, _ := operated(t, 1)
	f.do("flush", "t").expect(0)
	f.do("check").expect(0, "1 table, 1 partition and 1 segment", "No problems.")
	state := f.State()
	path := filepath.Join(f.Configs[0].Segments, segment.Name(state.Locate(state.TableNamed(nodetest.TableName("t")).ID, "").View[0][0].Segment))
	data, err := os.ReadFile(path)
	testutil.Must(t, err)
	data[10] ^= 1
	testutil.Must(t, os.Remove(path))
	f.do("check").expect(exitFailure, segment.ErrMissing.Error(), "it holds rows of "+nodetest.TableName("t"))
	testutil.Must(t, os.WriteFile(path, data, 0o600))
	f.do("check", "--json").expect(exitFailure, `{"problems":["segment `, segment.ErrDamaged.Error())
}

func TestDrainAndRemove(t *testing.T) {
	f, table := operated(t, 3)
	f.do("drain", "n2").expect(exitFailure, "nowhere to go", "add 1 first")
	f.do("remove", "n2").expect(exitFailure, "has not been drained")
	f.Add()
	f.awaitState("n3", admin.Up)
	f.do("move", "t", "", "n2").expect(0)

	f.do("drain", "n2").expect(0, "n2 is drained")
	f.awaitState("n2", admin.Drained)
	f.do("move", "t", "", "n2").expect(exitFailure, "it is drained")
	f.do("drain", "--undo", "n2").expect(0, "in service")
	testutil.Eventually(t, nodetest.Limit, func() error {
		if move := f.do("move", "t", "", "n2"); move.status != 0 {
			return fmt.Errorf("n2 takes no partition: %s", &move.stderr)
		}
		return nil
	})

	if left := ask[admin.Departure](f, "drain", "n2"); left != (admin.Departure{Node: "n2", Standing: metadata.Draining}) {
		t.Errorf("a drain ended with %+v", left)
	}
	testutil.Must(t, f.Nodes[2].Close())
	f.do("remove", "n2").expect(0, "n2 is removed")

	// A dead node needs no drain.
	f.do("move", "t", "", "n3").expect(0)
	testutil.Must(t, f.Nodes[3].Close())
	f.awaitState("n3", admin.Down)
	f.do("status").expect(0, "Node n3 has been down", "spillway remove n3", "2 live copies")
	f.do("remove", "n3").expect(0, "n3 is removed")
	requireAlphabet(t, table)
	f.do("check").expect(0)
}

func TestStatusAnswersWithoutAQuorum(t *testing.T) {
	f, _ := operated(t, 2)
	testutil.Must(t, f.Nodes[1].Close())
	f.awaitState("n1", admin.Down)
	f.do("status").expect(0, "may be out of date", "There is no quorum for the metadata index", "Do not wipe them")
}
