//go:build long

package test

import (
	"errors"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/spillway-db/spillway/internal/testing/testutil"
)

var advisedRecovery = regexp.MustCompile(`'spillway (recover [^']+)'`)

// Each case runs the very command that the refusal names.
func TestLongRefusalOfAnOlderCopyNamesAWayOut(t *testing.T) {
	for part, c := range map[string]struct {
		words string
		// kept are the rows that something still holds.
		kept []string
	}{
		"journals": {"is older than the rest of its data directory", []string{"old", "built"}},
		"index":    {"is older than the rest of its data directory", []string{"old", "built", "logged"}},
		"data":     {"is older than the segment store's record of it", []string{"old", "built"}},
		"store":    {"the segment store is older than the metadata index", []string{"old", "logged"}},
	} {
		t.Run(part, func(t *testing.T) {
			t.Parallel()
			f := startFederation(t, 1)
			node, aside := f.Nodes[0], t.TempDir()
			dir := filepath.Join(node.Data, part)
			if whole, named := map[string]string{"data": node.Data, "store": f.Segments()}[part]; named {
				dir = whole
			}
			f.createTable(node, "t")
			f.run(node, "put", "t", "old", "f:q=kept")
			f.run(node, "flush", "t")
			f.stop(node)
			testutil.Must(t, os.CopyFS(aside, os.DirFS(dir)))
			f.start(node)
			f.run(node, "put", "t", "built", "f:q=kept")
			f.run(node, "compact", "t")
			f.run(node, "put", "t", "logged", "f:q=kept")
			f.stop(node)
			testutil.Must(t, errors.Join(os.RemoveAll(dir), os.CopyFS(dir, os.DirFS(aside))))

			testutil.Must(t, node.Start())
			stopped := node.Wait(patience(t))
			advice := advisedRecovery.FindStringSubmatch(node.LogTail())
			if stopped == nil || advice == nil || !strings.Contains(node.LogTail(), c.words) {
				t.Fatalf("the node ended with %v, and said:\n%s", stopped, node.LogTail())
			}
			t.Log(node.LogTail())
			command := strings.Fields(advice[1])
			if output, err := spillway(t, command...); err != nil {
				t.Fatalf("%s printed %s: %v", advice[0], output, err)
			}
			node.Args = append(node.Args, "--data", command[slices.Index(command, "--data")+1])
			f.start(node)
			f.run(node, "put", "t", "after", "f:q=kept")
			for _, row := range append(c.kept, "after") {
				if got := f.run(node, "get", "t", row); !strings.Contains(got, "kept") {
					t.Errorf("the row %s is %q", row, got)
				}
			}
			f.run(node, "check")
		})
	}
}
