package test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/spillway-db/spillway/internal/storage/recovery"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/internal/tools/launch"
)

// takePlace starts node on a recovered directory, in place of its own.
func (f *federation) takePlace(node *launch.Node, recovered string) {
	f.t.Helper()
	testutil.Must(f.t, os.RemoveAll(node.Data))
	testutil.Must(f.t, os.Rename(recovered, node.Data))
	f.start(node)
}

func TestLastSurvivorIsNotRecoveredUntilItStopsAndThenKeepsItsWrites(t *testing.T) {
	t.Parallel()
	f := startFederation(t, 3)
	survivor, recovered := f.Nodes[0], filepath.Join(f.Dir, "recovered")
	f.operate(survivor).awaitWhole(3)
	f.createTable(survivor, "t", "g", "p")
	// From here on no write is acknowledged without the survivor.
	f.kill(f.Nodes[2])
	for _, row := range []string{"a", "h", "z"} {
		f.run(survivor, "put", "t", row, "f:q=kept")
	}
	f.kill(f.Nodes[1])

	command := []string{"recover", "--segments", f.Segments(), "--data", recovered, "--yes"}
	if _, err := spillway(t, command...); err == nil || !strings.Contains(err.Error(), "answers at "+survivor.Peer) || !strings.Contains(err.Error(), "--force") {
		t.Fatalf("with a node running: %v", err)
	}
	if output, err := spillway(t, append(command, "--dry-run")...); err != nil || !strings.Contains(output, "answers at "+survivor.Peer) {
		t.Fatalf("a dry run printed %s: %v", output, err)
	}
	command = append(command, "--from", survivor.Data, "--force", "--json")
	if _, err := spillway(t, command...); err == nil || !strings.Contains(err.Error(), "is using "+survivor.Data) {
		t.Fatalf("with its directory in use: %v", err)
	}
	f.kill(survivor)
	output, err := spillway(t, command...)
	testutil.Must(t, err)
	var report recovery.Report
	if err := json.Unmarshal([]byte(output), &report); err != nil || len(report.Missing) < 2 || !strings.Contains(output, "1 of the 3 copies of journal") {
		t.Errorf("one copy of three proves nothing, but it printed %s: %v", output, err)
	}
	f.takePlace(survivor, recovered)
	if got := f.run(survivor, "scan", "t"); strings.Count(got, "kept") != 3 {
		t.Errorf("got %s", got)
	}
	f.run(survivor, "check")
}

func TestLoneNodeWithADamagedLogNamesTheCommandThatKeepsItsWrites(t *testing.T) {
	t.Parallel()
	f := startFederation(t, 1)
	node := f.Nodes[0]
	f.createTable(node, "t")
	f.run(node, "put", "t", "a", "f:q=kept-early")
	f.run(node, "flush", "t")
	f.run(node, "put", "t", "b", "f:q=kept-late")
	f.kill(node)
	logs, err := filepath.Glob(filepath.Join(node.Data, "journals", "*", "*.wal"))
	testutil.Must(t, err)
	log, err := os.ReadFile(logs[0])
	testutil.Must(t, err)
	testutil.Must(t, os.WriteFile(logs[0], bytes.Replace(log, []byte("kept-early"), []byte("kept-earlY"), 1), 0o600))

	testutil.Must(t, node.Start())
	if err := node.Wait(patience(t)); err == nil {
		t.Fatal("the node did not fail")
	}
	_, advice, _ := strings.Cut(node.LogTail(), "run: spillway ")
	advice, _, _ = strings.Cut(advice, "\n")
	if want := fmt.Sprintf("recover --from %s --segments %s --data %[1]s-recovered --yes", node.Data, f.Segments()); advice != want {
		t.Fatalf("it advises %q, and not %q", advice, want)
	}
	if output, err := spillway(t, strings.Fields(advice)...); err != nil || !strings.Contains(output, "Nothing that was acknowledged is missing") {
		t.Fatalf("recover printed %s: %v", output, err)
	}
	f.takePlace(node, node.Data+"-recovered")
	if got := f.run(node, "scan", "t"); !strings.Contains(got, "kept-early") || !strings.Contains(got, "kept-late") {
		t.Errorf("got %s", got)
	}
}
