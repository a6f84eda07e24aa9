package filter_test

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"regexp"
	"slices"
	"strings"
	"testing"

	pb "cloud.google.com/go/bigtable/apiv2/bigtablepb"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/internal/query/filter"
	st "github.com/spillway-db/spillway/internal/testing/readtest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/partition"
)

// naive is the filters as their specification words them: each takes a whole row and returns one.
type naive struct{ sunk []st.Cell }

func (n *naive) apply(spec *st.Spec, row []st.Cell) []st.Cell {
	row = slices.Clone(row)
	switch f := spec.GetFilter().(type) {
	case *pb.RowFilter_Chain_:
		for _, link := range f.Chain.Filters {
			row = n.apply(link, row)
		}
	case *pb.RowFilter_Interleave_:
		var pooled []st.Cell
		for _, branch := range f.Interleave.Filters {
			pooled = append(pooled, n.apply(branch, row)...)
		}
		return inOrder(pooled)
	case *pb.RowFilter_Condition_:
		branch := f.Condition.FalseFilter
		if len(n.apply(f.Condition.PredicateFilter, row)) > 0 {
			branch = f.Condition.TrueFilter
		}
		return n.apply(cmp.Or(branch, st.Block()), row)
	case *pb.RowFilter_Sink:
		n.sunk = append(n.sunk, row...)
		return nil
	case *pb.RowFilter_CellsPerRowOffsetFilter:
		return row[min(len(row), int(f.CellsPerRowOffsetFilter)):]
	case *pb.RowFilter_CellsPerRowLimitFilter:
		return row[:min(len(row), int(f.CellsPerRowLimitFilter))]
	case *pb.RowFilter_CellsPerColumnLimitFilter:
		counts := map[[2]string]int32{}
		return slices.DeleteFunc(row, func(c st.Cell) bool {
			counts[[2]string{c.Family, c.Qualifier}]++
			return counts[[2]string{c.Family, c.Qualifier}] > f.CellsPerColumnLimitFilter
		})
	case *pb.RowFilter_StripValueTransformer:
		for i := range row {
			row[i].Value = ""
		}
	case *pb.RowFilter_ApplyLabelTransformer:
		for i := range row {
			row[i].Label = f.ApplyLabelTransformer
		}
	default:
		return slices.DeleteFunc(row, func(c st.Cell) bool { return !passes(spec, c) })
	}
	return row
}

func passes(spec *st.Spec, c st.Cell) bool {
	switch f := spec.GetFilter().(type) {
	case *pb.RowFilter_BlockAllFilter:
		return false
	case *pb.RowFilter_RowKeyRegexFilter:
		return fullMatch(string(f.RowKeyRegexFilter), c.Row)
	case *pb.RowFilter_FamilyNameRegexFilter:
		return fullMatch(f.FamilyNameRegexFilter, c.Family)
	case *pb.RowFilter_ColumnQualifierRegexFilter:
		return fullMatch(string(f.ColumnQualifierRegexFilter), c.Qualifier)
	case *pb.RowFilter_ValueRegexFilter:
		return fullMatch(string(f.ValueRegexFilter), c.Value)
	case *pb.RowFilter_TimestampRangeFilter:
		end := f.TimestampRangeFilter.EndTimestampMicros
		return c.Timestamp >= f.TimestampRangeFilter.StartTimestampMicros && (end == 0 || c.Timestamp < end)
	case *pb.RowFilter_ColumnRangeFilter:
		r := f.ColumnRangeFilter
		return c.Family == r.FamilyName &&
			between(c.Qualifier, r.GetStartQualifierClosed(), r.GetStartQualifierOpen(), r.GetEndQualifierClosed(), r.GetEndQualifierOpen())
	case *pb.RowFilter_ValueRangeFilter:
		r := f.ValueRangeFilter
		return between(c.Value, r.GetStartValueClosed(), r.GetStartValueOpen(), r.GetEndValueClosed(), r.GetEndValueOpen())
	case *pb.RowFilter_ValueBitmaskFilter:
		mask := f.ValueBitmaskFilter.Mask
		return len(c.Value) == 1 && c.Value[0]&mask[0] == mask[0]
	default:
		return true
	}
}

func between(text string, from, after, through, before []byte) bool {
	return text >= string(from) && (after == nil || text > string(after)) &&
		(through == nil || text <= string(through)) && (before == nil || text < string(before))
}

var compiled = map[string]*regexp.Regexp{}

