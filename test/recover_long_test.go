//go:build long

package test

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/spillway-db/spillway/internal/storage/recovery"
	"github.com/spillway-db/spillway/internal/testing/nodetest"
	"github.com/spillway-db/spillway/internal/testing/s3test"
	"github.com/spillway-db/spillway/internal/testing/testutil"
)

func TestLongKilledFederationIsRecoveredFromItsBucket(t *testing.T) {
	bucket := s3test.Start(t)
	bucket.Setenv(t)
	store, vault := "--segments="+bucket.Location("live"), filepath.Join(t.TempDir(), "vault")
	f := startFederation(t, 1, store)
	node := f.Nodes[0]
	f.createTable(node, "t")
	f.run(node, "put", "t", "row", "f:q=kept")
	written := time.Now()
	_, schemas := nodetest.Clients(t, node.Listen)
	testutil.Must(t, schemas.CreateBackup(patience(t), "t", "c", "b", written.Add(24*time.Hour)))
	f.run(node, "backup", "export", "b", vault)
	testutil.Eventually(t, limit, func() error {
		var report recovery.Report
		output, err := spillway(t, "recover", store, "--dry-run", "--json")
		if err == nil && (json.Unmarshal([]byte(output), &report) != nil || len(report.Tables) != 1 || report.Tables[0].Complete.Before(written)) {
			err = fmt.Errorf("the dry run says %s", output)
		}
		return err
	})
	f.kill(node)
	testutil.Must(t, os.RemoveAll(node.Data))

	if _, err := spillway(t, "recover", store, "--data", node.Data); err == nil || !strings.Contains(err.Error(), "give --yes") {
		t.Fatalf("a recovery without --yes: %v", err)
	}
	if output, err := spillway(t, "recover", store, "--data", node.Data, "--yes"); err != nil || !strings.Contains(output, "COMPLETE UP TO") {
		t.Fatalf("recover printed %s: %v", output, err)
	}
	f.start(node)
	if got := f.run(node, "get", "t", "row") + f.run(node, "backup", "import", vault, "--name", "again"); !strings.Contains(got, "kept") || !strings.Contains(got, "1 row") {
		t.Errorf("got %s", got)
	}
	f.run(node, "check")
}
