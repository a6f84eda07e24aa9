package test

import (
	"strings"
	"testing"

	"cloud.google.com/go/bigtable"

	"github.com/spillway-db/spillway/internal/testutil"
)

func TestSameCommandLineRestartsANode(t *testing.T) {
	f := startFederation(t, 1)
	node := f.Nodes[0]
	f.createTable(node, "t")
	f.stop(node)
	f.start(node)
	f.kill(node)
	f.start(node)
	write := bigtable.NewMutation()
	write.Set("f", "q", 0, []byte("v"))
	testutil.Must(t, f.openTable(node, "t").Apply(patience(t), "row", write))

	_, err := spillway(t, node.Args...)
	if err == nil || !strings.Contains(err.Error(), "another spillway process is using") {
		t.Errorf("a second process on one data directory got: %v", err)
	}
}
