package filter_test

import (
	"context"
	"errors"
	"fmt"
	"math"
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
)

var (
	strip = &st.Spec{Filter: &pb.RowFilter_StripValueTransformer{StripValueTransformer: true}}
	sink  = &st.Spec{Filter: &pb.RowFilter_Sink{Sink: true}}
)

func rowLimit(count int32) *st.Spec {
	return &st.Spec{Filter: &pb.RowFilter_CellsPerRowLimitFilter{CellsPerRowLimitFilter: count}}
}

func rowOffset(count int32) *st.Spec {
	return &st.Spec{Filter: &pb.RowFilter_CellsPerRowOffsetFilter{CellsPerRowOffsetFilter: count}}
}

func sample(probability float64) *st.Spec {
	return &st.Spec{Filter: &pb.RowFilter_RowSampleFilter{RowSampleFilter: probability}}
}

func bitmask(mask string) *st.Spec {
	return &st.Spec{Filter: &pb.RowFilter_ValueBitmaskFilter{ValueBitmaskFilter: &pb.ValueBitmask{Mask: []byte(mask)}}}
}

type collector struct {
	row   string
	cells []st.Cell
}

func (c *collector) Cell(got *filter.Cell) error {
	c.cells = append(c.cells, st.Cell{
		Row: c.row, Family: got.Family.Name, Qualifier: string(got.Qualifier), Timestamp: got.Timestamp, Value: string(got.Value), Label: got.Label,
	})
	return nil
}

func read(store *st.Store, compiled *filter.Filter, reversed bool, meter *filter.Meter) ([]st.Cell, error) {
	cursor := store.Snapshot(st.Table.Range()).Cursor(context.Background(), st.Table.Range(), reversed)
	var out collector
	reader := compiled.Reader(meter)
	for reader.Start(cursor); reader.NextRow(); {
		out.row = string(reader.Row())
		if reader.ReadRow(&out) != nil {
			break
		}
	}
	return out.cells, errors.Join(reader.Err(), cursor.Close())
}

func compile(t *testing.T, spec *st.Spec) *filter.Filter {
	t.Helper()
	compiled, err := filter.Compile(spec, st.Table)
	testutil.Must(t, err)
	return compiled
}

func mustRead(t *testing.T, store *st.Store, spec *st.Spec) []st.Cell {
	t.Helper()
	cells, err := read(store, compile(t, spec), false, &filter.Meter{})
	testutil.Must(t, err)
	return cells
}

func nested(levels int) *st.Spec {
	spec := st.Pass()
	for i := range levels {
		spec = []*st.Spec{st.Chain(spec, st.Pass()), st.Interleave(st.Block(), spec), st.Condition(st.Pass(), spec, nil)}[i%3]
	}
	return spec
}

func TestRefusesMalformedFilters(t *testing.T) {
	for wantMessage, specs := range map[string][]*st.Spec{
		"at least two filters": {st.Chain(), st.Chain(st.Pass()), st.Interleave(st.Pass())},
		"must be true": {
			{Filter: &pb.RowFilter_PassAllFilter{}}, {Filter: &pb.RowFilter_BlockAllFilter{}},
			{Filter: &pb.RowFilter_Sink{}}, {Filter: &pb.RowFilter_StripValueTransformer{}},
		},
		"within a condition":         {st.Condition(sink, nil, nil), st.Condition(nil, st.Chain(st.Pass(), sink), nil), st.Condition(nil, nil, sink)},
		"lowercase letters":          {st.Label(""), st.Label("aBc"), st.Label("a_b"), st.Label(strings.Repeat("a", 16))},
		"only one filter of a chain": {st.Chain(st.Label("a"), st.Interleave(st.Pass(), st.Label("b")))},
		"must be at least":           {rowLimit(0), st.Versions(0), rowOffset(-1)},
		"strictly between":           {sample(0), sample(1), sample(math.NaN())},
		"must not be empty":          {st.Key("")},
		"needs a mask":               {bitmask("")},
		"colon":                      {st.Family("(?:f)")},
		"error parsing":              {st.Key("("), st.Family("["), st.Qualifier("a)|(b"), st.Value("a{1001}"), st.Chain(st.Block(), st.Value("*"))},
		"raw bytes":                  {st.Value(`\x{100}`)},
		"limit of 100000":            {st.Value(strings.Repeat("a{1000}", 101)), st.Chain(slices.Repeat([]*st.Spec{st.Value("a{1000}")}, 101)...)},
		"limit of 20480":             {st.Value(strings.Repeat("a", 20477))},
		"limit of 20 levels":         {nested(21)},
	} {
		for _, spec := range specs {
			_, err := filter.Compile(spec, st.Table)
			if status.Code(err) != codes.InvalidArgument || !strings.Contains(err.Error(), wantMessage) {
				t.Errorf("%.100v: got %v, want INVALID_ARGUMENT with %q", spec, err, wantMessage)
			}
		}
	}
	compile(t, nested(20))
	compile(t, st.Value(strings.Repeat("a", 20476)))
	compile(t, st.Chain(st.Condition(st.Label("unseen"), st.Pass(), nil), st.Label("seen-1")))
}

