package rowfile

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// The columns of a file that has one cell in each record, in the order in which they are written.
const (
	rowField = iota
	familyField
	qualifierField
	timestampField
	valueField
	escapedField
	fieldCount
)

var fieldNames = [fieldCount]string{"row", "family", "qualifier", "timestamp", "value", "escaped"}

func fieldNamed(name string) int {
	return slices.Index(fieldNames[:], strings.ToLower(strings.TrimSpace(name)))
}

// isCellHeader goes by the two names that no ordinary table has together, so that a file that lacks
// another is told so.
func isCellHeader(header fields) bool {
	has := func(field int) bool {
		return slices.ContainsFunc(header.values, func(name string) bool { return fieldNamed(name) == field })
	}
	return has(familyField) && has(qualifierField)
}

// cellLayout has one cell in each record. It is what export writes.
type cellLayout struct {
	// at holds each field's position in a record, or -1.
	at [fieldCount]int
}

func newCellLayout(header fields, options *Options) (*cellLayout, error) {
	if options.Family != "" {
		return nil, errorAt(header.line, "each record names its own family, so --family does not apply")
	}
	l := &cellLayout{}
	for field := range l.at {
		l.at[field] = -1
	}
	for i, name := range header.values {
		switch field := fieldNamed(name); {
		case name == "" && i > 0:
		case field < 0:
			return nil, errorAt(header.line, "column %.40q is none of %s; remove it, or name the row key with --key to store every column",
				name, strings.Join(fieldNames[:], ", "))
		case l.at[field] >= 0:
			return nil, errorAt(header.line, "column %q appears twice", name)
		default:
			l.at[field] = i
		}
	}
	for _, field := range []int{rowField, valueField} {
		if l.at[field] < 0 {
			return nil, errorAt(header.line, "a file of cells needs a column named %s; for a file of rows, name the row key with --key", fieldNames[field])
		}
	}
	return l, nil
}

func (l *cellLayout) required() int { return slices.Max(l.at[:escapedField]) + 1 }

func (l *cellLayout) appendCells(cells []Cell, values []string) ([]Cell, error) {
	var text [fieldCount]string
	for field, at := range l.at {
		if at >= 0 {
			text[field] = values[at]
		}
	}
	c := Cell{Row: text[rowField], Family: strings.TrimSpace(text[familyField]), Qualifier: text[qualifierField], Value: text[valueField]}
	var err error
	if c.Timestamp, err = ParseTimestamp(text[timestampField]); err != nil {
		return nil, err
	}
	switch flag := strings.ToLower(strings.TrimSpace(text[escapedField])); flag {
	case "", "no", "false":
	case escapedMark, "true":
		for _, part := range c.parts() {
			if *part, err = unescape(*part); err != nil {
				return nil, err
			}
		}
	default:
		return nil, fmt.Errorf("column escaped holds %.40q, and not %s or nothing; quote any value that holds the delimiter", flag, escapedMark)
	}
	return append(cells, c), nil
}

// maxListed bounds the column names in a message.
const maxListed = 12

// rowLayout has one row in each record, and a column for each of the table's.
type rowLayout struct {
	key int
	// columns has an entry for each field. That of the key, or of a field with no name, is zero.
	columns         []column
	valueTimestamps bool
}

// newRowLayout reads a header of one line.
func newRowLayout(header fields, options *Options) (*rowLayout, error) {
	names := header.values[:header.width()]
	l := &rowLayout{columns: make([]column, len(names)), valueTimestamps: options.ValueTimestamps}
	var err error
	if l.key, err = findKey(names, options); err != nil {
		return nil, &LineError{header.line, err}
	}
	// With no name over the keys, this is cbt's layout, whose names are exact.
	capitalized := names[l.key] != "" && options.HeaderCase == ""
	for i, name := range names {
		if i == l.key || name == "" {
			continue
		}
		if l.columns[i], err = options.columnNamed(name); err != nil {
			return nil, errorAt(header.line, "%w; if this line is not the header, use --header-line", err)
		}
		initial, _ := utf8.DecodeRuneInString(l.columns[i].qualifier)
		capitalized = capitalized && !unicode.IsLower(initial) && !options.knows(l.columns[i])
	}
	if at := slices.IndexFunc(l.columns, column.hasCapitals); capitalized && at >= 0 {
		return nil, errorAt(header.line, "the header is capitalized, and qualifiers are case-sensitive; store %.40q with --header-case keep, or %.40q with --header-case lower",
			l.columns[at].qualifier, strings.ToLower(l.columns[at].qualifier))
	}
	return l, l.review(header.line, options)
}

