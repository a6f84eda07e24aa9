package test

import (
	"bufio"
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"runtime"
	"strings"
	"testing"

	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/internal/tools/launch"
)

// demoRun is a running demo, whose temporary files go in dir.
type demoRun struct {
	*exec.Cmd
	dir    string
	stdout *bufio.Reader
	stderr bytes.Buffer
}

func startDemo(t *testing.T, flags ...string) *demoRun {
	path := binary(t)
	d := &demoRun{Cmd: exec.CommandContext(patience(t), path, append([]string{"demo"}, flags...)...), dir: t.TempDir()}
	d.Env, d.Stderr = append(launch.Environment(), "TMPDIR="+d.dir), &d.stderr
	stdout, err := d.StdoutPipe()
	testutil.Must(t, err)
	d.stdout = bufio.NewReader(stdout)
	testutil.Must(t, d.Start())
	return d
}

// readThrough returns the output up to the end of the line that has marker.
func (d *demoRun) readThrough(t *testing.T, marker string) string {
	t.Helper()
	var output strings.Builder
	for {
		line, err := d.stdout.ReadString('\n')
		if output.WriteString(line); err != nil {
			t.Fatalf("the demo ended before %q: %v\n%s%s", marker, d.Wait(), &output, &d.stderr)
		}
		if strings.Contains(line, marker) {
			return output.String()
		}
	}
}

var demoNode = regexp.MustCompile(`(127\.0\.0\.1:\d+)  pid (\d+)`)

func TestNodesDieWithTheDemo(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("only Linux kills a child when its parent dies")
	}
	t.Parallel()
	d := startDemo(t)
	pid := demoNode.FindStringSubmatch(d.readThrough(t, " pid "))[2]
	testutil.Must(t, d.Process.Kill())
	if d.Wait() == nil {
		t.Fatal("the demo survived SIGKILL")
	}
	testutil.Eventually(t, limit, func() error {
		// A process that has died and not been reaped has an empty command line.
		if line, err := os.ReadFile("/proc/" + pid + "/cmdline"); err == nil && bytes.Contains(line, []byte(d.dir)) {
			return fmt.Errorf("%q is still running", line)
		}
		return nil
	})
}
