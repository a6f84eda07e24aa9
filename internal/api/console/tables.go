package console

import (
	"cmp"
	"context"
	"errors"
	"net/url"
	"slices"
	"strconv"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/access/auth"
	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/api/heat"
	"github.com/spillway-db/spillway/internal/base/keytext"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

const partitionsPerPage = 25

// selection is the rows that a request is about.
type selection struct {
	state *metadata.State
	table *metadata.Table
	rows  partition.Range
	query url.Values
}

// ofTable reads the parameters table, start and end. It is the one way to a table, and so the one place
// that holds a token to its own.
func ofTable[T any](c *console, ask func(context.Context, selection) (T, error)) question[T] {
	return func(ctx context.Context, query url.Values) (none T, _ error) {
		name := query.Get("table")
		if !auth.Sees(ctx, name) {
			return none, status.Errorf(codes.PermissionDenied, "the token is not for the table %.200q", name)
		}
		s := selection{state: c.Admin.Index.State(), query: query}
		if s.table = s.state.TableNamed(name); s.table == nil {
			return none, status.Errorf(codes.NotFound, "there is no table %.200q", name)
		}
		start, startErr := keytext.Parse(query.Get("start"))
		end, endErr := keytext.Parse(query.Get("end"))
		if err := cmp.Or(startErr, endErr); err != nil {
			return none, status.Error(codes.InvalidArgument, err.Error())
		}
		if s.rows = (partition.Range{Table: s.table.ID, Start: start, End: end}); s.rows.Empty() {
			return none, status.Error(codes.InvalidArgument, "the start must lie before the end")
		}
		return ask(ctx, s)
	}
}

// count reads a parameter that is a whole number, and zero if it is absent.
func (s selection) count(name string) (int, error) {
	value, err := strconv.ParseUint(cmp.Or(s.query.Get(name), "0"), 10, 31)
	if err != nil {
		return 0, status.Errorf(codes.InvalidArgument, "%s must be a whole number", name)
	}
	return int(value), nil
}

type tableSummary struct {
	Name     string   `json:"name"`
	Families []string `json:"families"`
	holding
}

// holding totals some partitions.
type holding struct {
	Partitions int   `json:"partitions"`
	Bytes      int64 `json:"bytes"`
	// Depth is that of the deepest.
	Depth int `json:"depth"`
	// Owners counts them by node.
	Owners map[string]int `json:"owners"`
}

func total(partitions []admin.Partition) holding {
	sum := holding{Partitions: len(partitions), Owners: make(map[string]int)}
	for _, p := range partitions {
		sum.Bytes, sum.Depth = sum.Bytes+p.Bytes, max(sum.Depth, p.Depth)
		sum.Owners[p.Node]++
	}
	return sum
}

func (c *console) tables(ctx context.Context, _ url.Values) ([]tableSummary, error) {
	state, summaries := c.Admin.Index.State(), []tableSummary{}
	if state.Revision == 0 {
		return nil, admin.ErrUnknown
	}
	for table := range state.Tables("") {
		if !auth.Sees(ctx, table.Name) {
			continue
		}
		summary := tableSummary{Name: table.Name, Families: []string{}, holding: total(admin.Partitions(state, table.Range()))}
		for _, family := range table.Families {
			summary.Families = append(summary.Families, family.Name)
		}
		summaries = append(summaries, summary)
	}
	return summaries, nil
}

func (c *console) heatMap(ctx context.Context, s selection) (heat.Map, error) {
	seconds, err := s.count("seconds")
	if err != nil {
		return heat.Map{}, err
	}
	return c.Heat.Draw(ctx, s.table, s.rows, time.Duration(seconds)*time.Second), nil
}

// partitionPage is Page, and the totals of all that were selected.
type partitionPage struct {
	holding
	Offset  int               `json:"offset"`
	PerPage int               `json:"per_page"`
	Page    []admin.Partition `json:"page"`
}

func (c *console) partitions(_ context.Context, s selection) (partitionPage, error) {
	offset, err := s.count("offset")
	if err != nil {
		return partitionPage{}, err
	}
	all := admin.Partitions(s.state, s.rows)
	switch s.query.Get("order") {
	case "", "key":
	case "bytes":
		slices.SortStableFunc(all, func(a, b admin.Partition) int { return cmp.Compare(b.Bytes, a.Bytes) })
	case "depth":
		slices.SortStableFunc(all, func(a, b admin.Partition) int { return cmp.Compare(b.Depth, a.Depth) })
	default:
		return partitionPage{}, status.Error(codes.InvalidArgument, "order must be key, bytes or depth")
	}
	if offset >= len(all) {
		// Joins have taken the page away.
		offset = max(0, len(all)-1) / partitionsPerPage * partitionsPerPage
	}
	return partitionPage{holding: total(all), Offset: offset, PerPage: partitionsPerPage, Page: all[offset:min(len(all), offset+partitionsPerPage)]}, nil
}

type explanation struct {
	admin.Explanation
	// Previous is the start of the partition before, if there is one.
	Previous *keytext.Key `json:"previous,omitempty"`
}

// explain is about the partition that holds the first row of the selection.
func (c *console) explain(ctx context.Context, s selection) (result explanation, _ error) {
	err := c.Admin.Explain(ctx, partition.Row(s.table.ID, s.rows.Start), func(explained admin.Explanation) error {
		result.Explanation = explained
		return nil
	})
	if errors.Is(ctx.Err(), context.DeadlineExceeded) {
		return result, status.Error(codes.Unavailable, "the partition's owner does not answer")
	}
	if err == nil && result.Start != "" {
		if before := s.state.LocateLast(partition.Range{Table: s.table.ID, End: string(result.Start)}); before != nil {
			result.Previous = new(keytext.Key(before.Range.Start))
		}
	}
	return result, err
}
