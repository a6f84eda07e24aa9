// Package keytext writes arbitrary bytes as text that is safe on a terminal and in JSON, and reads
// that text back without loss.
package keytext

import (
	"fmt"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Format leaves printable UTF-8 as it is, doubles each backslash, and writes any other byte as \xNN.
func Format(key string) string {
	const hexDigits = "0123456789abcdef"
	text := make([]byte, 0, len(key))
	for key != "" {
		char, size := utf8.DecodeRuneInString(key)
		switch {
		case char == '\\':
			text = append(text, `\\`...)
		case char != utf8.RuneError && unicode.IsPrint(char):
			text = append(text, key[:size]...)
		default:
			for _, b := range []byte(key[:size]) {
				text = append(text, '\\', 'x', hexDigits[b>>4], hexDigits[b&0xf])
			}
		}
		key = key[size:]
	}
	return string(text)
}

// Parse undoes Format.
func Parse(text string) (string, error) {
	var key strings.Builder
	for rest := text; ; {
		plain, escape, escaped := strings.Cut(rest, `\`)
		key.WriteString(plain)
		if !escaped {
			return key.String(), nil
		}
		b, size := unescape(escape)
		if size == 0 {
			return "", fmt.Errorf(`bad escape at byte %d of the key; write a backslash as \\ and any byte as \xNN`, len(text)-len(escape))
		}
		key.WriteByte(b)
		rest = escape[size:]
	}
}

// unescape reads what follows a backslash. It returns a size of zero if that is no escape.
func unescape(text string) (b byte, size int) {
	if strings.HasPrefix(text, `\`) {
		return '\\', 1
	}
	if len(text) >= len("xNN") && text[0] == 'x' {
		if value, err := strconv.ParseUint(text[1:len("xNN")], 16, 8); err == nil {
			return byte(value), len("xNN")
		}
	}
	return 0, 0
}

// Key is bytes that print, and marshal, as Format writes them. Convert it to a string for the bytes.
type Key string

func (k Key) String() string { return Format(string(k)) }

// MarshalText implements encoding.TextMarshaler.
func (k Key) MarshalText() ([]byte, error) { return []byte(k.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (k *Key) UnmarshalText(text []byte) error {
	key, err := Parse(string(text))
	*k = Key(key)
	return err
}
