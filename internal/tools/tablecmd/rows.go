// Package tablecmd turns what people type into queries, mutations and changes of schema, for the commands
// on tables and rows. Keys, qualifiers and values are written as package keytext writes them.
package tablecmd

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"cloud.google.com/go/bigtable/apiv2/bigtablepb"

	"github.com/spillway-db/spillway/client"
	"github.com/spillway-db/spillway/internal/base/keytext"
	"github.com/spillway-db/spillway/internal/tools/rowfile"
)

// column is FAMILY:QUALIFIER, or FAMILY alone for the whole of it.
type column struct {
	family, qualifier string
	whole             bool
}

func parseColumn(text string) (column, error) {
	family, qualifier, qualified := strings.Cut(text, ":")
	if family == "" {
		return column{}, fmt.Errorf("column %q has no family; write FAMILY or FAMILY:QUALIFIER", text)
	}
	qualifier, err := parse("qualifier", qualifier)
	return column{family: family, qualifier: qualifier, whole: !qualified}, err
}

func parse(what, text string) (string, error) {
	raw, err := keytext.Parse(text)
	if err != nil {
		return "", fmt.Errorf(`the %s %q has a bad escape; write a backslash as \\ and any byte as \xNN`, what, text)
	}
	return raw, nil
}

// Put returns the mutation that sets cells, each written FAMILY:QUALIFIER=VALUE. An empty timestamp is
// the server's time.
func Put(row string, cells []string, timestamp string) (*client.Mutation, error) {
	key, keyErr := parse("row key", row)
	micros, timeErr := rowfile.ParseTimestamp(timestamp)
	if err := errors.Join(keyErr, timeErr); err != nil {
		return nil, err
	}
	mutation := client.Mutate(key)
	for _, text := range cells {
		name, value, assigned := strings.Cut(text, "=")
		if !assigned || !strings.Contains(name, ":") {
			return nil, fmt.Errorf("cell %q is not FAMILY:QUALIFIER=VALUE", text)
		}
		target, columnErr := parseColumn(name)
		value, valueErr := parse("value", value)
		switch {
		case columnErr != nil || valueErr != nil:
			return nil, errors.Join(columnErr, valueErr)
		case micros == rowfile.NoTimestamp:
			mutation.Set(target.family, target.qualifier, []byte(value))
		default:
			mutation.SetAt(target.family, target.qualifier, micros, []byte(value))
		}
	}
	return mutation, nil
}

// Delete returns the mutation that deletes columns and families or, given none, the row.
func Delete(row string, columns []string) (*client.Mutation, error) {
	key, err := parse("row key", row)
	if err != nil {
		return nil, err
	}
	mutation := client.Mutate(key)
	if len(columns) == 0 {
		return mutation.DeleteRow(), nil
	}
	for _, text := range columns {
		switch target, err := parseColumn(text); {
		case err != nil:
			return nil, err
		case target.whole:
			mutation.DeleteFamily(target.family)
		default:
			mutation.DeleteColumn(target.family, target.qualifier)
		}
	}
	return mutation, nil
}

// Read is what get, scan or grep was asked for.
type Read struct {
	// Rows, if there are any, are read instead of the range.
	Rows               []string
	Start, End, Prefix string
	Reversed           bool
	Limit              int64

	Columns []string
	// Versions is the most to read of each column, or zero for all.
	Versions int32
	// Search, if set, keeps only the cells that it finds.
	Search *Search

	Consistency, Group string
}

// Run gives the cells of each row to visit, and returns how far the scan came.
func (r Read) Run(ctx context.Context, table *client.Table, visit func([]rowfile.Cell) error) (client.Progress, error) {
	query, err := r.query()
	if err != nil {
		return client.Progress{}, err
	}
	scanner := table.Scan(query)
	for row, err := range scanner.Rows(ctx) {
		if err == nil {
			err = visit(distinct(row))
		}
		if err != nil {
			return scanner.Progress(), err
		}
	}
	return scanner.Progress(), nil
}

