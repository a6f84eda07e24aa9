package rowfile

import (
	"errors"
	"io"
	"slices"
	"strings"
)

// fields is one CSV record.
type fields struct {
	line   int
	values []string
}

func isBlank(text string) bool { return strings.TrimSpace(text) == "" }

// width counts the fields up to the last that is not blank.
func (f fields) width() int {
	for i, value := range slices.Backward(f.values) {
		if !isBlank(value) {
			return i + 1
		}
	}
	return 0
}

// splitter divides lines into records. Package encoding/csv would not do: it knows no lone CR, does
// not bound a record, and must either refuse 5" in an unquoted field or overlook broken quoting.
type splitter struct {
	next      func() (line, error)
	delimiter string
	// trim drops the spaces around fields, though not those inside quotes.
	trim bool
	// endsWithCR says that a lone CR is this file's line ending, and so is not part of a value.
	endsWithCR bool
}

// split returns the next record that is not blank, reusing values, or io.EOF.
func (s *splitter) split(values []string) (fields, error) {
	for {
		current, err := s.next()
		if err != nil {
			return fields{}, err
		}
		record := fields{line: current.number, values: values[:0]}
		for more := true; more; {
			var value string
			if value, more, err = s.cut(&current); err != nil {
				return fields{}, err
			}
			record.values = append(record.values, value)
		}
		if s.endsWithCR = current.bareCR; record.width() > 0 {
			return record, nil
		}
	}
}

// cut takes a field off the front of current, and reports whether another follows.
func (s *splitter) cut(current *line) (value string, more bool, err error) {
	if s.trim {
		current.text = s.trimLeft(current.text)
	}
	if !strings.HasPrefix(current.text, `"`) {
		if value, current.text, more = strings.Cut(current.text, s.delimiter); s.trim {
			value = strings.TrimSpace(value)
		}
		return value, more, nil
	}
	opened := current.number
	if value, err = s.cutQuoted(current); err != nil {
		return "", false, err
	}
	if current.text, more = strings.CutPrefix(s.trimLeft(current.text), s.delimiter); !more && current.text != "" {
		return "", false, errorAt(opened, `a quoted field is followed by %.20q and not by %q; a quote inside quotes is written "", and --delimiter names another delimiter`,
			current.text, s.delimiter)
	}
	return value, more, nil
}

func (s *splitter) trimLeft(text string) string {
	if s.delimiter == " " {
		return text
	}
	return strings.TrimLeft(text, " ")
}

// cutQuoted reads from an opening quote to its closing one, across lines if need be.
func (s *splitter) cutQuoted(current *line) (string, error) {
	var value strings.Builder
	opened := current.number
	for current.text = current.text[1:]; value.Len() <= maxRecordBytes; {
		before, after, closed := strings.Cut(current.text, `"`)
		value.WriteString(before)
		if closed {
			var doubled bool
			if current.text, doubled = strings.CutPrefix(after, `"`); !doubled {
				return value.String(), nil
			}
			value.WriteByte('"')
			continue
		}
		// Line breaks become LF, so that a value does not depend on the system that saved the file.
		if current.bareCR && !s.endsWithCR {
			value.WriteByte('\r')
		} else {
			value.WriteByte('\n')
		}
		var err error
		if *current, err = s.next(); errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return "", err
		}
	}
	return "", errorAt(opened, "a quote opens here and is never closed; the file may have been cut short")
}
