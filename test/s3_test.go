package test

import (
	"testing"

	"github.com/spillway-db/spillway/internal/testing/s3test"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/internal/tools/launch"
)

// startOnS3 starts three nodes, of which only the founder is told where the store is.
func startOnS3(t *testing.T) (*federation, *s3test.Server) {
	server, f := s3test.Start(t), startFederation(t, 0)
	for _, flags := range [][]string{{"--segments", server.Location("store")}, nil, nil} {
		node, err := f.Define(flags...)
		testutil.Must(t, err)
		node.Env = server.Env()
		testutil.Must(t, launch.StartAll(patience(t), node))
	}
	f.operate(f.Nodes[0]).awaitWhole(3)
	return f, server
}

func TestJoinersLearnAStoreInS3(t *testing.T) {
	t.Parallel()
	f, server := startOnS3(t)
	tr := f.newTraffic()
	tr.mixed(f.Nodes[1])
	tr.awaitRows(200)
	tr.stop()
	f.run(f.Nodes[2], "flush", trafficTable)

	// A cache starts empty, so what is read after a restart comes from the bucket.
	f.kill(f.Nodes...)
	f.start(f.Nodes...)
	before := server.Requests()
	tr.verify(f.Nodes[2])
	if server.Requests() == before {
		t.Error("nothing was read from the bucket")
	}
	f.run(f.Nodes[1], "check")
}