func TestAFilterOfAnUnknownKindIsNotIgnored(t *testing.T) {
	var unknown st.Spec
	testutil.Must(t, proto.Unmarshal([]byte{0xf8, 0x07, 0x01}, &unknown))
	for _, spec := range []*st.Spec{&unknown, st.Chain(st.Pass(), &unknown)} {
		if _, err := filter.Compile(spec, st.Table); status.Code(err) != codes.Unimplemented {
			t.Errorf("%v: got %v, want UNIMPLEMENTED", spec, err)
		}
	}
}

func TestPatternsMatchWholeStringsOfRawBytes(t *testing.T) {
	long := strings.Repeat("x", 1<<20)
	for _, test := range []struct {
		pattern, value string
		want           bool
	}{
		{"a", "ab", false}, {"a|b", "ab", false}, {"a$", "a\n", false}, {".", "\n", false}, {`\C`, "\n", true},
		{"\x80\\C", "\x80\n", true}, {"\x80\\C", "\x7f\n", false}, {"\xe9+", "\xe9\xe9", true}, {"\xe9\xea[a]+", "\xe9\xeaa", true},
		{".", "é", false}, {"..", "é", true}, {"é", "é", true}, {"[\x80-\xff]", "\xfe", true}, {`\xff`, "\xff", true},
		{`\Qa.`, "a.", true}, {`b?\Qa.`, "a.", true}, {`b?\Qa.`, "ab", false}, {`(?i)k\C*`, "K!", true},
		{"x*y", long + "y", true}, {"x*y", long + "yy", false}, {"x*\xe9", long + "\xe9", true},
	} {
		store := &st.Store{}
		store.Set("row", st.F, "q", 0, test.value)
		if got := len(mustRead(t, store, st.Value(test.pattern))) == 1; got != test.want {
			t.Errorf("%q on %.20q: got %v, want %v", test.pattern, test.value, got, test.want)
		}
	}
}

