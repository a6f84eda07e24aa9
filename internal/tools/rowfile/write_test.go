package rowfile

import (
	"bytes"
	"encoding/csv"
	"encoding/json"
	"math"
	"slices"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"

	"github.com/spillway-db/spillway/internal/testing/testutil"
)

func encodeAll(t *testing.T, format Format, cells []Cell) []byte {
	encoder, err := NewEncoder(format)
	testutil.Must(t, err)
	file := []byte(encoder.Header)
	for _, c := range cells {
		file = encoder.Append(file, c)
	}
	return file
}

// roundTrip checks that cells read back exactly, from files that are harmless to open or print.
func roundTrip(t *testing.T, cells []Cell) {
	t.Helper()
	for i := range cells {
		cells[i].Timestamp = max(cells[i].Timestamp, 0)
	}
	for _, format := range []Format{CSV, JSONL} {
		file := encodeAll(t, format, cells)
		if got, err := readAll(bytes.NewReader(file), Options{}); err != nil || !slices.Equal(got, cells) {
			t.Fatalf("%q read back as %#v, %v", file, got, err)
		}
		if !utf8.Valid(file) || bytes.ContainsFunc(file, func(r rune) bool { return r != '\n' && !unicode.In(r, unicode.Join_Control) && !unicode.IsGraphic(r) }) {
			t.Fatalf("%q has control characters", file)
		}
		if format == CSV {
			checkNoFormulas(t, file)
			continue
		}
		for line := range bytes.Lines(file) {
			if !json.Valid(line) {
				t.Fatalf("%q is not JSON", line)
			}
		}
	}
}

func checkNoFormulas(t *testing.T, file []byte) {
	t.Helper()
	records, err := csv.NewReader(bytes.NewReader(file)).ReadAll()
	testutil.Must(t, err)
	for _, field := range slices.Concat(append(records, strings.Split(string(file), ";"))...) {
		if first, _ := utf8.DecodeRuneInString(strings.TrimLeft(field, ` "`)); strings.ContainsRune(formulaStarts, first) {
			t.Fatalf("a spreadsheet would evaluate %q", field)
		}
	}
}

func TestRoundTrip(t *testing.T) {
	random := testutil.Rand(t)
	pieces := []string{
		"", "a", "row", "value", "yes", " ", ", ", ",", ";", "|", "\t", "\n", "\r", "\r\n", `"`, `\`, `\x41`, "=", "+", "-", "@", "＝",
		"\x00", "\x1a", "\x1b[2J", "\x7f", "\u009b", "\u00a0", "\u202e", "\ufeff", "\ufffd", "\xff", "\xc3", "é", "😀", "\u200d", "\U000e0001", "{",
	}
	text := func() (text string) {
		for range random.IntN(4) {
			text += pieces[random.IntN(len(pieces))]
		}
		return text
	}
	for range 3000 {
		cells := make([]Cell, random.IntN(4))
		for i := range cells {
			cells[i] = Cell{text(), []string{"f", "-g"}[random.IntN(2)], text(), []int64{0, 1, math.MaxInt64}[random.IntN(3)], text()}
			if cells[i].Row == "" {
				cells[i].Row = " "
			}
		}
		roundTrip(t, cells)
	}
}

func TestWrittenForm(t *testing.T) {
	cells := []Cell{{"r", "f", "path", 1000, `C:\new, é`}, {"r\xff", "f", "", 0, "=1+\\\n"}}
	for format, want := range map[Format]string{
		CSV: `row,family,qualifier,timestamp,value,escaped
r,f,path,1000,"C:\new, é",
r\xff,f,,0,\x3d1+\\\n,yes
`,
		JSONL: `{"row":"r","family":"f","qualifier":"path","timestamp":1000,"value":"C:\\new, é"}
{"row_base64":"cv8=","family":"f","qualifier":"","timestamp":0,"value":"=1+\\\n"}
`,
	} {
		if got := string(encodeAll(t, format, cells)); got != want {
			t.Errorf("got\n%swant\n%s", got, want)
		}
	}
}
