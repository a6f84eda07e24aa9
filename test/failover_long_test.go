//go:build long

package test

import (
	"os"
	"testing"

	"github.com/spillway-db/spillway/internal/testing/testutil"
)

func TestLongFounderKilledAndWipedUnderLoadLosesNothing(t *testing.T) {
	t.Parallel()
	f := startThree(t)
	founder, survivor := f.Nodes[0], f.Nodes[1]
	tr := f.newTraffic()
	tr.mixed(survivor)
	tr.awaitRows(300)

	f.kill(founder)
	testutil.Must(t, os.RemoveAll(founder.Data))
	tr.awaitProgress()
	founder.Args = append(founder.Args, "--join", survivor.Peer)
	f.start(founder)
	f.operate(survivor).awaitWhole(3)

	// Every majority now depends on the copies that were made afresh.
	f.kill(f.Nodes[2])
	tr.awaitProgress()
	tr.verify(founder)
}

func TestLongRollingRestartFailsNoRequest(t *testing.T) {
	t.Parallel()
	f := startThree(t)
	tr := f.newTraffic()
	for at, node := range f.Nodes {
		through := f.Nodes[(at+1)%3]
		tr.mixed(through)
		tr.awaitProgress()
		f.stop(node)
		tr.awaitProgress()
		f.start(node)
		f.operate(through).awaitWhole(3)
		tr.awaitProgress()
		tr.stop()
	}
	tr.verify(f.Nodes[0])
}
