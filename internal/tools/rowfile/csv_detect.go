package rowfile

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode/utf8"
)

// maxTitleRecords is how far down a header is looked for.
const maxTitleRecords = 20

var delimiters = []string{",", ";", "\t", "|"}

// dialect is one way to read the start of a CSV file.
type dialect struct {
	delimiter string
	// records starts with the header, and has its fields trimmed.
	records []fields
}

func (d dialect) headerLine() int { return d.records[0].line }

// fits reports whether the record under the header has the header's shape.
func (d dialect) fits() bool {
	if len(d.records) < 2 {
		return false
	}
	header, next := d.records[0], d.records[1]
	return isCellHeader(header) || len(next.values) >= header.width() && next.width() <= len(header.values)
}

// detectDialect finds the delimiter and the header.
func detectDialect(sample []line, options *Options) (dialect, error) {
	if isEmpty(sample) {
		return dialect{}, errors.New("the file is empty, so it has no header")
	}
	candidates, sample, err := candidateDelimiters(sample, options.Delimiter)
	if err != nil {
		return dialect{}, err
	}
	var (
		found  []dialect
		broken error
	)
	for _, delimiter := range candidates {
		records, err := splitSample(sample, delimiter, options.HeaderLine)
		if at := findHeader(records, options); at >= 0 {
			found = append(found, dialect{delimiter, records[at:]})
		} else if broken == nil {
			broken = err
		}
	}
	if slices.ContainsFunc(found, dialect.fits) {
		// A title may hold another delimiter, but then the line under it does not.
		found = slices.DeleteFunc(found, func(d dialect) bool { return !d.fits() })
	}
	slices.SortStableFunc(found, func(a, b dialect) int { return a.headerLine() - b.headerLine() })
	switch {
	case len(found) == 0 && broken != nil:
		return dialect{}, broken
	case len(found) == 0:
		return dialect{}, errorAt(max(options.HeaderLine, 1),
			"there is no header that names a row key and at least one more column; say where it is with --header-line, or what separates its names with --delimiter")
	case len(found) > 1 && found[0].headerLine() == found[1].headerLine():
		return dialect{}, errorAt(found[0].headerLine(), "either %q or %q could separate the fields; choose with --delimiter", found[0].delimiter, found[1].delimiter)
	default:
		return found[0], nil
	}
}

// candidateDelimiters also takes off the "sep=;" line that Excel understands.
func candidateDelimiters(sample []line, chosen string) (candidates []string, rest []line, err error) {
	candidates = delimiters
	if len(sample) > 0 {
		if declared, ok := strings.CutPrefix(strings.Trim(strings.ToLower(sample[0].text), `"`), "sep="); ok && len(declared) == 1 {
			candidates, sample = []string{declared}, sample[1:]
		}
	}
	switch {
	case chosen == "":
		return candidates, sample, nil
	case chosen == "tab" || chosen == `\t`:
		return []string{"\t"}, sample, nil
	case utf8.RuneCountInString(chosen) != 1 || strings.ContainsAny(chosen, "\"\r\n"):
		return nil, nil, fmt.Errorf("--delimiter is one character or the word tab, not %q", chosen)
	default:
		return []string{chosen}, sample, nil
	}
}

// splitSample returns the records from a line on, as far as they make sense, and why they stop.
func splitSample(sample []line, delimiter string, from int) (records []fields, err error) {
	sample = slices.DeleteFunc(slices.Clone(sample), func(l line) bool { return l.number < from })
	s := splitter{delimiter: delimiter, trim: true, next: func() (next line, err error) {
		if len(sample) == 0 {
			return next, io.EOF
		}
		next, sample = sample[0], sample[1:]
		return next, nil
	}}
	for {
		record, err := s.split(nil)
		if errors.Is(err, io.EOF) {
			return records, nil
		} else if err != nil {
			return records, err
		}
		for i, value := range record.values {
			record.values[i] = strings.TrimSpace(value)
		}
		records = append(records, record)
	}
}

// findHeader returns the index of the header, or -1. A record of one field is a title. A wider one is
// passed over only for a header that cannot be mistaken, since data must never be dropped as a title.
func findHeader(records []fields, options *Options) int {
	records = records[:min(len(records), maxTitleRecords)]
	first := slices.IndexFunc(records, func(record fields) bool { return record.width() > 1 })
	if first < 0 || (options.HeaderLine > 0 && first > 0) {
		return -1
	}
	for at, widest := first, 0; at < len(records) && options.HeaderLine == 0; at++ {
		switch record := records[at]; {
		case isCellHeader(record),
			isFamilyLine(records[at:]) && records[at+1].width() > widest,
			isQualified(record) && record.width() > widest && options.Family == "":
			return at
		default:
			widest = max(widest, record.width())
		}
	}
	return first
}

// isFamilyLine reports whether records start with cbt's two header lines: families, then qualifiers.
func isFamilyLine(records []fields) bool {
	return len(records) >= 2 && !slices.ContainsFunc(records[:2], func(record fields) bool {
		return record.width() < 2 || record.values[0] != ""
	})
}

// isQualified reports whether every name but the key's has the form family:qualifier.
func isQualified(header fields) bool {
	key := slices.IndexFunc(header.values, isBare)
	return header.width() > 1 && !slices.ContainsFunc(header.values[key+1:], isBare)
}

func isBare(name string) bool {
	_, _, qualified := cutFamily(name)
	return !qualified && name != ""
}
