package scenario

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"
)

// Line is where in its file a part of a scenario stands. It is zero for what a setting added.
type Line int

func (l *Line) setLine(line int) { *l = Line(line) }

func (l Line) errorf(format string, args ...any) error {
	if l == 0 {
		return fmt.Errorf(format, args...)
	}
	return fmt.Errorf("line %d: %s", l, fmt.Sprintf(format, args...))
}

// Parse reads a scenario, changed by settings of the form key=value. A key is a path with dots, in
// which a number counts the entries of a list from 1.
func Parse(text []byte, settings ...string) (*Scenario, error) {
	root, err := parseYAML(text)
	if err != nil {
		return nil, err
	}
	for _, setting := range settings {
		if err := set(root, setting); err != nil {
			return nil, fmt.Errorf("cannot set %q: %w", setting, err)
		}
	}
	s := new(Scenario)
	if err := decode(root, reflect.ValueOf(s).Elem(), "the scenario", ""); err != nil {
		return nil, err
	}
	return s, s.validate()
}

func parseYAML(text []byte) (*yaml.Node, error) {
	// The decoder reads UTF-16 by its byte-order mark, but names no line for a stray byte.
	if !bytes.HasPrefix(text, []byte{0xff, 0xfe}) && !bytes.HasPrefix(text, []byte{0xfe, 0xff}) {
		for i, line := range bytes.Split(text, []byte("\n")) {
			if !utf8.Valid(line) || bytes.IndexByte(line, 0) >= 0 {
				return nil, Line(i + 1).errorf("the text is not UTF-8; save the file as UTF-8")
			}
		}
	}
	var document, extra yaml.Node
	decoder := yaml.NewDecoder(bytes.NewReader(text))
	if err := decoder.Decode(&document); errors.Is(err, io.EOF) {
		return nil, errors.New("the scenario is empty")
	} else if err != nil {
		return nil, syntaxError(err, text)
	}
	if err := decoder.Decode(&extra); !errors.Is(err, io.EOF) {
		return nil, Line(extra.Line).errorf("a file holds one scenario, and something follows it")
	}
	return document.Content[0], nil
}

// syntaxError adds the usual causes, which cannot be seen in an editor or which the library's words hide.
func syntaxError(err error, text []byte) error {
	message := strings.TrimPrefix(err.Error(), "yaml: ")
	for i, line := range strings.Split(string(text), "\n") {
		switch line = strings.TrimLeft(line, " "); {
		case strings.HasPrefix(line, "\t"):
			return fmt.Errorf("%s; line %d is indented with a tab, where YAML needs spaces", message, i+1)
		case strings.Contains(line, ":\u00a0"):
			return fmt.Errorf("%s; line %d has a no-break space, where YAML needs a plain one", message, i+1)
		case strings.HasPrefix(line, "```"):
			return fmt.Errorf("%s; line %d is a Markdown fence", message, i+1)
		}
	}
	return errors.New(message)
}

// set puts a setting into the tree, where it is checked as if the file had said it.
func set(node *yaml.Node, setting string) error {
	path, value, found := strings.Cut(setting, "=")
	if !found || path == "" {
		return errors.New("write it as key=value")
	}
	for key := range strings.SplitSeq(strings.TrimSpace(path), ".") {
		if node.Kind == yaml.SequenceNode {
			n, err := strconv.Atoi(key)
			if err != nil || n < 1 || n > len(node.Content) {
				return fmt.Errorf("%q is not a number from 1 to %d", key, len(node.Content))
			}
			node = node.Content[n-1]
			continue
		}
		if node.Kind != yaml.MappingNode {
			return fmt.Errorf("what comes before %q has no keys", key)
		}
		at := 0
		for at < len(node.Content) && node.Content[at].Value != key {
			at += 2
		}
		if at == len(node.Content) {
			node.Content = append(node.Content, &yaml.Node{Kind: yaml.ScalarNode, Value: key}, &yaml.Node{Kind: yaml.MappingNode})
		}
		node = node.Content[at+1]
	}
	*node = yaml.Node{Kind: yaml.ScalarNode, Value: value}
	return nil
}

