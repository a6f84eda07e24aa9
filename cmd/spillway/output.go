package main

import (
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
)

// printer writes for people. It keeps the first error, so that callers check once, at the end.
type printer struct {
	out io.Writer
	err error
}

func newPrinter(out io.Writer) *printer { return &printer{out: out} }

func (p *printer) printf(format string, args ...any) {
	if p.err == nil {
		_, p.err = fmt.Fprintf(p.out, format, args...)
	}
}

// table prints rows in aligned columns. The first row is the heading.
func (p *printer) table(rows [][]string) {
	var aligned strings.Builder
	columns := tabwriter.NewWriter(&aligned, 0, 0, 2, ' ', 0)
	cells := newPrinter(columns)
	for _, row := range rows {
		cells.printf("%s\n", strings.Join(row, "\t"))
	}
	if p.err == nil {
		p.err = cells.err
	}
	if p.err == nil {
		p.err = columns.Flush()
	}
	for line := range strings.Lines(aligned.String()) {
		p.printf("%s\n", strings.TrimRight(line, " \n"))
	}
}

// printJSON writes value as one line.
func printJSON[T any](out io.Writer, value T) error {
	encoder := json.NewEncoder(out)
	encoder.SetEscapeHTML(false)
	return encoder.Encode(value)
}
