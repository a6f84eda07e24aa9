package keytext

import (
	"encoding/json"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"

	"github.com/spillway-db/spillway/internal/testing/testutil"
)

var examples = map[string]string{
	"":               "",
	"user#1 a/b":     "user#1 a/b",
	"café 東京":        "café 東京",
	"\x00\xff":       `\x00\xff`,
	`a\x00`:          `a\\x00`,
	"\x1b[2J\n\t":    `\x1b[2J\x0a\x09`,
	"\u202e\u009b":   `\xe2\x80\xae\xc2\x9b`,
	"\ufffd\xe6\x9d": `\xef\xbf\xbd\xe6\x9d`,
}

func TestFormat(t *testing.T) {
	for key, want := range examples {
		if got := Format(key); got != want {
			t.Errorf("Format(%q) = %s, want %s", key, got, want)
		}
	}
}

func TestParseRefusesBadEscapes(t *testing.T) {
	for _, text := range []string{`\`, `a\n`, `\x`, `\x0`, `\xg0`, `\x+1`, `\\\`} {
		if key, err := Parse(text); err == nil {
			t.Errorf("Parse(%s) = %q", text, key)
		}
	}
}

func FuzzKeySurvivesJSONAndIsPrintable(f *testing.F) {
	for key := range examples {
		f.Add(key)
	}
	f.Fuzz(func(t *testing.T, key string) {
		if text := Format(key); !utf8.ValidString(text) || strings.ContainsFunc(text, func(r rune) bool { return !unicode.IsPrint(r) }) {
			t.Errorf("Format(%q) = %q", key, text)
		}
		encoded, err := json.Marshal(Key(key))
		testutil.Must(t, err)
		var decoded Key
		if testutil.Must(t, json.Unmarshal(encoded, &decoded)); string(decoded) != key {
			t.Errorf("%q came back from %s as %q", key, encoded, string(decoded))
		}
	})
}
