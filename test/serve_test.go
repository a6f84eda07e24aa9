package test

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/testing/testutil"
)

func TestNodeRefusesToStartAndSaysWhy(t *testing.T) {
	t.Parallel()
	f := startFederation(t, 1)
	founder := f.Nodes[0]
	// A copy of the store has the right marker, and is still another store.
	copied := filepath.Join(f.Dir, "copy")
	testutil.Must(t, os.CopyFS(copied, os.DirFS(f.Segments())))

	for _, refusal := range []struct {
		flags []string
		want  string
	}{
		{[]string{"--segments", filepath.Join(f.Dir, "unmounted")}, "every node must"},
		{[]string{"--segments", copied}, "does not appear in the federation's"},
		{[]string{"--data", founder.Data}, "another spillway process is using"},
		{[]string{"--listen", founder.Listen}, "is in use; stop what is listening there, or choose another --listen"},
		{[]string{"--name", founder.Name}, "choose another --name"},
	} {
		node, err := f.Define(append(refusal.flags, "--join", founder.Peer)...)
		testutil.Must(t, err)
		testutil.Must(t, node.Start())
		err = node.Wait(patience(t))
		if exit, exited := errors.AsType[*exec.ExitError](err); !exited || exit.ExitCode() != 1 || !strings.Contains(node.LogTail(), refusal.want) {
			t.Errorf("with %q the node ended with %v, and should have said %q:\n%s", refusal.flags, err, refusal.want, node.LogTail())
		}
	}
	status, err := query[admin.Status](f, founder, "status")
	if testutil.Must(t, err); len(status.Nodes) != 1 {
		t.Errorf("a node that was refused is listed: %+v", status.Nodes)
	}
}
