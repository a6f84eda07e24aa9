package tablecmd

import (
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"

	"cloud.google.com/go/bigtable/apiv2/bigtablepb"

	"github.com/spillway-db/spillway/internal/query/filter"
)

// Search is text to look for in row keys, qualifiers and values.
type Search struct {
	Text               string
	Regexp, IgnoreCase bool
}

func (s Search) filter() (*bigtablepb.RowFilter, error) {
	pattern, err := s.pattern()
	if err != nil {
		return nil, err
	}
	anywhere := []byte(`\C*(?:` + pattern + `)\C*`)
	return anyOf(
		&bigtablepb.RowFilter{Filter: &bigtablepb.RowFilter_RowKeyRegexFilter{RowKeyRegexFilter: anywhere}},
		&bigtablepb.RowFilter{Filter: &bigtablepb.RowFilter_ColumnQualifierRegexFilter{ColumnQualifierRegexFilter: anywhere}},
		&bigtablepb.RowFilter{Filter: &bigtablepb.RowFilter_ValueRegexFilter{ValueRegexFilter: anywhere}},
	), nil
}

func (s Search) pattern() (string, error) {
	if s.Regexp {
		// Checked alone, a stray bracket cannot pair with those put around it.
		if err := filter.CheckPattern([]byte(s.Text)); err != nil {
			return "", fmt.Errorf("the pattern %q: %w", s.Text, err)
		}
		if s.IgnoreCase {
			return "(?i)" + s.Text, nil
		}
		return s.Text, nil
	}
	text, err := parse("text", s.Text)
	var pattern strings.Builder
	for text != "" {
		char, size := utf8.DecodeRuneInString(text)
		// Filters match bytes, so (?i) would fold each byte of a character as if it were Latin-1.
		spellings := []string{quote(text[:size])}
		for other := unicode.SimpleFold(char); s.IgnoreCase && other != char; other = unicode.SimpleFold(other) {
			spellings = append(spellings, quote(string(other)))
		}
		if text = text[size:]; len(spellings) == 1 {
			pattern.WriteString(spellings[0])
		} else {
			pattern.WriteString("(?:" + strings.Join(spellings, "|") + ")")
		}
	}
	return pattern.String(), err
}

// quote returns a pattern that matches exactly raw.
func quote(raw string) string {
	var quoted []byte
	for _, b := range []byte(raw) {
		if b < utf8.RuneSelf && !unicode.IsLetter(rune(b)) && !unicode.IsDigit(rune(b)) {
			quoted = append(quoted, '\\')
		}
		quoted = append(quoted, b)
	}
	return string(quoted)
}
