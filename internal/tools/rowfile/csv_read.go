package rowfile

import (
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
)

// layout turns a CSV record, which has at least as many fields as the header, into cells.
type layout interface {
	appendCells(cells []Cell, values []string) ([]Cell, error)
	// required is how many fields a record must have.
	required() int
}

type csvReader struct {
	splitter splitter
	options  *Options
	layout   layout
	// headers holds the one or two header records. The last has a name for each field.
	headers []fields
	values  []string
}

func newCSVReader(text *textFile, sample []line, options *Options) (*csvReader, error) {
	found, err := detectDialect(sample, options)
	if err != nil {
		return nil, err
	}
	r := &csvReader{options: options, headers: found.records[:1], splitter: splitter{next: text.next, delimiter: found.delimiter, trim: true}}
	switch header := found.records[0]; {
	case isCellHeader(header) && options.Key == "":
		r.layout, err = newCellLayout(header, options)
	case isFamilyLine(found.records):
		r.headers = found.records[:2]
		r.layout, err = newCBTLayout(header, found.records[1], options)
	default:
		r.layout, err = newRowLayout(header, options)
	}
	if err != nil {
		return nil, err
	}
	if err := r.skipHeader(sample); err != nil {
		return nil, err
	}
	if r.splitter.trim = options.Spaces == trimSpaces; options.Spaces == "" {
		err = checkSpaces(found.records[len(r.headers):], sample, found.delimiter)
	}
	return r, err
}

func (r *csvReader) skipHeader(sample []line) error {
	for _, above := range sample[:r.headers[0].line-1] {
		if !isBlank(strings.ReplaceAll(above.text, r.splitter.delimiter, "")) && r.options.HeaderLine == 0 {
			r.options.note("line %d: passed over %.60q, above the header", above.number, above.text)
		}
		if _, err := r.splitter.next(); err != nil {
			return err
		}
	}
	for range r.headers {
		if _, err := r.splitter.split(nil); err != nil {
			return err
		}
	}
	return nil
}

var quotedPattern = regexp.MustCompile(`"[^"]*("|$)`)

// checkSpaces refuses to guess about records typed as "a, b, c": the spaces may or may not be data.
func checkSpaces(records []fields, sample []line, delimiter string) error {
	spaced := false
	for _, record := range records {
		// Quotes say where their field starts, so a quoted field needs no space to fit the pattern.
		for _, piece := range strings.Split(quotedPattern.ReplaceAllString(sample[record.line-1].text, `"`), delimiter)[1:] {
			if piece != "" && piece[0] != ' ' && piece[0] != '"' {
				return nil
			}
			spaced = spaced || (!isBlank(piece) && piece[0] == ' ')
		}
	}
	if !spaced {
		return nil
	}
	return errorAt(records[0].line, "a space follows every %q; drop the spaces with --spaces trim, or store them with --spaces keep", delimiter)
}

func (r *csvReader) read(cells []Cell) (Record, error) {
	record, err := r.splitter.split(r.values)
	for err == nil && r.isHeader(record) {
		r.options.note("line %d: passed over a repeat of the header", record.line)
		record, err = r.splitter.split(r.values)
	}
	if errors.Is(err, io.EOF) {
		return Record{}, io.EOF
	} else if err != nil {
		return Record{}, err
	}
	if r.values, err = r.fit(record.values); err == nil {
		cells, err = r.layout.appendCells(cells, r.values)
	}
	if err != nil {
		return Record{}, &LineError{record.line, err}
	}
	return Record{Line: record.line, Cells: cells}, nil
}

// isHeader recognizes the header of a second file that was appended to the first.
func (r *csvReader) isHeader(record fields) bool {
	return slices.ContainsFunc(r.headers, func(header fields) bool {
		return slices.EqualFunc(record.values, header.values, func(value, name string) bool { return strings.TrimSpace(value) == name })
	})
}

// fit checks that a record has a field for each name in the header, and a name for each value.
func (r *csvReader) fit(values []string) ([]string, error) {
	header := r.headers[len(r.headers)-1]
	for i, value := range values {
		if i > 0 && (i >= len(header.values) || header.values[i] == "") && !isBlank(value) {
			return nil, fmt.Errorf("field %d, %.40q, has no name in the header on line %d; quote any value that holds %q, or use --header-line if the header is elsewhere",
				i+1, value, header.line, r.splitter.delimiter)
		}
	}
	if len(values) < r.layout.required() && !r.options.Ragged {
		return nil, fmt.Errorf("the record has %d of the %d fields that the header on line %d names; if those missing are the last ones, and empty, use --ragged",
			len(values), header.width(), header.line)
	}
	for len(values) < len(header.values) {
		values = append(values, "")
	}
	return values, nil
}
