package filter

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"

	"rsc.io/binaryregexp"
	"rsc.io/binaryregexp/syntax"
)

const (
	// maxInstructions bounds the memory of a filter's patterns. Counted repetition lets a short
	// pattern compile to a huge program.
	maxInstructions = 100_000
	// A match takes up to one step for each instruction and byte.
	stepsPerUnit = 64
	// maxUnmeteredSteps is the longest match that runs with no look at the time limit.
	maxUnmeteredSteps = 1 << 22
)

// shape names the patterns that need no automaton.
type shape uint8

const (
	general shape = iota
	exact
	startsWith
	contains
)

// pattern is an RE2 expression that must match the whole of a string of raw bytes.
type pattern struct {
	shape shape
	// prefix starts every match. literal is what a pattern of the shape contains looks for.
	prefix, literal []byte
	program         *binaryregexp.Regexp
	instructions    int
}

// CheckPattern returns why a filter would refuse source as a regular expression, or nil.
func CheckPattern(source []byte) error {
	_, err := compilePattern(source, maxInstructions)
	return err
}

func compilePattern(source []byte, allowedInstructions int) (*pattern, error) {
	// The parser reads UTF-8, and the matcher takes each byte for the rune of the same value.
	runes := make([]rune, len(source))
	for i, b := range source {
		runes[i] = rune(b)
	}
	text := string(runes)
	tree, err := syntax.Parse(text, syntax.Perl)
	if err != nil {
		return nil, err
	}
	p := &pattern{}
	if p.instructions, err = measure(tree); err != nil {
		return nil, err
	}
	if p.instructions > allowedInstructions {
		return nil, fmt.Errorf("the filter's patterns compile to more than the limit of %d instructions", maxInstructions)
	}
	if p.classify(tree); p.shape != general {
		return p, nil
	}
	if p.program, err = binaryregexp.Compile(`\A(?:` + text + `)\z`); err != nil {
		// The pattern parses alone, so it ends in a \Q that has swallowed the bracket.
		p.program, err = binaryregexp.Compile(`\A(?:` + text + `\E)\z`)
	}
	return p, err
}

// measure estimates the size of tree's program, and refuses a literal that no byte can equal.
func measure(tree *syntax.Regexp) (int, error) {
	size := 1
	if tree.Op == syntax.OpLiteral {
		if size = len(tree.Rune); slices.Max(tree.Rune) > 0xff {
			return 0, errors.New(`patterns match raw bytes, so no character may exceed \xff`)
		}
	}
	for _, sub := range tree.Sub {
		part, err := measure(sub)
		if err != nil {
			return 0, err
		}
		size += part
	}
	if tree.Op == syntax.OpRepeat {
		size *= max(tree.Min+1, tree.Max)
	}
	return min(size, maxInstructions+1), nil
}

func (p *pattern) classify(tree *syntax.Regexp) {
	parts := []*syntax.Regexp{tree}
	if tree.Op == syntax.OpConcat {
		parts = tree.Sub
	}
	p.prefix = literalOf(parts[0])
	switch {
	case tree.Op == syntax.OpEmptyMatch || (p.prefix != nil && len(parts) == 1):
		p.shape = exact
	case p.prefix != nil && len(parts) == 2 && isAnything(parts[1]):
		p.shape = startsWith
	case len(parts) == 3 && isAnything(parts[0]) && isAnything(parts[2]):
		if p.literal = literalOf(parts[1]); p.literal != nil {
			p.shape = contains
		}
	}
}

// literalOf returns the one string that tree matches, or nil.
func literalOf(tree *syntax.Regexp) []byte {
	if tree.Op != syntax.OpLiteral || tree.Flags&syntax.FoldCase != 0 {
		return nil
	}
	literal := make([]byte, len(tree.Rune))
	for i, r := range tree.Rune {
		literal[i] = byte(r)
	}
	return literal
}

func isAnything(tree *syntax.Regexp) bool {
	return tree.Op == syntax.OpStar && tree.Sub[0].Op == syntax.OpAnyChar
}

// matches answers arbitrarily if the meter stops the read.
func (p *pattern) matches(text []byte, meter *Meter) bool {
	switch p.shape {
	case exact:
		return bytes.Equal(text, p.prefix)
	case startsWith:
		return bytes.HasPrefix(text, p.prefix)
	case contains:
		return bytes.Contains(text, p.literal)
	}
	if steps := len(text) * p.instructions; steps <= maxUnmeteredSteps {
		return meter.Spend(steps/stepsPerUnit) && p.program.Match(text)
	}
	return p.program.MatchReader(&meteredText{rest: text, meter: meter, unitsPerByte: 1 + p.instructions/stepsPerUnit})
}

// meteredText keeps the time limit in force during a long match.
type meteredText struct {
	rest         []byte
	meter        *Meter
	unitsPerByte int
}

func (t *meteredText) ReadByte() (byte, error) {
	if len(t.rest) == 0 || !t.meter.Spend(t.unitsPerByte) {
		return 0, io.EOF
	}
	b := t.rest[0]
	t.rest = t.rest[1:]
	return b, nil
}
