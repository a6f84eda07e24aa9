package raftgroup

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/spillway-db/spillway/internal/testing/testutil"
)

func TestScrubFindsAndMendCuresEachKindOfFile(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3, 0)
	flip := func(path string) error {
		file, err := os.OpenFile(path, os.O_WRONLY, 0)
		if err != nil {
			return err
		}
		_, err = file.WriteAt([]byte{^readFile(t, path)[44]}, 44)
		return errors.Join(err, file.Close())
	}
	for _, pattern := range []string{stateName, snapshotName, "*" + logSuffix} {
		for _, spoil := range []func(string) error{flip, os.Remove, func(path string) error { return os.Truncate(path, 40) }} {
			c.write("a", 40, 300)
			c.converge()
			// Every copy is damaged at once, so none could be rebuilt from another.
			for id, m := range c.members {
				testutil.Must(t, errors.Join(m.TakeSnapshot(t.Context()), m.Scrub(unpaced)))
				paths, err := filepath.Glob(filepath.Join(c.path(id), pattern))
				testutil.Must(t, errors.Join(err, spoil(paths[0])))
				wantError(t, m.Scrub(unpaced), ErrDamaged)
			}
			for _, m := range c.members {
				testutil.Eventually(t, patience, func() error { return m.Mend(t.Context()) })
			}
		}
	}
	want := c.converge()
	for _, id := range c.IDs {
		c.stop(id)
	}
	for _, id := range c.IDs {
		c.start(id)
	}
	if got := c.converge(); !slices.Equal(got, want) {
		t.Errorf("%d of %d entries are left after a restart", len(got), len(want))
	}
}

func TestScrubTakesNoChangeForDamage(t *testing.T) {
	t.Parallel()
	log := mustOpenLog(t, t.TempDir())
	defer func() { testutil.Must(t, log.Close()) }()
	stop, failed := make(chan struct{}), make(chan error, 1)
	go func() {
		var err error
		for running := true; running && err == nil; err = errors.Join(log.scrub(unpaced), log.state.scrub()) {
			select {
			case <-stop:
				running = false
			default:
			}
		}
		failed <- err
	}()
	for round := range 6 {
		fillSegment(t, log)
		appendBatches(t, log, 3)
		first, last := log.bounds()
		if round%2 == 0 {
			testutil.Must(t, log.DeleteRange(last-1, last))
		} else {
			testutil.Must(t, log.DeleteRange(first, last-1))
		}
	}
	close(stop)
	testutil.Must(t, errors.Join(<-failed, log.scrub(unpaced)))
}