func TestSinkBypassesLaterFilters(t *testing.T) {
	store := &st.Store{}
	store.Set("row", st.F, "a", 1, "w")
	store.Set("row", st.F, "b", 2, "x")
	store.Set("row", st.G, "b", 4, "z")
	got := mustRead(t, store, st.Chain(st.Family("f"), st.Interleave(st.Pass(), st.Chain(st.Label("foo"), sink)), st.Qualifier("b")))
	want := []st.Cell{
		{Row: "row", Family: "f", Qualifier: "a", Timestamp: 1, Value: "w", Label: "foo"},
		{Row: "row", Family: "f", Qualifier: "b", Timestamp: 2, Value: "x"},
		{Row: "row", Family: "f", Qualifier: "b", Timestamp: 2, Value: "x", Label: "foo"},
	}
	if !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestSampleTakesWholeRowsAndHoldsAcrossPasses(t *testing.T) {
	const rows = 4000
	store := &st.Store{}
	for i := range rows {
		store.Set(fmt.Sprint(i), st.F, "a", 0, "")
		store.Set(fmt.Sprint(i), st.F, "b", 0, "")
	}
	// Only a row that was sampled for the predicate and not for the branch could be labelled.
	cells := mustRead(t, store, st.Chain(sample(0.25), st.Condition(st.Pass(), st.Pass(), st.Label("torn"))))
	for i, c := range cells {
		if c.Label != "" || c.Row != cells[i^1].Row {
			t.Fatalf("row %s was sampled in part", c.Row)
		}
	}
	// Nine standard deviations either way.
	if got := len(cells) / 2; got < 750 || got > 1250 {
		t.Errorf("sampled %d of %d rows, want about a quarter", got, rows)
	}
}

func wideRow() *st.Store {
	store := &st.Store{}
	for _, family := range []cell.FamilyID{cell.SystemFamily, st.F, st.Dropped, st.G} {
		for column := range 20 {
			for version := range int64(200) {
				store.Set("row", family, fmt.Sprintf("q%02d", column), version, "v")
			}
		}
	}
	return store
}

// The row holds 16,000 entries. A skip takes a few steps before it seeks.
func TestFiltersSeek(t *testing.T) {
	store := wideRow()
	columns := &st.Spec{Filter: &pb.RowFilter_ColumnRangeFilter{ColumnRangeFilter: &pb.ColumnRange{
		FamilyName:     "g",
		StartQualifier: &pb.ColumnRange_StartQualifierOpen{StartQualifierOpen: []byte("q10")},
		EndQualifier:   &pb.ColumnRange_EndQualifierClosed{EndQualifierClosed: []byte("q11")},
	}}}
	for name, test := range map[string]struct {
		spec            *st.Spec
		cells, maxMoves int
	}{
		"column range":       {columns, 200, 230},
		"after a value test": {st.Chain(st.Value("v"), columns), 200, 230},
		"family":             {st.Family("h"), 0, 20},
		"row key":            {st.Key("other"), 0, 20},
		"qualifiers":         {st.Chain(st.Interleave(st.Qualifier("q03"), st.Qualifier("q17")), st.Versions(1)), 4, 100},
		"versions":           {st.Versions(1), 40, 40 * 7},
		"times":              {st.Times(100, 101), 40, 2 * 40 * 7},
		"row limit":          {rowLimit(3), 3, 20},
		"condition":          {st.Condition(columns, rowLimit(1), nil), 1, 40},
	} {
		store.Moves.Store(0)
		if cells, moves := len(mustRead(t, store, test.spec)), int(store.Moves.Load()); cells != test.cells || moves > test.maxMoves {
			t.Errorf("%s: %d cells in %d moves, want %d in at most %d", name, cells, moves, test.cells, test.maxMoves)
		}
	}
}

func TestCopiesOfACellAreBounded(t *testing.T) {
	store := &st.Store{}
	store.Set("row", st.F, "q", 0, "v")
	doubled := func(times int) *st.Spec {
		return st.Chain(slices.Repeat([]*st.Spec{st.Interleave(st.Pass(), st.Pass())}, times)...)
	}
	if got := len(mustRead(t, store, doubled(10))); got != 1024 {
		t.Errorf("got %d copies, want 1024", got)
	}
	if cells, err := read(store, compile(t, doubled(100)), false, &filter.Meter{}); len(cells) > 0 || status.Code(err) != codes.InvalidArgument {
		t.Errorf("got %d cells and %v, want INVALID_ARGUMENT", len(cells), err)
	}
}

func TestTheMeterRunsWhereverTimeGoes(t *testing.T) {
	deleted, large := wideRow(), &st.Store{}
	deleted.DeleteRow("row")
	large.Set("row", st.F, "q", 0, strings.Repeat("x", 2<<20))
	for name, test := range map[string]struct {
		store *st.Store
		spec  *st.Spec
	}{
		"rejected cells":     {wideRow(), st.Value("none")},
		"deleted cells":      {deleted, nil},
		"a predicate":        {wideRow(), st.Condition(st.Value("none"), nil, nil)},
		"inside a big value": {large, st.Value("x*y")},
	} {
		checks, stop := 0, errors.New("stop")
		var movesAtStop int64
		_, err := read(test.store, compile(t, test.spec), false, &filter.Meter{Every: 1000, Check: func() error {
			if checks++; checks < 5 {
				return nil
			}
			movesAtStop = test.store.Moves.Load()
			return stop
		}})
		if !errors.Is(err, stop) || checks != 5 || test.store.Moves.Load() != movesAtStop {
			t.Errorf("%s: %v after %d checks, with %d moves after the last", name, err, checks, test.store.Moves.Load()-movesAtStop)
		}
	}
}

func TestAFailedReadIsNeverAnAnswer(t *testing.T) {
	store := &st.Store{}
	for _, qualifier := range []string{"a", "b", "c"} {
		store.Set("row", st.F, qualifier, 0, qualifier)
	}
	compiled := compile(t, st.Condition(st.Value("c"), st.Qualifier("b"), st.Pass()))
	_, err := read(store, compiled, false, &filter.Meter{})
	testutil.Must(t, err)
	damage := errors.New("damage")
	for failAt := range store.Moves.Load() {
		store.Moves.Store(0)
		store.Fail = func() error {
			if store.Moves.Load() > failAt {
				return damage
			}
			return nil
		}
		cells, err := read(store, compiled, false, &filter.Meter{})
		if !errors.Is(err, damage) || slices.ContainsFunc(cells, func(c st.Cell) bool { return c.Qualifier != "b" }) {
			t.Errorf("failing move %d gave %v and %v", failAt, cells, err)
		}
	}
}

func TestNoFilterMatchesAnyVisibleCell(t *testing.T) {
	store := &st.Store{}
	store.Set("live", st.G, "", 0, "")
	store.Set("unseen", cell.SystemFamily, "token", 0, "")
	store.Set("unseen", st.Dropped, "q", 0, "")
	store.Set("deleted", st.F, "q", 0, "")
	store.DeleteRow("deleted")
	for _, row := range []string{"live", "unseen", "deleted", "absent"} {
		if got := matches(t, store, compile(t, nil), row); got != (row == "live") {
			t.Errorf("row %s: got %v", row, got)
		}
	}
}
