package test

import (
	"fmt"
	"regexp"
	"strings"
	"testing"

	"github.com/spillway-db/spillway/internal/testing/testutil"
)

var cellTime = regexp.MustCompile(`\t\d{4}-[^\t]+Z\t`)

// withoutTimes turns lines of cells into "row<TAB>column value".
func withoutTimes(output string) string { return cellTime.ReplaceAllString(output, " ") }

func TestTheCommandsOnRows(t *testing.T) {
	t.Parallel()
	// The long age keeps a write out of the segments until it is flushed.
	f := startFederation(t, 1, "--journal-age", "1h")
	node, scanServer := f.Nodes[0], f.add("--roles", "scan")
	expect := func(want string, args ...string) {
		t.Helper()
		if got := withoutTimes(f.run(node, args...)); got != want {
			t.Errorf("%q printed %q, want %q", args, got, want)
		}
	}

	// This is the example that introduced Accumulo's scan servers.
	const cell = "a\tb:c d\n"
	f.run(node, "table", "create", "test", "b", "x")
	expect("", "put", "test", "a", "b:c=d")
	expect(cell, "scan", "test")
	expect(cell, "scan", "test", "--consistency", "immediate")
	testutil.Eventually(t, limit, func() error {
		// Until gossip has reported the scan server, the owner answers.
		if got := f.run(node, "scan", "test", "--consistency", "eventual"); got != "" {
			return fmt.Errorf("an eventual scan printed %q before the flush", got)
		}
		return nil
	})
	f.run(node, "flush", "test")
	expect(cell, "scan", "test")
	expect(cell, "scan", "test", "--consistency", "eventual")

	const hostile = `k\x00` + "\t" + `x:\x1b[2J É_\x07\x9b\xc2\x9b\\` + "\n"
	expect("", "put", "test", `k\x00`, "x:\x1b[2J=É_\a"+`\x9b\xc2\x9b\\`, "--timestamp", "1000")
	expect(hostile, "get", "test", `k\x00`, "x", `x:\x1b[2J`, "--versions", "1")
	expect(`{"row":"k\u0000","family":"x","qualifier":"\u001b[2J","timestamp":1000,"value_base64":"w4lfB5vCm1w="}`+"\n", "scan", "test", "--prefix", "k", "--json")
	expect(hostile, "scan", "test", "--reversed", "--limit", "1")
	expect(hostile, "grep", "test", "-i", "é_")
	expect(hostile, "grep", "test", "[2")
	expect(cell, "grep", "test", "-E", "^[acd]$")
	expect(cell, "grep", "test", "", "--consistency", "eventual")
	expect("", "grep", "test", "d", "--start", "b")
	expect("", "delete", "test", `k\x00`, "x")
	expect(cell, "scan", "test")

	f.stop(scanServer)
	expect("", "delete", "test", "a")
	expect("", "scan", "test", "--consistency", "eventual")
	expect("[]\n", "scans", "--json")

	f.run(node, "table", "create", "projects/p/instances/i/tables/other", "f")
	f.run(node, "table", "add-family", "other", "g", "--max-versions", "2")
	f.run(node, "table", "set-gc", "other", "g", "--max-versions", "3")
	f.run(node, "table", "drop-family", "other", "f", "--yes")
	for wantMessage, args := range map[string][]string{
		"does not exist":        {"get", "test", "a"},
		"no column family":      {"scan", "test", "--columns", "typo"},
		"FAMILY:QUALIFIER=":     {"put", "test", "a", "b=1"},
		"bad escape":            {"put", "test", "a", `b:c=C:\dir`},
		"immediate or eventual": {"scan", "test", "--consistency", "strong"},
		"error parsing":         {"grep", "test", "-E", "a)|(b"},
		"no answer from n2":     {"scans", "--cancel", "1"},
		"add --yes":             {"table", "delete", "test"},
	} {
		if _, err := f.try(node, args...); err == nil || !strings.Contains(err.Error(), wantMessage) {
			t.Errorf("%q: got %v, want a failure with %q", args, err, wantMessage)
		}
	}
	f.run(node, "table", "delete", "test", "--yes")
	expect(`[{"name":"projects/p/instances/i/tables/other","families":[{"name":"g","gc":"versions() > 3"}],"protected":false}]`+"\n", "table", "list", "--json")
}
