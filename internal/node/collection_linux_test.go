package node_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/spillway-db/spillway/internal/node/nodetest"
	"github.com/spillway-db/spillway/internal/testutil"
)

func TestCollectedSegmentsAreClosedOnEveryNode(t *testing.T) {
	t.Parallel()
	f := nodetest.Start(t, 2)
	tb := createTable(t, f, "t")
	tb.put("row", "q", []byte("v"))
	for range f.Nodes {
		tb.moveAway("row")
		if got := tb.get("row"); got != "v" {
			t.Fatalf("read %q", got)
		}
	}
	testutil.Must(t, tb.admin.DeleteTable(t.Context(), "t"))
	awaitSegments(t, f, 0)
	testutil.Eventually(t, nodetest.Limit, func() error {
		descriptors, err := filepath.Glob("/proc/self/fd/*")
		for _, descriptor := range descriptors {
			// A descriptor may have been closed since it was listed.
			if file, err := os.Readlink(descriptor); err == nil && strings.HasPrefix(file, f.Configs[0].Segments+"/") {
				return fmt.Errorf("%s is still open", file)
			}
		}
		return err
	})
}
