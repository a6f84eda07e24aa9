//go:build long

package main

import (
	"testing"

	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/node"
	"github.com/spillway-db/spillway/internal/testing/testutil"
)

func TestLongOnlyCopyIsNotRemoved(t *testing.T) {
	f, _ := operated(t, 3, func(c *node.Config) { c.Replicas, c.Segments = 1, "" })
	f.do("move", "t", "", "n1").expect(0)
	f.do("status").expect(0, "The segment store lies inside the --data of node n0")
	f.do("remove", "n0").expect(exitFailure, "the segment store lies inside its --data")
	for _, stopped := range f.Nodes[1:] {
		testutil.Must(t, stopped.Close())
		f.awaitState(stopped.Name(), admin.Down)
	}
	f.do("remove", "n1").expect(exitFailure, "its data could be lost")
	f.do("remove", "n2").expect(0, "n2 is removed")
	if state := f.State(); state.ServiceAt(f.Nodes[1].ID()) == nil || state.ServiceAt(f.Nodes[2].ID()) != nil {
		t.Error("the service that owns a partition must stay, and the empty one must be retired")
	}
	f.do("check").expect(exitFailure, "n1 has not served 1 partition")
}
