package test

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/internal/tools/launch"
)

// readmePart returns the groups of the first match of pattern in the README.
func readmePart(t *testing.T, pattern string) []string {
	t.Helper()
	readme, err := os.ReadFile("../README.md")
	testutil.Must(t, err)
	match := regexp.MustCompile(pattern).FindStringSubmatch(string(readme))
	if match == nil {
		t.Fatalf("nothing in the README matches %s", pattern)
	}
	return match[1:]
}

// serveAsTyped starts a node with the arguments that a page gives. Variables keep it off the default ports
// and directory.
func (f *federation) serveAsTyped(arguments string) *launch.Node {
	f.t.Helper()
	node, err := f.Define()
	testutil.Must(f.t, err)
	node.Args = strings.Fields(arguments)
	node.Env = []string{"SPILLWAY_DATA=" + node.Data, "SPILLWAY_LISTEN=" + node.Listen, "SPILLWAY_PEER=" + node.Peer, "SPILLWAY_HTTP=" + node.HTTP}
	f.start(node)
	return node
}

func TestReadmeExample(t *testing.T) {
	t.Parallel()
	serve := readmePart(t, `(?m)^\$ bin/spillway (serve.*)$`)[0]
	client := readmePart(t, `(?m)^\$ BIGTABLE_EMULATOR_HOST=127\.0\.0\.1:8086 go run (\S+)\n(.*\n)`)
	source, err := os.ReadFile(filepath.Join("..", client[0], "main.go"))
	testutil.Must(t, err)
	if excerpt := readmePart(t, "(?s)```go\n(.*?)```")[0]; !strings.Contains(strings.ReplaceAll(string(source), "\n\t", "\n"), excerpt) {
		t.Errorf("the README's code is not in %s:\n%s", client[0], excerpt)
	}

	f := startFederation(t, 0)
	node := f.serveAsTyped(serve)
	example := exec.CommandContext(t.Context(), "go", "run", client[0])
	example.Dir, example.Env = "..", append(os.Environ(), "BIGTABLE_EMULATOR_HOST="+node.Listen)
	var stderr strings.Builder
	example.Stderr = &stderr
	if output, err := example.Output(); err != nil || string(output) != client[1] {
		t.Errorf("the example printed %q and ended with %v, but the README says %q:\n%s", output, err, client[1], &stderr)
	}
	f.run(node, "status")
	f.stop(node)
}

func TestReadmeListsEveryPage(t *testing.T) {
	pages, err := filepath.Glob("../docs/*/*.md")
	testutil.Must(t, err)
	manual := readmePart(t, `(?s)## Manual\n(.*)`)[0]
	for _, page := range pages {
		if link := "(" + strings.TrimPrefix(page, "../") + ")"; !strings.Contains(manual, link) {
			t.Errorf("the README's table of pages lacks %s", link)
		}
	}
}
