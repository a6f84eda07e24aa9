package node_test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"cloud.google.com/go/bigtable/apiv2/bigtablepb"

	"github.com/spillway-db/spillway/internal/node"
	"github.com/spillway-db/spillway/internal/testing/nodetest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/metadata"
)

func TestCollectedSegmentsAreClosedOnEveryNode(t *testing.T) {
	t.Parallel()
	f := nodetest.Start(t, 2, func(config *node.Config) { config.Roles = append(config.Roles, metadata.RoleScan) })
	tb := createTable(t, f, "t")
	tb.put("row", "q", []byte("v"))
	for range f.Nodes {
		tb.moveAway("row")
		if got := tb.get("row"); got != "v" {
			t.Fatalf("read %q", got)
		}
	}
	// Scan servers open segments apart from the data services.
	eventual, err := bigtablepb.NewBigtableClient(nodetest.Dial(t, f.Nodes[0].ListenAddress())).ReadRows(t.Context(),
		&bigtablepb.ReadRowsRequest{TableName: nodetest.TableName("t"), AppProfileId: "eventual"})
	testutil.Must(t, err)
	if found, err := eventual.Recv(); len(found.GetChunks()) == 0 || len(slices.Collect(f.State().Reservations)) == 0 {
		t.Fatalf("no scan server read the row: %v", err)
	}
	testutil.Must(t, tb.admin.DeleteTable(t.Context(), "t"))
	awaitSegments(t, f, 0)
	testutil.Eventually(t, nodetest.Limit, func() error {
		descriptors, err := filepath.Glob("/proc/self/fd/*")
		for _, descriptor := range descriptors {
			// A descriptor may have been closed since it was listed. The marker is kept open for its lock.
			if file, err := os.Readlink(descriptor); err == nil && strings.HasPrefix(file, f.Configs[0].Segments+"/") && filepath.Base(file) != "FEDERATION" {
				return fmt.Errorf("%s is still open", file)
			}
		}
		return err
	})
}
