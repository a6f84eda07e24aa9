package faults

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/internal/tools/launch"
)

// restoreOlderCopy snapshots a node's disk, and in the end kills the node and puts back the snapshot's
// index, its journals, or both. The node must not help to elect a leader that lacks what it had acknowledged.
func (n *nemesis) restoreOlderCopy(victim *launch.Node) func() {
	aside, process := n.t.TempDir(), victim.PID()
	parts := [][]string{{"index"}, {"journals"}, {"index", "journals"}}[n.random.IntN(3)]
	testutil.Must(n.t, victim.Pause())
	// A process takes a moment to stop, and a file may go meanwhile.
	n.eventually(func() error {
		return errors.Join(os.RemoveAll(aside), os.CopyFS(aside, os.DirFS(dataDir(victim))))
	})
	testutil.Must(n.t, victim.Resume())
	return func() {
		// A loss of power may have taken the marks, and then nothing is promised of a restore.
		if !victim.Running() || victim.PID() != process {
			return
		}
		n.crash(keepAll, victim)
		for _, part := range parts {
			from, to := filepath.Join(aside, part), filepath.Join(dataDir(victim), part)
			testutil.Must(n.t, os.RemoveAll(to))
			if _, err := os.Stat(from); err == nil {
				testutil.Must(n.t, os.CopyFS(to, os.DirFS(from)))
			}
		}
		testutil.Must(n.t, filepath.WalkDir(dataDir(victim), func(path string, _ fs.DirEntry, err error) error {
			return errors.Join(err, n.disk.Sync(path))
		}))
		n.t.Logf("restored %q of %s", parts, victim.Name)
	}
}
