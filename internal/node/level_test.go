package node_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/base/codec"
	"github.com/spillway-db/spillway/internal/base/wire"
	"github.com/spillway-db/spillway/internal/cluster/peer"
	"github.com/spillway-db/spillway/internal/node"
	"github.com/spillway-db/spillway/internal/storage/objectstore"
	"github.com/spillway-db/spillway/internal/testing/nodetest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/metadata"
)

// haveFormat checks the first lines of the files that match patterns.
func haveFormat(level metadata.Level, patterns ...string) error {
	for _, pattern := range patterns {
		paths, err := filepath.Glob(pattern)
		if err != nil || len(paths) == 0 {
			return fmt.Errorf("nothing matches %s: %w", pattern, err)
		}
		for _, path := range paths {
			data, err := os.ReadFile(path)
			if line, _, _ := strings.Cut(string(data), "\n"); !strings.HasSuffix(line, fmt.Sprint("format ", level)) {
				return fmt.Errorf("%s starts with %q: %w", path, line, err)
			}
		}
	}
	return nil
}

func expectMarks(t *testing.T, f *nodetest.Federation, level metadata.Level) {
	t.Helper()
	store := f.Configs[0].Segments
	testutil.Must(t, haveFormat(level, filepath.Join(store, "FEDERATION"), filepath.Join(filepath.Dir(store), "*", "IDENTITY")))
	testutil.Eventually(t, nodetest.Limit, func() error { return haveFormat(level, filepath.Join(store, "recovery", "*")) })
}

func TestNewFederationStartsAtTheNewestLevel(t *testing.T) {
	t.Parallel()
	f := nodetest.Start(t, 1)
	f.Add(observer)
	if level := f.State().Level(); level != metadata.NewestLevel {
		t.Errorf("the level is %d", level)
	}
	expectMarks(t, f, metadata.NewestLevel)
}

func TestLevelRisesOnlyOnFinishAndThenKeepsOlderNodesOut(t *testing.T) {
	t.Parallel()
	f := nodetest.Start(t, 1, nodetest.AtLevel1, func(config *node.Config) { config.Version = "v-" + config.Name })
	f.Add(observer)
	client, err := admin.Dial(t.Context(), f.Nodes[0].ListenAddress())
	testutil.Must(t, err)
	defer func() { testutil.Must(t, client.Close()) }()

	testutil.Must(t, f.Nodes[1].Close())
	if _, err := client.FinishUpgrade(t.Context()); status.Code(err) != codes.FailedPrecondition || !strings.Contains(err.Error(), "Node n1 does not answer") {
		t.Fatalf("with a node down: %v", err)
	}
	f.Restart(1)
	testutil.Eventually(t, nodetest.Limit, func() error {
		got, err := client.Status(t.Context())
		if err != nil || got.Level != metadata.Level1 || !got.CanFinishUpgrade || got.Nodes[0].Version != "v-n0" || got.Nodes[1].Version != "v-n1" {
			return fmt.Errorf("the status is %+v: %w", got, err)
		}
		return nil
	})
	expectMarks(t, f, metadata.Level1)
	for _, first := range []bool{true, false} {
		if got, err := client.FinishUpgrade(t.Context()); err != nil || got.Level != metadata.Level2 || got.Raised != first || got.CanFinish {
			t.Fatalf("got %+v, %v", got, err)
		}
	}
	expectMarks(t, f, metadata.Level2)

	// The first release leaves its level out. It may have been described to before the rise.
	conn, err := peer.DialJoin(f.Nodes[0].PeerAddress(), nil)
	testutil.Must(t, err)
	defer func() { testutil.Must(t, conn.Close()) }()
	store, err := objectstore.Open(t.Context(), f.Configs[0].Segments, objectstore.Options{})
	testutil.Must(t, err)
	proof, err := objectstore.WriteProof(t.Context(), store)
	testutil.Must(t, err)
	_, describeErr := wire.NewAdmissionClient(conn).Describe(t.Context(), &wire.DescribeRequest{})
	_, admitErr := wire.NewAdmissionClient(conn).Admit(t.Context(), &wire.AdmitRequest{
		Federation: f.State().Federation.ID, Node: codec.Marshal(metadata.Node{ID: "old", Name: "old"}), Proof: proof,
	})
	for _, err := range []error{describeErr, admitErr} {
		if status.Code(err) != codes.FailedPrecondition || !strings.Contains(err.Error(), "supports only level 1") {
			t.Errorf("an older node got %v", err)
		}
	}
	testutil.Must(t, store.Close())
}