var keyNamePattern = regexp.MustCompile(`(?i)^(id|key|row([ _-]?(key|id))?)$`)

// findKey returns the field that holds row keys: the one named, the only one without a family, or the
// first.
func findKey(names []string, options *Options) (int, error) {
	key := 0
	switch _, _, qualified := cutFamily(names[0]); {
	case options.Key != "":
		if key = matchName(names, strings.TrimSpace(options.Key)); key < 0 {
			return 0, fmt.Errorf("--key %q does not name exactly one of the columns %.40q", options.Key, names[:min(len(names), maxListed)])
		}
		if names[0] == "" && key > 0 {
			return 0, errors.New("the first column has no name, so it can only be the row key; leave --key out")
		}
	case qualified && options.Family == "":
		if key = slices.IndexFunc(names, isBare); key < 0 || slices.ContainsFunc(names[key+1:], isBare) {
			return 0, fmt.Errorf("the first column, %.40q, does not look like the row key; name that with --key", names[0])
		}
	case names[0] != "" && !keyNamePattern.MatchString(names[0]):
		if other := slices.IndexFunc(names, keyNamePattern.MatchString); other > 0 {
			return 0, fmt.Errorf("either %.40q or %q could be the row key; choose with --key", names[0], names[other])
		}
	}
	return key, nil
}

// newCBTLayout reads a line of families above a line of qualifiers. A blank family repeats the last.
func newCBTLayout(families, qualifiers fields, options *Options) (*rowLayout, error) {
	if options.Family != "" || options.Key != "" {
		return nil, errorAt(families.line, "the file has cbt's two header lines, so neither --family nor --key applies")
	}
	l := &rowLayout{columns: make([]column, qualifiers.width()), valueTimestamps: options.ValueTimestamps}
	family := ""
	for i := 1; i < len(l.columns); i++ {
		if i < len(families.values) && families.values[i] != "" {
			family = families.values[i]
		}
		if qualifiers.values[i] == "" {
			continue
		}
		var err error
		if l.columns[i], err = options.resolve(column{family, qualifiers.values[i]}); err != nil {
			return nil, &LineError{families.line, err}
		}
	}
	return l, l.review(qualifiers.line, options)
}

// review refuses a header that would lose values, and says how the others were understood.
func (l *rowLayout) review(line int, options *Options) error {
	var listed []string
	seen := make(map[column]bool, len(l.columns))
	for _, c := range l.columns {
		if c == (column{}) {
			continue
		}
		if seen[c] {
			return errorAt(line, "column %.80q appears twice, so one would overwrite the other; rename one", c)
		}
		if seen[c] = true; len(listed) < maxListed {
			listed = append(listed, fmt.Sprintf("%.40q", c))
		}
	}
	if len(seen) == 0 {
		return &LineError{line, errors.New("the header names no column but the row key")}
	}
	if len(seen) > len(listed) {
		listed = append(listed, fmt.Sprintf("and %d more", len(seen)-len(listed)))
	}
	options.note("line %d: row keys are in field %d, and the columns are %s", line, l.key+1, strings.Join(listed, ", "))
	return nil
}

func (l *rowLayout) required() int { return len(l.columns) }

func (l *rowLayout) appendCells(cells []Cell, values []string) ([]Cell, error) {
	for i, c := range l.columns {
		if c == (column{}) || values[i] == "" {
			continue
		}
		next := Cell{Row: values[l.key], Family: c.family, Qualifier: c.qualifier, Timestamp: NoTimestamp, Value: values[i]}
		if l.valueTimestamps {
			next.cutTimestamp()
		}
		cells = append(cells, next)
	}
	return cells, nil
}

// cutTimestamp takes a trailing @microseconds off the value.
func (c *Cell) cutTimestamp() {
	at := strings.LastIndexByte(c.Value, '@')
	if micros, err := strconv.ParseUint(c.Value[at+1:], 10, 63); at >= 0 && err == nil {
		c.Value, c.Timestamp = c.Value[:at], int64(micros)
	}
}
