package node_test

import (
	"bytes"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/spillway-db/spillway/internal/node"
	"github.com/spillway-db/spillway/internal/testing/nodetest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/metadata"
)

// outcome waits until a node is ready or has failed, and returns the failure.
func outcome(started *node.Node) error {
	select {
	case <-started.Failed():
	case <-started.Ready():
	case <-time.After(nodetest.Limit):
	}
	return started.Err()
}

// expectRefusal starts a node that must fail, at once or before it is ready, with the given words.
func expectRefusal(t *testing.T, config node.Config, words string) {
	t.Helper()
	started, err := node.Start(t.Context(), config)
	if err == nil {
		err = outcome(started)
		testutil.Must(t, started.Close())
	}
	if err == nil || !strings.Contains(err.Error(), words) {
		t.Fatalf("got %v, want a refusal that says %q", err, words)
	}
}

// observer makes a node that the others can do without.
func observer(config *node.Config) { config.Roles = []metadata.Role{metadata.RoleBalancer} }

func TestNodeRefusesWhatIsNotItsOwn(t *testing.T) {
	t.Parallel()
	f, other := nodetest.Start(t, 1), nodetest.Start(t, 1)
	founder := f.Configs[0]
	expectRefusal(t, founder, "another spillway process")

	joiner := f.NextConfig()
	joiner.Segments = filepath.Join(t.TempDir(), "unmounted")
	expectRefusal(t, joiner, "must reach the federation's own store")
	joiner.Segments = other.Configs[0].Segments
	expectRefusal(t, joiner, "belongs to federation")
	joiner.Segments = t.TempDir()
	testutil.Must(t, os.CopyFS(joiner.Segments, os.DirFS(founder.Segments)))
	expectRefusal(t, joiner, "not hold copies")

	namesake := f.NextConfig()
	namesake.Data, namesake.Name = t.TempDir(), founder.Name
	expectRefusal(t, namesake, "already named")

	wiped := founder
	wiped.Data, wiped.Name = t.TempDir(), "wiped"
	expectRefusal(t, wiped, "with --join")
	testutil.Must(t, f.Add(func(config *node.Config) { config.Data = wiped.Data }, observer).Close())
	onACopy := f.Configs[1]
	onACopy.Segments = joiner.Segments
	expectRefusal(t, onACopy, "not hold copies")
	f.Restart(1)

	testutil.Must(t, other.Nodes[0].Close())
	misled := other.Configs[0]
	misled.Segments = founder.Segments
	expectRefusal(t, misled, "belongs to federation")
}

func TestRestartOnACopyIsRefusedThoughItsFirstProofFails(t *testing.T) {
	t.Parallel()
	f := nodetest.Start(t, 1)
	testutil.Must(t, f.Add(observer).Close())
	var log testutil.Log
	config := f.Configs[1]
	config.Segments, config.Logger = t.TempDir(), logTo(&log)
	marker, err := os.ReadFile(filepath.Join(f.Configs[0].Segments, "FEDERATION"))
	testutil.Must(t, err)
	testutil.Must(t, os.WriteFile(filepath.Join(config.Segments, "FEDERATION"), marker, 0o600))
	// A file in the place of this directory fails every write to the store.
	obstacle := filepath.Join(config.Segments, ".uploads")
	testutil.Must(t, os.WriteFile(obstacle, nil, 0o600))

	started, err := node.Start(t.Context(), config)
	testutil.Must(t, err)
	defer func() { testutil.Must(t, started.Close()) }()
	log.Await(t, nodetest.Limit, "no proof of the segment store yet")
	testutil.Must(t, os.Remove(obstacle))
	if err := outcome(started); err == nil || !strings.Contains(err.Error(), "not hold copies") {
		t.Fatalf("got %v, want a refusal of the copy", err)
	}
}

func TestDamagedDataDirectoryIsRefusedUntouched(t *testing.T) {
	t.Parallel()
	f := nodetest.Start(t, 1)
	tb := createTable(t, f, "t")
	tb.put("row", "q", []byte("v"))
	testutil.Must(t, f.Nodes[0].Close())
	config := f.Configs[0]

	for name, words := range map[string]string{"IDENTITY": "no IDENTITY file", "index": "is missing", "journals": "is missing"} {
		path, aside := filepath.Join(config.Data, name), filepath.Join(t.TempDir(), name)
		testutil.Must(t, os.Rename(path, aside))
		expectRefusal(t, config, words)
		testutil.Must(t, os.Rename(aside, path))
	}
	journals, err := filepath.Glob(filepath.Join(config.Data, "journals", "*"))
	testutil.Must(t, err)
	for _, path := range append(journals, filepath.Join(config.Data, "index")) {
		aside := filepath.Join(t.TempDir(), "aside")
		testutil.Must(t, errors.Join(os.Rename(path, aside), os.Mkdir(path, 0o700)))
		expectRefusal(t, config, "state file")
		testutil.Must(t, errors.Join(os.Remove(path), os.Rename(aside, path)))
	}
	path := filepath.Join(config.Data, "IDENTITY")
	good, err := os.ReadFile(path)
	testutil.Must(t, err)
	for words, bad := range map[string][]byte{
		"format 3":   bytes.Replace(good, []byte("format 2"), []byte("format 3"), 1),
		"is damaged": bytes.Replace(good, []byte(f.Nodes[0].ID()), bytes.ToUpper([]byte(f.Nodes[0].ID())), 1),
	} {
		testutil.Must(t, os.WriteFile(path, bad, 0o600))
		expectRefusal(t, config, words)
	}
	testutil.Must(t, os.WriteFile(path, good, 0o600))

	f.Restart(0)
	if tb.connect(f.Nodes[0]); tb.get("row") != "v" {
		t.Fatal("the refusals cost data")
	}
}

func TestLoneNodesDirectoryCanBeMoved(t *testing.T) {
	t.Parallel()
	f := nodetest.Start(t, 1, func(config *node.Config) { config.Segments = "" })
	tb := createTable(t, f, "t")
	tb.put("row", "q", []byte("v"))
	tb.flush()
	testutil.Must(t, f.Nodes[0].Close())
	testutil.Must(t, os.Rename(f.Configs[0].Data, f.Configs[0].Data+"-moved"))
	f.Configs[0].Data += "-moved"
	f.Restart(0)
	if tb.connect(f.Add()); tb.get("row") != "v" {
		t.Fatal("the row is gone")
	}
}

func logTo(log *testutil.Log) *slog.Logger {
	return slog.New(slog.NewTextHandler(log, &slog.HandlerOptions{Level: slog.LevelDebug}))
}

func TestLogsNamePeersBeforeTheIndexAnswers(t *testing.T) {
	t.Parallel()
	f := nodetest.Start(t, 2)
	testutil.Must(t, errors.Join(f.Nodes[1].Close(), f.Nodes[0].Close()))
	var log testutil.Log
	config := f.Configs[0]
	config.Logger = logTo(&log)
	alone, err := node.Start(t.Context(), config)
	testutil.Must(t, err)
	f.Nodes[0] = alone
	log.Await(t, nodetest.Limit, `msg="a raft replica is out of reach" group=0 peer=n1`)
}
