package scenario

import (
	"encoding/binary"
	"reflect"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/spillway-db/spillway/internal/testing/testutil"
)

const sample = `nodes: 4
journal_size: 32MiB
hardware: {disk_speed: 1.5GB/s}
tables:
  - rows: 1_000_000
    load:
      - {op: write, rate: 800/s}
      - {op: read, keys: hotspot, share: 2.5%, every: 1m30s, rate: 1e3/s}
events:
  - {at: 20m, lose_node: 2}
`

func TestParse(t *testing.T) {
	s, err := Parse([]byte(sample), "tables.1.load.1.rate=5/s", "row.size=100B", "duration=2h")
	testutil.Must(t, err)
	hotspot := Stream{Line: 8, Op: Read, Keys: Hotspot, Rate: 1000, To: 1, Stop: 7200, Share: 0.025, Every: 90}
	if load := s.Tables[0].Load; load[0].Rate != 5 || load[1] != hotspot {
		t.Errorf("the streams are %+v", load)
	}
	if s.JournalSize != 32<<20 || s.PartitionSize != 256<<20 || s.Hardware.DiskSpeed != 1.5e9 || s.Hardware.Cores != 4 || s.Row.Size != 100 || s.Row.Key != 16 {
		t.Errorf("the scenario is %+v", s)
	}
}

func TestBuiltinsParse(t *testing.T) {
	for _, name := range Builtins() {
		text, err := Builtin(name)
		testutil.Must(t, err)
		if s, err := Parse(text); err != nil || s.About == "" {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestFilesAsEditorsSaveThem(t *testing.T) {
	want, err := Parse([]byte(sample))
	testutil.Must(t, err)
	wide, err := binary.Append(nil, binary.LittleEndian, utf16.Encode([]rune("\ufeff"+sample)))
	testutil.Must(t, err)
	for name, text := range map[string]string{
		"byte-order mark":  "\ufeff" + sample,
		"UTF-16":           string(wide),
		"CRLF":             strings.ReplaceAll(sample, "\n", "\r\n"),
		"spaces in units":  strings.NewReplacer("32MiB", "32 mib", "2.5%", "2.5 %", "1m30s", "1m 30s").Replace(sample),
		"no final newline": strings.TrimSpace(sample),
	} {
		if got, err := Parse([]byte(text)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
	}
}

func TestMistakesNameTheirLine(t *testing.T) {
	for _, c := range []struct{ old, mistake, want string }{
		{"nodes:", "nodse:", `line 1: the scenario has no key "nodse"; it has name, about, duration, nodes,`},
		{"nodes: 4", "nodes: 4\nnodes: 5", "line 2: nodes is given twice"},
		{"nodes: 4", "nodes: 0", `line 1: nodes is "0", but must be from 1 to 10000`},
		{"nodes: 4", "nodes:", `line 1: nodes is "", but must be a whole number`},
		{"nodes: 4", "nodes: [4]", "line 1: nodes must be a single value"},
		{"nodes: 4", "nodes: 4 # caf\xe9", "line 1: the text is not UTF-8"},
		{"32MiB", "32", `line 2: journal_size is "32", but must be a size`},
		{"32MiB", "32MiBs", "line 2: journal_size is"},
		{"32MiB", "1,5GiB", "line 2: journal_size is"},
		{"1.5GB/s", "10Gb/s", "line 3: disk_speed is"},
		{"1_000_000", "1,000,000", "line 5: rows is"},
		{"1_000_000", "16.000", "line 5: rows is"},
		{"1_000_000", ".nan", "line 5: rows is"},
		{"800/s", "800", `line 7: rate is "800", but must be a rate`},
		{"800/s", "-800/s", "line 7: rate is"},
		{"op: write", "op: put", `line 7: op is "put", but must be one of read, write, delete`},
		{"op: write, ", "", "line 7: a stream needs an op and a rate"},
		{"op: write", "op: write, every: 1m", "line 7: every is for a hotspot"},
		{"op: write", "op: write, from: 60%, to: 40%", "line 7: the stream has no rows"},
		{"op: write", "op: read, keys: latest, window: 1m", "line 7: latest keys are for reading"},
		{"2.5%", "0.025", "line 8: share is"},
		{"1m30s", "90", "line 8: every is"},
		{"    load:", "\tload:", "line 6 is indented with a tab"},
		{"journal_size: ", "journal_size:\u00a0", "line 2 has a no-break space"},
		{"nodes: 4", "```yaml\nnodes: 4", "line 1 is a Markdown fence"},
		{"lose_node: 2", "lose_node: 5", "line 10: there is no node 5"},
		{"lose_node: 2", "lose_node: 2, add_nodes: 1", "line 10: an event needs exactly one"},
		{"events:", "---\nevents:", "line 9: a file holds one scenario"},
		{sample, "", "the scenario is empty"},
		{sample, "nodes: 3", "needs from 1 to"},
	} {
		if _, err := Parse([]byte(strings.Replace(sample, c.old, c.mistake, 1))); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("with %q: got %v, want %q", c.mistake, err, c.want)
		}
	}
}

func TestBadSettings(t *testing.T) {
	for setting, want := range map[string]string{
		"nodes":           "write it as key=value",
		"nodse=3":         `has no key "nodse"`,
		"journal_size=64": "must be a size",
		"tables.2.rows=1": "not a number from 1 to 1",
		"nodes.many=1":    "has no keys",
		"tables=1":        "must be a list",
	} {
		if _, err := Parse([]byte(sample), setting); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("with %q: got %v, want %q", setting, err, want)
		}
	}
}
