// Package test holds the tests that run whole federations as real processes.
package test

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"cloud.google.com/go/bigtable"

	"github.com/spillway-db/spillway/internal/testing/nodetest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/internal/tools/launch"
)

// limit is how long a test waits for anything. It is generous, because machines get busy.
const limit = 2 * time.Minute

// buildDir holds the binary for the length of one run.
var buildDir string

func TestMain(m *testing.M) {
	var err error
	if buildDir, err = os.MkdirTemp("", "spillway-test-"); err != nil {
		panic(err)
	}
	m.Run()
	if err := os.RemoveAll(buildDir); err != nil {
		panic(err)
	}
}

// builtBinary is the variable by which a test that runs itself again passes the binary on.
const builtBinary = "TEST_SPILLWAY_BINARY"

var build = sync.OnceValues(func() (string, error) {
	if path := os.Getenv(builtBinary); path != "" {
		return path, nil
	}
	path := filepath.Join(buildDir, "spillway")
	if output, err := exec.Command("go", "build", "-buildvcs=false", "-ldflags=-w", "-o", path, "../cmd/spillway").CombinedOutput(); err != nil {
		return "", fmt.Errorf("build spillway: %w\n%s", err, output)
	}
	// go test reuses a result until something that the test looked at changes, and it cannot see what
	// the compiler read.
	return path, filepath.WalkDir("..", func(_ string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && slices.Contains([]string{".git", ".tools", "bin", "node_modules"}, entry.Name()) {
			return fs.SkipDir
		}
		return err
	})
})

// binary returns the path of the spillway command, built from this tree.
func binary(t testing.TB) string {
	t.Helper()
	path, err := build()
	testutil.Must(t, err)
	return path
}

// patience returns a context that ends after limit.
func patience(t testing.TB) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), limit)
	t.Cleanup(cancel)
	return ctx
}

// federation is real processes that are killed when the test ends. A failed test prints their logs.
type federation struct {
	*launch.Federation
	t testing.TB
}

// startFederation starts n nodes, with journals of 1 MiB and partitions of 4 MiB unless flags say otherwise.
func startFederation(t testing.TB, n int, flags ...string) *federation {
	t.Helper()
	flags = append([]string{"--journal-size", "1MiB", "--partition-size", "4MiB", "--block-cache", "16MiB"}, flags...)
	f := &federation{t: t, Federation: &launch.Federation{Binary: binary(t), Dir: t.TempDir(), Flags: flags}}
	t.Cleanup(func() {
		if err := f.Close(); err != nil {
			t.Error(err)
		}
		for _, node := range f.Nodes {
			if t.Failed() {
				t.Logf("the log of %s ends:\n%s", node.Name, node.LogTail())
			}
		}
	})
	for range n {
		f.add()
	}
	return f
}

// add starts one more node and waits until it is ready.
func (f *federation) add(flags ...string) *launch.Node {
	f.t.Helper()
	node, err := f.Add(patience(f.t), flags...)
	testutil.Must(f.t, err)
	return node
}

// start starts nodes that have stopped, on their old command lines, and waits until they are ready.
func (f *federation) start(nodes ...*launch.Node) {
	f.t.Helper()
	testutil.Must(f.t, launch.StartAll(patience(f.t), nodes...))
}

// stop sends SIGTERM to one node after another, and requires clean exits.
func (f *federation) stop(nodes ...*launch.Node) {
	f.t.Helper()
	for _, node := range nodes {
		testutil.Must(f.t, node.Stop(patience(f.t)))
	}
}

// kill sends SIGKILL.
func (f *federation) kill(nodes ...*launch.Node) {
	f.t.Helper()
	for _, node := range nodes {
		testutil.Must(f.t, node.Kill())
	}
}

// createTable makes a table with the family "f", and opens it through node with Google's client.
func (f *federation) createTable(node *launch.Node, id string, splits ...string) *bigtable.Table {
	f.t.Helper()
	data, tables := nodetest.Clients(f.t, node.Listen)
	testutil.Must(f.t, tables.CreateTableFromConf(patience(f.t), &bigtable.TableConf{
		TableID: id, SplitKeys: splits, ColumnFamilies: map[string]bigtable.Family{"f": {}},
	}))
	return data.Open(id)
}

// openTable opens a table through node with Google's client, on a new connection.
func (f *federation) openTable(node *launch.Node, id string) *bigtable.Table {
	f.t.Helper()
	data, _ := nodetest.Clients(f.t, node.Listen)
	return data.Open(id)
}

// try runs a command against node and returns its standard output. An error quotes all that it printed.
func (f *federation) try(node *launch.Node, args ...string) (string, error) {
	return spillway(f.t, append([]string{"--addr=" + node.Listen}, args...)...)
}

// run is try for a command that must succeed.
func (f *federation) run(node *launch.Node, args ...string) string {
	f.t.Helper()
	output, err := f.try(node, args...)
	testutil.Must(f.t, err)
	return output
}

// query runs a command with --json and decodes what it prints.
func query[T any](f *federation, node *launch.Node, args ...string) (result T, err error) {
	output, err := f.try(node, append([]string{"--json=true"}, args...)...)
	if err == nil {
		err = json.Unmarshal([]byte(output), &result)
	}
	return result, err
}

// spillway runs the binary to its end and returns its standard output.
func spillway(t testing.TB, args ...string) (string, error) {
	var stdout, stderr bytes.Buffer
	// The wait for the build must not use up the patience.
	path := binary(t)
	cmd := exec.CommandContext(patience(t), path, args...)
	cmd.Env, cmd.Stdout, cmd.Stderr = launch.Environment(), &stdout, &stderr
	if err := cmd.Run(); err != nil {
		return stdout.String(), fmt.Errorf("spillway %s: %w\n%s%s", strings.Join(args, " "), err, &stdout, &stderr)
	}
	return stdout.String(), nil
}
