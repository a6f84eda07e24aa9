package rowfile

import (
	"encoding/base64"
	"fmt"
	"strconv"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

// Encoder writes one line for each cell. Its output is UTF-8 with no control character but LF.
type Encoder struct {
	// Header starts the file.
	Header string
	Append func(dst []byte, c Cell) []byte
}

// NewEncoder returns the encoder of a format.
func NewEncoder(format Format) (Encoder, error) {
	switch format {
	case CSV:
		return Encoder{Header: strings.Join(fieldNames[:], ",") + "\n", Append: appendCSV}, nil
	case JSONL:
		return Encoder{Append: appendJSON}, nil
	default:
		return Encoder{}, format.unknown()
	}
}

func appendCSV(dst []byte, c Cell) []byte {
	mark := ""
	if !isSafe(c.Row) || !isSafe(c.Family) || !isSafe(c.Qualifier) || !isSafe(c.Value) {
		mark = escapedMark
		for _, part := range c.parts() {
			*part = escape(*part)
		}
	}
	dst = appendCSVField(appendCSVField(appendCSVField(dst, c.Row), c.Family), c.Qualifier)
	dst = append(strconv.AppendInt(dst, c.Timestamp, 10), ',')
	return append(append(appendCSVField(dst, c.Value), mark...), '\n')
}

func appendCSVField(dst []byte, text string) []byte {
	if !strings.ContainsAny(text, `",;|`) {
		return append(append(dst, text...), ',')
	}
	return append(append(append(dst, '"'), strings.ReplaceAll(text, `"`, `""`)...), '"', ',')
}

// base64Suffix ends the name of a JSON member whose bytes are not UTF-8.
const base64Suffix = "_base64"

func appendJSON(dst []byte, c Cell) []byte {
	dst = appendMember(append(dst, '{'), rowField, c.Row)
	dst = appendMember(append(dst, ','), familyField, c.Family)
	dst = appendMember(append(dst, ','), qualifierField, c.Qualifier)
	dst = strconv.AppendInt(append(dst, `,"timestamp":`...), c.Timestamp, 10)
	return append(appendMember(append(dst, ','), valueField, c.Value), '}', '\n')
}

// appendMember escapes more than package encoding/json, which passes DEL and the C1 controls through.
func appendMember(dst []byte, field int, text string) []byte {
	dst = append(append(dst, '"'), fieldNames[field]...)
	if !utf8.ValidString(text) {
		return append(base64.StdEncoding.AppendEncode(append(dst, base64Suffix+`":"`...), []byte(text)), '"')
	}
	dst = append(dst, `":"`...)
	for _, r := range text {
		switch {
		case r == '"':
			dst = append(dst, `\"`...)
		case r != '\\' && isPrintable(r):
			dst = utf8.AppendRune(dst, r)
		case strings.ContainsRune(shortBytes, r):
			dst = append(dst, '\\', shortNames[strings.IndexRune(shortBytes, r)])
		default:
			for _, unit := range utf16.AppendRune(nil, r) {
				dst = fmt.Appendf(dst, `\u%04x`, unit)
			}
		}
	}
	return append(dst, '"')
}
