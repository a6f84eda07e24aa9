package rowfile

import (
	"cmp"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"
)

// member is a name and the JSON text of its value.
type member struct {
	name string
	raw  json.RawMessage
}

func (m member) isNull() bool { return string(m.raw) == "null" }

// escapePattern matches a surrogate pair, then half of one, then any other escape.
var escapePattern = regexp.MustCompile(`(?i)\\ud[89ab]..\\ud[c-f]..|(\\ud[89a-f]..)|\\.`)

// text returns what a string says, and any other value exactly as it was written.
func (m member) text() (text string, err error) {
	if m.raw[0] != '"' {
		return string(m.raw), nil
	}
	if !slices.Contains(m.raw, '\\') {
		return string(m.raw[1 : len(m.raw)-1]), nil
	}
	if err := json.Unmarshal(m.raw, &text); err != nil || !strings.ContainsRune(text, utf8.RuneError) {
		return text, err
	}
	// Package encoding/json replaces what it cannot decode, and says nothing.
	halved := slices.ContainsFunc(escapePattern.FindAllSubmatchIndex(m.raw, -1), func(match []int) bool { return match[2] >= 0 })
	if halved || !utf8.Valid(m.raw) {
		return "", fmt.Errorf("%.40q holds something that is not Unicode text, such as half of a surrogate pair", m.name)
	}
	return text, nil
}

func parseObject(text string, members []member) ([]member, error) {
	decoder := json.NewDecoder(strings.NewReader(text))
	if opening, err := decoder.Token(); err != nil || opening != json.Delim('{') {
		return nil, fmt.Errorf("%.20q does not start a JSON object; JSON Lines has one on each line, as jq -c '.[]' makes from an array, and CSV needs --format csv", text)
	}
	for decoder.More() {
		name, err := decoder.Token()
		next := member{name: fmt.Sprint(name)}
		if err == nil {
			err = decoder.Decode(&next.raw)
		}
		if err != nil {
			return nil, badJSON(err)
		}
		members = append(members, next)
	}
	if _, err := decoder.Token(); err != nil {
		return nil, badJSON(err)
	}
	if rest := text[decoder.InputOffset():]; !isBlank(rest) {
		return nil, fmt.Errorf("the JSON object is followed by %.20q; JSON Lines has one object on each line, and nothing else", rest)
	}
	return members, nil
}

func badJSON(err error) error {
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return errors.New("the JSON object does not end on its line; the file is cut short, or indented and in need of jq -c")
	}
	return fmt.Errorf("the JSON is malformed: %w", err)
}

// maxRememberedColumns bounds the names whose columns a reader keeps.
const maxRememberedColumns = 10_000

type jsonReader struct {
	text    *textFile
	options *Options
	// appendCells is chosen by the first object.
	appendCells func([]Cell, []member) ([]Cell, error)
	members     []member
	columns     map[string]column
}

func newJSONReader(text *textFile, options *Options) *jsonReader {
	return &jsonReader{text: text, options: options, columns: make(map[string]column)}
}

func (r *jsonReader) read(cells []Cell) (Record, error) {
	next, err := r.text.next()
	for err == nil && isBlank(next.text) {
		next, err = r.text.next()
	}
	if err != nil {
		return Record{}, err
	}
	if r.members, err = parseObject(next.text, r.members[:0]); err == nil && r.appendCells == nil {
		err = r.chooseLayout()
	}
	if err == nil {
		cells, err = r.appendCells(cells, r.members)
	}
	if err != nil {
		return Record{}, &LineError{next.number, err}
	}
	return Record{Line: next.number, Cells: cells}, nil
}

func (r *jsonReader) chooseLayout() error {
	var header fields
	for _, m := range r.members {
		name, _ := cutBase64(m.name)
		header.values = append(header.values, name)
	}
	switch {
	case !isCellHeader(header) || r.options.Key != "":
		r.appendCells = r.appendRow
	case r.options.Family != "":
		return errors.New("each object names its own family, so --family does not apply")
	default:
		r.appendCells = appendJSONCell
	}
	return nil
}

func cutBase64(name string) (string, bool) {
	return strings.CutSuffix(strings.ToLower(strings.TrimSpace(name)), base64Suffix)
}

// appendJSONCell reads an object that is one cell.
func appendJSONCell(cells []Cell, members []member) ([]Cell, error) {
	var (
		text [escapedField]string
		has  [escapedField]bool
		err  error
	)
	for _, m := range members {
		name, encoded := cutBase64(m.name)
		field := fieldNamed(name)
		switch {
		case field < 0 || field == escapedField:
			return nil, fmt.Errorf("%.40q is none of %s; remove it, or name the row key with --key to store every member", m.name, strings.Join(fieldNames[:escapedField], ", "))
		case m.isNull():
			continue
		case has[field]:
			return nil, fmt.Errorf("the object has two values for %s", name)
		}
		if text[field], err = m.text(); err != nil {
			return nil, err
		}
		if has[field] = true; encoded {
			decoded, err := base64.StdEncoding.DecodeString(text[field])
			if err != nil {
				return nil, fmt.Errorf("%s: %w", name+base64Suffix, err)
			}
			text[field] = string(decoded)
		}
	}
	has[timestampField] = true
	if missing := slices.Index(has[:], false); missing >= 0 {
		return nil, fmt.Errorf("the object has no %s", fieldNames[missing])
	}
	c := Cell{Row: text[rowField], Family: text[familyField], Qualifier: text[qualifierField], Value: text[valueField]}
	c.Timestamp, err = ParseTimestamp(text[timestampField])
	return append(cells, c), err
}

// appendRow reads an object that is one row.
func (r *jsonReader) appendRow(cells []Cell, members []member) ([]Cell, error) {
	names := make([]string, len(members))
	for i, m := range members {
		names[i] = strings.TrimSpace(m.name)
	}
	keyName := cmp.Or(r.options.Key, fieldNames[rowField])
	key := matchName(names, keyName)
	if key < 0 || members[key].isNull() {
		return nil, fmt.Errorf("the object has no %q to be its row key; name the member that is with --key", keyName)
	}
	row, err := members[key].text()
	if err != nil {
		return nil, err
	}
	seen := make(map[column]bool, len(members))
	for i, m := range members {
		if i == key || m.isNull() {
			continue
		}
		at, err := r.column(names[i])
		if err != nil {
			return nil, err
		}
		if seen[at] || names[i] == names[key] {
			return nil, fmt.Errorf("the object has two values for %.80q", names[i])
		}
		seen[at] = true
		next := Cell{Row: row, Family: at.family, Qualifier: at.qualifier, Timestamp: NoTimestamp}
		if next.Value, err = m.text(); err != nil {
			return nil, err
		}
		if r.options.ValueTimestamps {
			next.cutTimestamp()
		}
		cells = append(cells, next)
	}
	return cells, nil
}

func (r *jsonReader) column(name string) (column, error) {
	if at, known := r.columns[name]; known {
		return at, nil
	}
	at, err := r.options.columnNamed(name)
	if err == nil && len(r.columns) < maxRememberedColumns {
		r.columns[name] = at
	}
	return at, err
}