// fullMatch asks the standard library, reading each byte as the rune of the same value.
func fullMatch(pattern, text string) bool {
	widen := func(raw string) string {
		var wide []rune
		for _, b := range []byte(raw) {
			wide = append(wide, rune(b))
		}
		return string(wide)
	}
	if compiled[pattern] == nil {
		compiled[pattern] = regexp.MustCompile(`\A(?:` + strings.ReplaceAll(widen(pattern), `\C`, `(?s:.)`) + `)\z`)
	}
	return compiled[pattern].MatchString(widen(text))
}

func inOrder(cells []st.Cell) []st.Cell {
	slices.SortStableFunc(cells, func(a, b st.Cell) int {
		return cmp.Or(cmp.Compare(a.Family, b.Family), cmp.Compare(a.Qualifier, b.Qualifier), cmp.Compare(b.Timestamp, a.Timestamp))
	})
	return cells
}

var (
	words    = []string{"", "\x00", "a", "a\x00", "ab", "b", "b\n", "\xff"}
	patterns = []string{"", "a", `a\C*`, "a.", `\C*b\C*`, ".*", `\C*`, "a|b", "\xff", `b\C`, "(?i)A", "[^a]", `\x00`, "ab?"}
)

func pick[T any](rng *rand.Rand, from ...T) T { return from[rng.IntN(len(from))] }

// randomData writes and deletes at random, and returns what a reader should see of each row.
func randomData(rng *rand.Rand) (*st.Store, map[string][]st.Cell) {
	store, rows := &st.Store{}, map[string][]st.Cell{}
	names := map[cell.FamilyID]string{st.F: "f", st.G: "g", st.H: "h"}
	for range 150 {
		row, id, qualifier := pick(rng, "a", "ab", "\xff"), cell.FamilyID(rng.IntN(5)), pick(rng, words...)
		timestamp := rng.Int64N(8)
		column := func(c st.Cell) bool { return c.Family == names[id] && c.Qualifier == qualifier }
		switch choice := rng.IntN(100); {
		case choice < 1:
			store.DeleteRow(row)
			rows[row] = nil
		case choice < 5:
			store.DeleteFamily(row, id)
			rows[row] = slices.DeleteFunc(rows[row], func(c st.Cell) bool { return c.Family == names[id] })
		case choice < 15:
			store.DeleteColumn(row, id, qualifier, timestamp/2, timestamp)
			rows[row] = slices.DeleteFunc(rows[row], func(c st.Cell) bool { return column(c) && c.Timestamp >= timestamp/2 && c.Timestamp <= timestamp })
		default:
			for ; timestamp >= 0; timestamp -= 1 + rng.Int64N(6) {
				value := pick(rng, words...)
				store.Set(row, id, qualifier, timestamp, value)
				rows[row] = slices.DeleteFunc(rows[row], func(c st.Cell) bool { return column(c) && c.Timestamp == timestamp })
				if names[id] != "" {
					rows[row] = append(rows[row], st.Cell{Row: row, Family: names[id], Qualifier: qualifier, Timestamp: timestamp, Value: value})
				}
			}
		}
	}
	return store, rows
}

func randomFilter(rng *rand.Rand, depth int) *st.Spec {
	sub := func() *st.Spec { return randomFilter(rng, depth-1) }
	if depth > 0 && rng.IntN(4) > 0 {
		return pick(rng,
			func() *st.Spec { return st.Chain(sub(), sub()) },
			func() *st.Spec { return st.Chain(sub(), sub(), sub()) },
			func() *st.Spec { return st.Interleave(sub(), sub()) },
			func() *st.Spec { return st.Interleave(sub(), sub(), sub()) },
			func() *st.Spec { return st.Condition(sub(), pick(rng, sub(), sub(), nil), pick(rng, sub(), nil)) },
		)()
	}
	low, high, count := []byte(pick(rng, words...)), []byte(pick(rng, words...)), 1+rng.Int32N(12)
	columns, values := &pb.ColumnRange{FamilyName: pick(rng, "f", "g", "h", "none")}, &pb.ValueRange{}
	switch rng.IntN(3) {
	case 0:
		columns.StartQualifier, values.StartValue = &pb.ColumnRange_StartQualifierOpen{StartQualifierOpen: low}, &pb.ValueRange_StartValueOpen{StartValueOpen: low}
	case 1:
		columns.StartQualifier, values.StartValue = &pb.ColumnRange_StartQualifierClosed{StartQualifierClosed: low}, &pb.ValueRange_StartValueClosed{StartValueClosed: low}
	}
	switch rng.IntN(3) {
	case 0:
		columns.EndQualifier, values.EndValue = &pb.ColumnRange_EndQualifierOpen{EndQualifierOpen: high}, &pb.ValueRange_EndValueOpen{EndValueOpen: high}
	case 1:
		columns.EndQualifier, values.EndValue = &pb.ColumnRange_EndQualifierClosed{EndQualifierClosed: high}, &pb.ValueRange_EndValueClosed{EndValueClosed: high}
	}
	return pick(rng,
		st.Pass(), st.Block(), strip, sink, st.Label(pick(rng, "x", "y")), st.Key(pick(rng, patterns[1:]...)),
		st.Family(pick(rng, "f", "g", "h", "f|h", ".")), st.Qualifier(pick(rng, patterns...)), st.Qualifier(pick(rng, patterns...)),
		st.Value(pick(rng, patterns...)), st.Times(rng.Int64N(4), rng.Int64N(8)), st.Times(0, rng.Int64N(8)),
		st.Versions(1+count%3), rowLimit(count), rowOffset(count-1), bitmask("\x41"),
		&st.Spec{Filter: &pb.RowFilter_ColumnRangeFilter{ColumnRangeFilter: columns}},
		&st.Spec{Filter: &pb.RowFilter_ValueRangeFilter{ValueRangeFilter: values}},
	)
}

