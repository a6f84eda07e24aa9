package rowfile

import (
	"encoding/hex"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"
)

// escapedMark says that a record's fields have backslash escapes. In any other, a backslash is itself.
const escapedMark = "yes"

// formulaStarts make a spreadsheet evaluate a field. The full-width forms do so in some languages.
const formulaStarts = "=+-@＝＋－＠"

func (c *Cell) parts() [4]*string { return [...]*string{&c.Row, &c.Family, &c.Qualifier, &c.Value} }

// isPrintable includes the joiners, which emoji and several scripts are written with.
func isPrintable(r rune) bool {
	return r != utf8.RuneError && (unicode.IsGraphic(r) || unicode.Is(unicode.Join_Control, r))
}

// nextUnsafe finds the first character from an offset on that a terminal, a spreadsheet or a text
// editor would act on or change. If there is none, at is the text's length.
func nextUnsafe(text string, from int) (at, size int) {
	for at = from; at < len(text); at += size {
		r := rune(text[at])
		if size = 1; r >= utf8.RuneSelf {
			r, size = utf8.DecodeRuneInString(text[at:])
		}
		switch {
		case r >= 'A' && r <= 'z' || r >= '0' && r <= '9':
		case !isPrintable(r):
			return at, size
		case unicode.IsSpace(r) && (at == 0 || at+size == len(text)):
			return at, size
		case strings.ContainsRune(formulaStarts, r) && startsField(text[:at]):
			return at, size
		}
	}
	return len(text), 0
}

// startsField reports whether a spreadsheet could see a field start after this text. One that is set
// to split at semicolons does so whatever the quotes say.
func startsField(before string) bool {
	before = strings.TrimRight(before, ` "`)
	return before == "" || before[len(before)-1] == ';'
}

func isSafe(text string) bool {
	at, _ := nextUnsafe(text, 0)
	return at == len(text)
}

func escape(text string) string {
	var escaped []byte
	for from := 0; from < len(text); {
		at, size := nextUnsafe(text, from)
		escaped = append(escaped, strings.ReplaceAll(text[from:at], `\`, `\\`)...)
		for _, b := range []byte(text[at : at+size]) {
			if short := strings.IndexByte(shortBytes, b); short >= 0 {
				escaped = append(escaped, '\\', shortNames[short])
			} else {
				escaped = hex.AppendEncode(append(escaped, `\x`...), []byte{b})
			}
		}
		from = at + size
	}
	return string(escaped)
}

// The bytes that have escapes of one letter, and those letters.
const (
	shortBytes = "\n\r\t\\"
	shortNames = `nrt\`
)

func unescape(text string) (string, error) {
	plain := make([]byte, 0, len(text))
	for {
		before, after, found := strings.Cut(text, `\`)
		if plain = append(plain, before...); !found {
			return string(plain), nil
		}
		if after != "" && strings.IndexByte(shortNames, after[0]) >= 0 {
			plain, text = append(plain, shortBytes[strings.IndexByte(shortNames, after[0])]), after[1:]
			continue
		}
		const hexLength = len("x00")
		if len(after) >= hexLength && after[0] == 'x' {
			var err error
			if plain, err = hex.AppendDecode(plain, []byte(after[1:hexLength])); err == nil {
				text = after[hexLength:]
				continue
			}
		}
		return "", fmt.Errorf(`the record is marked as escaped, but the backslash before %.4q starts none of \\, \n, \r, \t and \xHH`, after)
	}
}
