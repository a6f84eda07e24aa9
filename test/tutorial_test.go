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

// exchange is a command in a console block, and the output that the page shows for it.
type exchange struct{ command, output string }

func fencedBlocks(page, language string) (blocks []string) {
	for _, match := range regexp.MustCompile("(?s)```"+language+"\n(.*?)```").FindAllStringSubmatch(page, -1) {
		blocks = append(blocks, match[1])
	}
	return blocks
}

func exchanges(page string) (all []exchange) {
	for _, text := range regexp.MustCompile(`(?m)^\$ `).Split(strings.Join(fencedBlocks(page, "console"), ""), -1)[1:] {
		command, output, _ := strings.Cut(text, "\n")
		all = append(all, exchange{command, output})
	}
	return all
}

// variable matches what differs from run to run: times that have a fraction, sizes in bytes, and rates.
var variable = regexp.MustCompile(`\d{4}-\d\d-\d\dT[\d:]+\.\d+Z|\d+ B\b|\S+ reads and \S+ writes`)

// steady leaves out of a command's output what is variable, and the padding of columns that follows from it.
func steady(output string) string {
	return regexp.MustCompile(` +`).ReplaceAllString(variable.ReplaceAllString(output, "…"), " ")
}

func TestTutorial(t *testing.T) {
	t.Parallel()
	page, err := os.ReadFile("../docs/guide/tutorial.md")
	testutil.Must(t, err)
	source, err := os.ReadFile("../examples/weather/main.go")
	testutil.Must(t, err)
	for _, excerpt := range fencedBlocks(string(page), "go") {
		if !strings.Contains(strings.ReplaceAll(string(source), "\n\t", "\n"), excerpt) {
			t.Errorf("the tutorial's code is not in examples/weather:\n%s", excerpt)
		}
	}

	all := exchanges(string(page))
	if len(all) < 2 || !strings.HasPrefix(all[0].command, "spillway serve") {
		t.Fatalf("the tutorial should start a node and then use it, but its commands are %q", all)
	}
	f := startFederation(t, 0)
	node := f.serveAsTyped(strings.TrimPrefix(all[0].command, "spillway "))
	all = all[1:]

	// One shell runs them all, as a reader's does. A NUL ends the output of each.
	script := "set -e\n"
	for _, e := range all {
		script += strings.ReplaceAll(e.command, "127.0.0.1:8086", node.Listen) + "\nprintf '\\000'\n"
	}
	installed := t.TempDir()
	path := strings.Join([]string{filepath.Dir(f.Binary), installed, os.Getenv("PATH")}, string(os.PathListSeparator))
	shell := exec.CommandContext(t.Context(), "sh", "-c", script)
	shell.Dir, shell.Env = "..", append(launch.Environment(), "SPILLWAY_ADDR="+node.Listen, "GOBIN="+installed, "PATH="+path)
	var stderr strings.Builder
	shell.Stderr = &stderr
	printed, err := shell.Output()
	outputs := strings.Split(string(printed), "\x00")
	if err != nil {
		t.Fatalf("%s: %v\n%s", all[min(len(outputs), len(all))-1].command, err, &stderr)
	}
	for i, e := range all {
		if steady(outputs[i]) != steady(e.output) {
			t.Errorf("%s printed\n%sbut the tutorial shows\n%s", e.command, outputs[i], e.output)
		}
	}
	f.stop(node)
}
