package test

import (
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"cloud.google.com/go/bigtable"

	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/base/keytext"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/metadata"
)

func TestPartOfGoSourceTreeReadsBack(t *testing.T) {
	t.Parallel()
	storeSourceTree(t, "1MiB", "compress", "go", "image", "net")
}

// storeSourceTree stores each file under dirs of the toolchain's src as a row, puts the table through
// every kind of task, restarts all nodes and compares the rows with the files.
func storeSourceTree(t *testing.T, partitionSize string, dirs ...string) {
	root, err := exec.Command("go", "env", "GOROOT").Output()
	testutil.Must(t, err)
	tree := os.DirFS(filepath.Join(strings.TrimSpace(string(root)), "src"))
	var paths []string
	for _, dir := range dirs {
		testutil.Must(t, fs.WalkDir(tree, dir, func(path string, entry fs.DirEntry, err error) error {
			if err == nil && entry.Type().IsRegular() {
				paths = append(paths, path)
			}
			return err
		}))
	}
	contents := func(path string) []byte {
		data, err := fs.ReadFile(tree, path)
		testutil.Must(t, err)
		return data
	}
	store := func(path string, change *bigtable.Mutation) { change.Set("f", "contents", 0, contents(path)) }

	f := startFederation(t, 3, "--partition-size", partitionSize)
	n1, n2, n3 := f.Nodes[0], f.Nodes[1], f.Nodes[2]
	table := f.createTable(n1, "src")
	slices.Sort(paths)
	// The last few files are written after the compaction, so that the restart also has journals to replay.
	early, late := paths[:len(paths)-20], paths[len(paths)-20:]
	bulkApply(t, table, early, 20, store)
	middle := keytext.Format(early[len(early)/2])
	f.run(n2, "split", "src", middle)
	f.run(n2, "move", "src", middle, n3.Name)
	f.run(n3, "join", "src", "")
	f.run(n3, "compact", "src")
	bulkApply(t, table, late, 20, store)
	requireActions(f, metadata.Build, metadata.Merge, metadata.Split, metadata.ScatterSplit, metadata.Join, metadata.Move)

	f.stop(f.Nodes...)
	f.start(f.Nodes...)
	requireExactly(t, f.openTable(n2, "src"), paths, contents)
	checkup, err := query[admin.Checkup](f, n3, "check")
	testutil.Must(t, err)
	t.Logf("%d files take %d bytes in %d partitions", len(paths), checkup.Bytes, checkup.Partitions)
}

// requireActions requires that status has counted each of actions.
func requireActions(f *federation, actions ...metadata.Action) {
	f.t.Helper()
	status, err := query[admin.Status](f, f.Nodes[0], "status")
	testutil.Must(f.t, err)
	for _, action := range actions {
		if status.Actions[action] == 0 {
			f.t.Errorf("status has counted no %s: %v", action, status.Actions)
		}
	}
}
