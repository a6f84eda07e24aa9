// Package rowfile reads and writes a table's cells as CSV or JSON Lines.
//
// What it writes reads back byte for byte. It reads files as people save them, and never guesses:
// where a file could mean two things, the error names the line and the flag that settles it.
package rowfile

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/spillway-db/spillway/internal/base/cell"
)

// Format is a kind of file.
type Format string

// The formats.
const (
	CSV   Format = "csv"
	JSONL Format = "jsonl"
)

// FormatOf returns the format that a file's name suggests, or "".
func FormatOf(path string) Format {
	switch filepath.Ext(strings.TrimSuffix(strings.ToLower(path), ".gz")) {
	case ".csv":
		return CSV
	case ".jsonl", ".ndjson", ".json":
		return JSONL
	default:
		return ""
	}
}

func (f Format) unknown() error { return fmt.Errorf("format %q is neither csv nor jsonl", string(f)) }

// NoTimestamp marks a cell for which the file gives none.
const NoTimestamp = -1

// Cell is one version of one column of a row. Its strings hold any bytes.
type Cell struct {
	Row, Family, Qualifier string
	Timestamp              int64
	Value                  string
}

// Record is the cells of one CSV record or JSON object, which belong to one row.
type Record struct {
	// Line is where the record starts, counting from one.
	Line  int
	Cells []Cell
}

// The values of Options.HeaderCase.
const (
	keepCase  = "keep"
	lowerCase = "lower"
)

// Options say how to read a file. Whatever is left zero is detected. Errors name each option by its
// command-line flag.
type Options struct {
	Format    Format
	Encoding  string
	Delimiter string
	// HeaderLine is the line on which a CSV file's header starts.
	HeaderLine int
	// Key names the column that holds row keys, and Family is that of columns that name none.
	Key, Family string
	// HeaderCase is "keep" or "lower".
	HeaderCase string
	// Ragged accepts CSV records that leave their last fields out.
	Ragged bool
	// Spaces is "keep" or "trim".
	Spaces string
	// ValueTimestamps reads value@timestamp, as cbt does.
	ValueTimestamps bool

	// Known holds the table's families, each with some of its qualifiers, for matching names whose
	// letter case has been changed.
	Known map[string][]string
	// Note is told what was detected or passed over.
	Note func(text string)
}

// The values of Options.Spaces.
const (
	keepSpaces = "keep"
	trimSpaces = "trim"
)

func (o *Options) check() error {
	switch {
	case o.Format != "" && o.Format != CSV && o.Format != JSONL:
		return o.Format.unknown()
	case o.HeaderCase != "" && o.HeaderCase != keepCase && o.HeaderCase != lowerCase:
		return fmt.Errorf("--header-case is %s or %s, not %q", keepCase, lowerCase, o.HeaderCase)
	case o.Spaces != "" && o.Spaces != keepSpaces && o.Spaces != trimSpaces:
		return fmt.Errorf("--spaces is %s or %s, not %q", keepSpaces, trimSpaces, o.Spaces)
	case o.HeaderLine < 0:
		return errors.New("--header-line counts from 1")
	case o.Family != "" && !cell.ValidFamilyName(o.Family):
		return fmt.Errorf("--family: %w", badFamily(o.Family))
	default:
		return nil
	}
}

func (o *Options) note(format string, args ...any) {
	if o.Note != nil {
		o.Note(fmt.Sprintf(format, args...))
	}
}

// Reader reads a file's records in order.
type Reader struct {
	// read appends the cells of the next record, which may be none, to those given.
	read   func([]Cell) (Record, error)
	buffer []Cell
}

// NewReader works out how the file is written, reading as far as its header.
func NewReader(file io.Reader, options Options) (*Reader, error) {
	if err := options.check(); err != nil {
		return nil, err
	}
	text, err := openText(file, options.Encoding)
	if err != nil {
		return nil, err
	}
	sample, err := text.sample(options.HeaderLine)
	if err != nil {
		return nil, err
	}
	if cmp.Or(options.Format, sniffFormat(sample)) == JSONL {
		if isEmpty(sample) {
			options.note("the file is empty")
		}
		return &Reader{read: newJSONReader(text, &options).read}, nil
	}
	csv, err := newCSVReader(text, sample, &options)
	if err != nil {
		return nil, err
	}
	return &Reader{read: csv.read}, nil
}

func sniffFormat(sample []line) Format {
	for _, line := range sample {
		if text := strings.TrimSpace(line.text); text != "" {
			if text[0] == '{' || text == "[" || strings.HasPrefix(text, "[{") {
				return JSONL
			}
			return CSV
		}
	}
	// An empty table is exported as no JSON lines at all.
	return JSONL
}

// Next returns the next record, valid until the following call, or io.EOF. A record without values
// has no cells.
func (r *Reader) Next() (Record, error) {
	record, err := r.read(r.buffer[:0])
	if err != nil {
		return Record{}, err
	}
	for _, c := range record.Cells {
		if err := c.check(); err != nil {
			return Record{}, &LineError{record.Line, err}
		}
	}
	r.buffer = record.Cells
	return record, nil
}

func (c *Cell) check() error {
	switch {
	case c.Row == "":
		return errors.New("the row key is empty")
	case len(c.Row) > cell.MaxRowKeySize:
		return fmt.Errorf("the row key has %d bytes; the limit is %d", len(c.Row), cell.MaxRowKeySize)
	case len(c.Qualifier) > cell.MaxQualifierSize:
		return fmt.Errorf("the qualifier has %d bytes; the limit is %d", len(c.Qualifier), cell.MaxQualifierSize)
	case !cell.ValidFamilyName(c.Family):
		return badFamily(c.Family)
	default:
		return nil
	}
}

func badFamily(name string) error {
	return fmt.Errorf("%.80q cannot name a column family, which takes %s", name, cell.FamilyNameRule)
}

// LineError is a fault at one line of a file.
type LineError struct {
	Line int
	Err  error
}

func (e *LineError) Error() string { return fmt.Sprintf("line %d: %v", e.Line, e.Err) }
func (e *LineError) Unwrap() error { return e.Err }

func errorAt(line int, format string, args ...any) error {
	return &LineError{line, fmt.Errorf(format, args...)}
}

// ParseTimestamp reads microseconds since 1970, or an RFC 3339 time. Blank text is NoTimestamp.
func ParseTimestamp(text string) (int64, error) {
	if text = strings.TrimSpace(text); text == "" {
		return NoTimestamp, nil
	}
	if micros, err := strconv.ParseInt(text, 10, 64); err == nil && micros >= 0 {
		return micros, nil
	}
	// Tools that hold the column as floating point write it so, and are exact up to 53 bits.
	if micros, err := strconv.ParseUint(strings.TrimSuffix(text, ".0"), 10, 53); err == nil {
		return int64(micros), nil
	}
	if moment, err := time.Parse(time.RFC3339, strings.Replace(text, " ", "T", 1)); err == nil && moment.Unix() >= 0 && moment.Nanosecond()%1000 == 0 {
		return moment.UnixMicro(), nil
	}
	if strings.Contains(strings.ToUpper(text), "E+") {
		return 0, fmt.Errorf("timestamp %.40q has lost its digits, as happens in a spreadsheet; open the original with that column as text", text)
	}
	return 0, fmt.Errorf("timestamp %.40q is neither whole microseconds since 1970 nor a time with its zone, such as 2024-01-31T12:00:00Z", text)
}