// decode fills into from node. Unlike the YAML library's own, it checks units and limits, and names
// the line and the key in each complaint.
func decode(node *yaml.Node, into reflect.Value, name string, tag reflect.StructTag) error {
	line := Line(node.Line)
	switch {
	case node.Kind == yaml.AliasNode:
		return line.errorf("%s is an alias; write it out", name)
	case into.Kind() == reflect.Struct:
		return decodeKeys(node, into, name)
	case into.Kind() == reflect.Slice && node.Kind != yaml.SequenceNode:
		return line.errorf("%s must be a list", name)
	case into.Kind() == reflect.Slice:
		into.Set(reflect.MakeSlice(into.Type(), len(node.Content), len(node.Content)))
		for i, entry := range node.Content {
			if err := decode(entry, into.Index(i), "an entry of "+name, ""); err != nil {
				return err
			}
		}
		return nil
	case node.Kind != yaml.ScalarNode:
		return line.errorf("%s must be a single value", name)
	}
	if err := decodeValue(strings.TrimSpace(node.Value), into, tag); err != nil {
		return line.errorf("%s is %q, but must be %v", name, node.Value, err)
	}
	return nil
}

func decodeKeys(node *yaml.Node, into reflect.Value, name string) error {
	if node.Kind != yaml.MappingNode {
		return Line(node.Line).errorf("%s must be made of keys and values", name)
	}
	if target, has := into.Addr().Interface().(interface{ setDefaults() }); has {
		target.setDefaults()
	}
	if target, has := into.Addr().Interface().(interface{ setLine(int) }); has {
		target.setLine(node.Line)
	}
	keys := make([]string, into.NumField())
	for i := range keys {
		keys[i], _, _ = strings.Cut(into.Type().Field(i).Tag.Get("key"), ",")
	}
	seen := make([]bool, len(keys))
	for pair := range slices.Chunk(node.Content, 2) {
		key, line := pair[0].Value, Line(pair[0].Line)
		at := slices.Index(keys, key)
		switch {
		case at < 0 || key == "":
			known := slices.DeleteFunc(keys, func(key string) bool { return key == "" })
			return line.errorf("%s has no key %q; it has %s", name, key, strings.Join(known, ", "))
		case seen[at]:
			return line.errorf("%s is given twice", key)
		}
		seen[at] = true
		if err := decode(pair[1], into.Field(at), key, into.Type().Field(at).Tag); err != nil {
			return err
		}
	}
	return nil
}

// decodeValue sets a string, a bool or a quantity. Its error says what the text should have been.
func decodeValue(text string, into reflect.Value, tag reflect.StructTag) error {
	switch into.Kind() {
	case reflect.String:
		if choices := strings.Fields(tag.Get("oneof")); len(choices) > 0 && !slices.Contains(choices, text) {
			return fmt.Errorf("one of %s", strings.Join(choices, ", "))
		}
		into.SetString(text)
	case reflect.Bool:
		value, err := strconv.ParseBool(text)
		if err != nil {
			return errors.New("true or false")
		}
		into.SetBool(value)
	default:
		unit, limits := into.Interface().(quantity), strings.Split(tag.Get("key"), ",")[1:]
		value, err := unit.parse(text)
		if err != nil {
			return err
		}
		least, leastErr := unit.parse(limits[0])
		most, mostErr := unit.parse(limits[1])
		if err := errors.Join(leastErr, mostErr); err != nil {
			panic(fmt.Sprintf("the limits in %s must be %v", tag, err))
		}
		if value < least || value > most {
			return fmt.Errorf("from %s to %s", limits[0], limits[1])
		}
		into.SetFloat(value)
	}
	return nil
}
