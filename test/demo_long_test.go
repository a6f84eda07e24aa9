//go:build long

package test

import (
	"io"
	"os"
	"strings"
	"testing"

	"github.com/spillway-db/spillway/internal/testing/testutil"
)

func TestLongDemo(t *testing.T) {
	t.Parallel()
	d := startDemo(t, "--keep")
	output := d.readThrough(t, "Press Ctrl-C")
	for _, want := range []string{"  build  ", "  merge  ", "  split  ", "  scatter split  ", "  join  ", "  move  ", "All 280 remaining rows"} {
		if !strings.Contains(output, want) {
			t.Errorf("the demo did not print %q:\n%s", want, output)
		}
	}
	if strings.ContainsAny(output, "\x1b\r") {
		t.Errorf("the demo sent a terminal's controls down a pipe:\n%q", output)
	}
	nodes := demoNode.FindAllStringSubmatch(output, -1)
	if len(nodes) != 3 {
		t.Fatalf("the demo named %d nodes:\n%s", len(nodes), output)
	}
	_, err := spillway(t, "explain", "users", "--addr", nodes[1][1])
	testutil.Must(t, err)

	testutil.Must(t, d.Process.Signal(os.Interrupt))
	_, err = io.Copy(io.Discard, d.stdout)
	testutil.Must(t, err)
	if err := d.Wait(); err != nil {
		t.Fatalf("the demo ended with %v:\n%s", err, &d.stderr)
	}
	if left, err := os.ReadDir(d.dir); err != nil || len(left) > 0 {
		t.Errorf("the demo left %v behind (%v)", left, err)
	}
}