// distinct drops the copies of a cell, which comes once for each way in which it was asked for.
func distinct(row client.Row) []rowfile.Cell {
	cells := make([]rowfile.Cell, 0, len(row.Cells))
	var previous rowfile.Cell
	for _, c := range row.Cells {
		if next := (rowfile.Cell{Row: row.Key, Family: c.Family, Qualifier: c.Qualifier, Timestamp: c.Timestamp}); next != previous {
			previous, next.Value = next, string(c.Value)
			cells = append(cells, next)
		}
	}
	return cells
}

func (r Read) query() (client.Query, error) {
	query := client.Query{Reversed: r.Reversed, Limit: r.Limit, Group: r.Group}
	switch {
	case r.Limit < 0 || r.Versions < 0:
		return query, errors.New("--limit and --versions must not be negative")
	case r.Consistency == "eventual":
		query.Consistency = client.Eventual
	case r.Consistency != "immediate":
		return query, fmt.Errorf("--consistency must be immediate or eventual, not %q", r.Consistency)
	case r.Group != "":
		return query, errors.New("--group picks scan servers, so it needs --consistency eventual")
	}
	var problems []error
	raw := func(what, text string) string {
		parsed, err := parse(what, text)
		problems = append(problems, err)
		return parsed
	}
	for _, row := range r.Rows {
		query.Keys = append(query.Keys, raw("row key", row))
	}
	switch rows := (client.Range{Start: raw("--start", r.Start), End: raw("--end", r.End)}); {
	case len(r.Rows) > 0:
	case r.Prefix != "":
		query.Ranges = []client.Range{client.Prefix(raw("--prefix", r.Prefix))}
	case rows.End != "" && rows.Start > rows.End:
		problems = append(problems, errors.New("--start lies after --end; it is the lower key even with --reversed"))
	default:
		query.Ranges = []client.Range{rows}
	}
	filter, err := r.filter()
	query.Filter = filter
	return query, errors.Join(append(problems, err)...)
}

func (r Read) filter() (*bigtablepb.RowFilter, error) {
	var steps, columns []*bigtablepb.RowFilter
	// Versions are counted first, because overlapping columns would make two copies of one.
	if r.Versions > 0 {
		steps = append(steps, &bigtablepb.RowFilter{Filter: &bigtablepb.RowFilter_CellsPerColumnLimitFilter{CellsPerColumnLimitFilter: r.Versions}})
	}
	for _, text := range r.Columns {
		wanted, err := parseColumn(text)
		if err != nil {
			return nil, err
		}
		within := &bigtablepb.ColumnRange{FamilyName: wanted.family}
		if !wanted.whole {
			within.StartQualifier = &bigtablepb.ColumnRange_StartQualifierClosed{StartQualifierClosed: []byte(wanted.qualifier)}
			within.EndQualifier = &bigtablepb.ColumnRange_EndQualifierClosed{EndQualifierClosed: []byte(wanted.qualifier)}
		}
		columns = append(columns, &bigtablepb.RowFilter{Filter: &bigtablepb.RowFilter_ColumnRangeFilter{ColumnRangeFilter: within}})
	}
	if len(columns) > 0 {
		steps = append(steps, anyOf(columns...))
	}
	if r.Search != nil {
		search, err := r.Search.filter()
		if err != nil {
			return nil, err
		}
		steps = append(steps, search)
	}
	if len(steps) < 2 {
		return append(steps, nil)[0], nil
	}
	return &bigtablepb.RowFilter{Filter: &bigtablepb.RowFilter_Chain_{Chain: &bigtablepb.RowFilter_Chain{Filters: steps}}}, nil
}

func anyOf(filters ...*bigtablepb.RowFilter) *bigtablepb.RowFilter {
	if len(filters) == 1 {
		return filters[0]
	}
	return &bigtablepb.RowFilter{Filter: &bigtablepb.RowFilter_Interleave_{Interleave: &bigtablepb.RowFilter_Interleave{Filters: filters}}}
}