func agreeWithNaive(t *testing.T, rng *rand.Rand, filters int) {
	store, rows := randomData(rng)
	for range filters {
		spec, reversed := randomFilter(rng, 3), rng.IntN(2) == 0
		compiled, err := filter.Compile(spec, st.Table)
		if err != nil {
			// The generator knows nothing of where labels and sinks may go.
			if message := err.Error(); !strings.Contains(message, "sink") && !strings.Contains(message, "only one filter of a chain") {
				t.Fatalf("%v: %v", spec, err)
			}
			continue
		}
		keys := []string{"a", "ab", "\xff"}
		if reversed {
			slices.Reverse(keys)
		}
		var want []st.Cell
		for _, key := range keys {
			var model naive
			passed := inOrder(append(model.apply(spec, inOrder(rows[key])), model.sunk...))
			want = append(want, passed...)
			if got := matches(t, store, compiled, key); got != (len(passed) > 0) {
				t.Fatalf("%v: Matches(%q) = %v, but the row gives %d cells", spec, key, got, len(passed))
			}
		}
		got, err := read(store, compiled, reversed, &filter.Meter{})
		testutil.Must(t, err)
		if !slices.Equal(copiesSorted(got), copiesSorted(want)) {
			t.Fatalf("%v, reversed %v:\n got %#v\nwant %#v", spec, reversed, got, want)
		}
	}
}

// copiesSorted orders the copies of each cell, which the specification leaves open.
func copiesSorted(cells []st.Cell) []st.Cell {
	key := func(c st.Cell) st.Cell {
		c.Label, c.Value = "", ""
		return c
	}
	for start, end := 0, 0; start < len(cells); start = end {
		for end < len(cells) && key(cells[end]) == key(cells[start]) {
			end++
		}
		slices.SortFunc(cells[start:end], func(a, b st.Cell) int { return cmp.Or(cmp.Compare(a.Label, b.Label), cmp.Compare(a.Value, b.Value)) })
	}
	return cells
}

func matches(t *testing.T, store *st.Store, compiled *filter.Filter, row string) bool {
	t.Helper()
	cursor := store.Snapshot(st.Table.Range()).Cursor(t.Context(), partition.Row(st.Table.ID, row), false)
	matched, err := compiled.Matches(cursor)
	testutil.Must(t, cmp.Or(err, cursor.Close()))
	return matched
}

func TestRandomFiltersAgreeWithTheirNaiveTwin(t *testing.T) {
	rng := testutil.Rand(t)
	for range 40 {
		agreeWithNaive(t, rng, 100)
	}
}

func FuzzAgainstNaive(f *testing.F) {
	f.Add(uint64(1))
	f.Fuzz(func(t *testing.T, seed uint64) { agreeWithNaive(t, rand.New(rand.NewPCG(seed, 0)), 20) })
}

// FuzzAnyBytes checks that whatever decodes as a filter is refused as invalid or runs to its end.
func FuzzAnyBytes(f *testing.F) {
	rng := rand.New(rand.NewPCG(1, 0))
	for range 20 {
		data, err := proto.Marshal(randomFilter(rng, 3))
		testutil.Must(f, err)
		f.Add(data)
	}
	store, _ := randomData(rng)
	f.Fuzz(func(t *testing.T, data []byte) {
		var spec st.Spec
		if proto.Unmarshal(data, &spec) != nil {
			return
		}
		compiled, err := filter.Compile(&spec, st.Table)
		if err == nil {
			_, err = read(store, compiled, len(data)%2 == 0, &filter.Meter{})
		}
		if code := status.Code(err); err != nil && code != codes.InvalidArgument && code != codes.Unimplemented {
			t.Fatal(fmt.Errorf("%v: %w", &spec, err))
		}
	})
}
