package bigtableapi_test

import (
	"cmp"
	"encoding/base64"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"cloud.google.com/go/bigtable/admin/apiv2/adminpb"
	pb "cloud.google.com/go/bigtable/apiv2/bigtablepb"
	"cloud.google.com/go/bigtable/bttest"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/proto"

	"github.com/spillway-db/spillway/internal/testing/nodetest"
	"github.com/spillway-db/spillway/internal/testing/readtest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
)

// TestAgreesWithTheEmulator sends the same random requests to Google's emulator and to a federation,
// whose data it keeps pushing across journals, segments, partitions and nodes.
//
// It stays where the emulator follows the protos. So it has no sink, GC rule, minimum or maximum, no
// request that fails halfway, and no cell limit or offset over several families, which the emulator
// takes in any order.
func TestAgreesWithTheEmulator(t *testing.T) {
	t.Parallel()
	emulator, err := bttest.NewServer("127.0.0.1:0")
	testutil.Must(t, err)
	t.Cleanup(emulator.Close)
	d := &differential{t: t, generator: generator{testutil.Rand(t)}, federation: nodetest.Start(t, 2)}
	d.ours = connect(t, d.federation.Nodes[1].ListenAddress()).newTable(t, splitAt("b"))
	d.theirs = connect(t, emulator.Addr).newTable(t, func(request *adminpb.CreateTableRequest) { request.TableId = d.ours.id })
	for range 500 {
		pick(d.generator, d.mutate, d.mutate, d.mutateRows, d.checkAndMutate, d.modify)()
		if d.IntN(15) == 0 {
			pick(d.generator, d.flush, d.flush, d.flush, d.reshape, d.reshape, d.drop)()
		}
		d.compare(&pb.ReadRowsRequest{Rows: d.rowSet(), Filter: d.filter(3), RowsLimit: int64(d.IntN(3) * d.IntN(4)), Reversed: d.IntN(3) == 0})
		if d.IntN(5) == 0 {
			d.compare(&pb.ReadRowsRequest{})
		}
	}
}

type differential struct {
	generator
	t            *testing.T
	federation   *nodetest.Federation
	ours, theirs *table
}

func (d *differential) mutate() {
	row, mutations := d.row(), d.mutations()
	d.ours.put(row, mutations...)
	d.theirs.put(row, mutations...)
}

func (d *differential) mutateRows() {
	var entries []*pb.MutateRowsRequest_Entry
	// Entries for one row may apply in any order, so the rows are distinct.
	for _, at := range d.Perm(len(someRows))[:1+d.IntN(6)] {
		entries = append(entries, entry(someRows[at], d.mutations()...))
	}
	for _, tb := range []*table{d.ours, d.theirs} {
		if outcomes, err := tb.mutateRows(entries...); err != nil || slices.Max(outcomes) != codes.OK {
			d.t.Fatalf("%v: %v, %v", entries, outcomes, err)
		}
	}
}

func (d *differential) checkAndMutate() {
	row, predicate, ifTrue, ifFalse := d.row(), d.filter(2), d.mutations(), d.mutations()
	got, gotErr := d.ours.checkAndMutate(row, predicate, ifTrue, ifFalse)
	want, wantErr := d.theirs.checkAndMutate(row, predicate, ifTrue, ifFalse)
	if testutil.Must(d.t, errors.Join(gotErr, wantErr)); got != want {
		d.t.Fatalf("on row %q, %v matched: %t, want %t", row, predicate, got, want)
	}
}

func (d *differential) modify() {
	row, family, qualifier := d.row(), pick(d.generator, "f", "g"), d.qualifier()
	rules := []*pb.ReadModifyWriteRule{appendTo(family, qualifier, d.value()), appendTo(family, qualifier, "+")}
	if d.IntN(2) == 0 {
		rules = []*pb.ReadModifyWriteRule{increment(family, qualifier, d.Int64())}
	}
	got, gotErr := d.ours.modify(row, rules...)
	want, wantErr := d.theirs.modify(row, rules...)
	if gotErr != nil && wantErr != nil {
		expectCode(d.t, gotErr, codes.FailedPrecondition, "cannot increment")
		return
	}
	testutil.Must(d.t, errors.Join(gotErr, wantErr))
	// The emulator read the clock later, and once for each rule, so its cell is moved to our timestamp.
	ourCell, theirCell := got.GetFamilies()[0].GetColumns()[0].GetCells()[0], want.GetFamilies()[0].GetColumns()[0].GetCells()[0]
	d.theirs.put(row, deleteCells(family, qualifier, ourCell.GetTimestampMicros(), 0), set(family, qualifier, ourCell.GetTimestampMicros(), string(theirCell.GetValue())))
	if theirCell.TimestampMicros = ourCell.GetTimestampMicros(); !proto.Equal(got, want) {
		d.t.Fatalf("%v gave %v, want %v", rules, got, want)
	}
}

func (d *differential) drop() {
	prefix := d.row()
	testutil.Must(d.t, errors.Join(d.ours.dropPrefix(prefix), d.theirs.dropPrefix(prefix)))
}

func (d *differential) flush() {
	testutil.Must(d.t, d.federation.Nodes[0].Router().Flush(d.t.Context(), d.ours.record(d.federation)))
}

func (d *differential) reshape() {
	ctx, router, record, row := d.t.Context(), d.federation.Nodes[0].Router(), d.ours.record(d.federation), d.row()
	switch d.IntN(5) {
	case 0, 1:
		testutil.Must(d.t, router.Split(ctx, record, row))
	case 2:
		testutil.Must(d.t, router.Move(ctx, record, row, pick(d.generator, slices.Collect(d.federation.State().Services)...).ID))
	case 3:
		// The last partition has nothing to join.
		if err := router.Join(ctx, record, row); err != nil {
			expectCode(d.t, err, codes.FailedPrecondition, "no right sibling")
		}
	default:
		compact(d.t, d.federation, d.ours)
	}
}

func (d *differential) compare(request *pb.ReadRowsRequest) {
	got, gotErr := d.ours.read(request)
	want, wantErr := readEmulator(d.theirs, request)
	testutil.Must(d.t, errors.Join(gotErr, wantErr))
	if got, want = canonical(got), canonical(want); !slices.Equal(got, want) {
		for len(got) > 0 && len(want) > 0 && got[0] == want[0] {
			got, want = got[1:], want[1:]
		}
		d.t.Fatalf("%v: the first difference is\n%#v\nwhere the emulator has\n%#v", request, got[:min(len(got), 2)], want[:min(len(want), 2)])
	}
}

// readEmulator relies on the emulator sending each cell as one chunk with all of its key.
func readEmulator(tb *table, request *pb.ReadRowsRequest) (cells []readtest.Cell, err error) {
	features, err := proto.Marshal(&pb.FeatureFlags{ReverseScans: true})
	testutil.Must(tb.t, err)
	ctx := metadata.AppendToOutgoingContext(tb.t.Context(), "bigtable-features", base64.URLEncoding.EncodeToString(features))
	// The emulator counts a row against the limit even if a filter has left it no cells.
	unlimited := proto.CloneOf(request)
	unlimited.RowsLimit = 0
	responses, err := drain(tb.data.ReadRows(ctx, unlimited))
	var rows int64
	for _, response := range responses {
		for _, c := range response.GetChunks() {
			cells = append(cells, readtest.Cell{
				Row: string(c.GetRowKey()), Family: c.GetFamilyName().GetValue(), Qualifier: string(c.GetQualifier().GetValue()),
				Timestamp: c.GetTimestampMicros(), Value: string(c.GetValue()), Label: strings.Join(c.GetLabels(), ","),
			})
			if c.GetCommitRow() {
				if rows++; rows == request.GetRowsLimit() {
					return cells, err
				}
			}
		}
	}
	return cells, err
}

// canonical settles what the API leaves open: the order of families, and that of duplicates.
func canonical(cells []readtest.Cell) []readtest.Cell {
	sortRuns(cells, func(a, b readtest.Cell) bool { return a.Row == b.Row }, func(a, b readtest.Cell) int { return cmp.Compare(a.Family, b.Family) })
	sortRuns(cells,
		func(a, b readtest.Cell) bool { a.Value, a.Label = b.Value, b.Label; return a == b },
		func(a, b readtest.Cell) int {
			return cmp.Or(cmp.Compare(a.Value, b.Value), cmp.Compare(a.Label, b.Label))
		})
	return cells
}

func sortRuns(cells []readtest.Cell, alike func(a, b readtest.Cell) bool, order func(a, b readtest.Cell) int) {
	for start, end := 0, 0; start < len(cells); start = end {
		for end < len(cells) && alike(cells[start], cells[end]) {
			end++
		}
		slices.SortStableFunc(cells[start:end], order)
	}
}

type generator struct{ *rand.Rand }

func pick[T any](g generator, choices ...T) T { return choices[g.IntN(len(choices))] }

var someRows = []string{"\x00", "a", "a\x00", "a\x00\x01", "a\xff", "b", "b\n", "ba", "c", "\xff", "\xff\xff"}

func (g generator) row() string       { return pick(g, someRows...) }
func (g generator) qualifier() string { return pick(g, "", "\x00", "q", "q\x00", "\xff") }
func (g generator) value() string     { return pick(g, "", "a", "ab", "b\n", "\xff", bigEndian(7)) }
func (g generator) timestamp() int64  { return 1000 * g.Int64N(5) }
func (g generator) family() string    { return pick(g, "f", "g", "sum") }

func (g generator) mutations() []*pb.Mutation {
	mutations := make([]*pb.Mutation, 1+g.IntN(6))
	for i := range mutations {
		switch roll, start := g.IntN(60), g.timestamp(); {
		case roll == 0:
			mutations[i] = deleteRow()
		case roll < 3:
			mutations[i] = deleteFamily(g.family())
		case roll < 13:
			mutations[i] = deleteCells(g.family(), g.qualifier(), start, pick(g, 0, start+1000, start+3000))
		case roll < 17:
			mutations[i] = merge("sum", pick(g, "", "q"), start, raw(bigEndian(g.Int64N(20)-10)))
		case roll < 28:
			mutations[i] = add("sum", pick(g, "", "q"), start, g.Int64N(20)-10)
		default:
			mutations[i] = set(pick(g, "f", "g"), g.qualifier(), start, g.value())
		}
	}
	return mutations
}

func (g generator) rowSet() *pb.RowSet {
	rows := &pb.RowSet{}
	for range g.IntN(3) {
		rows.RowKeys = append(rows.RowKeys, []byte(g.row()))
	}
	for range g.IntN(3) {
		start, end := g.row(), g.row()
		if start == end {
			continue
		}
		bounds := closedRange(min(start, end), max(start, end))
		if roll := g.IntN(3); roll == 0 {
			bounds.StartKey = &pb.RowRange_StartKeyOpen{StartKeyOpen: bounds.GetStartKeyClosed()}
		} else if roll == 1 {
			bounds.StartKey = nil
		}
		if roll := g.IntN(3); roll == 0 {
			bounds.EndKey = &pb.RowRange_EndKeyOpen{EndKeyOpen: bounds.GetEndKeyClosed()}
		} else if roll == 1 {
			bounds.EndKey = nil
		}
		rows.RowRanges = append(rows.RowRanges, bounds)
	}
	return rows
}

// filter may hold duplicates, labels and stripped values only at its end, where no later limit can
// depend on their order.
func (g generator) filter(depth int) *pb.RowFilter {
	switch g.IntN(8) {
	case 0:
		return nil
	case 1:
		return readtest.Chain(g.selector(depth), &pb.RowFilter{Filter: &pb.RowFilter_StripValueTransformer{StripValueTransformer: true}})
	case 2:
		return readtest.Interleave(readtest.Chain(g.selector(depth), readtest.Label(fmt.Sprint("l", depth))), g.selector(depth))
	default:
		return g.selector(depth)
	}
}

func (g generator) selector(depth int) *pb.RowFilter {
	if depth > 0 && g.IntN(2) == 0 {
		first, second := g.selector(depth-1), g.selector(depth-1)
		// The emulator takes some filters to match a row that they have emptied, unless a test of cells follows.
		predicate := readtest.Chain(g.selector(depth-1), readtest.Value(`\C*`))
		return pick(g, readtest.Chain(first, second), readtest.Interleave(first, second),
			readtest.Condition(predicate, first, second), readtest.Condition(predicate, first, nil), readtest.Condition(predicate, nil, second))
	}
	count, start, low, high := 1+g.Int32N(3), g.timestamp(), g.qualifier(), g.qualifier()
	return pick(g,
		readtest.Pass(), readtest.Versions(count), readtest.Times(start, pick(g, 0, start+1, start+2000)),
		readtest.Key(pick(g, `a\C*`, ".", "b.?", "[^a]+", "\xff+")), readtest.Family(pick(g, "f", "f|g", "s..", ".")),
		readtest.Qualifier(pick(g, "q", `q\C?`, "\xff|", `\x00`)), readtest.Value(pick(g, "a.*", `\C{8}`, "b.", `b\C`)),
		valueRange("a", pick(g, "a", "b", "\xff")),
		&pb.RowFilter{Filter: &pb.RowFilter_ColumnRangeFilter{ColumnRangeFilter: &pb.ColumnRange{
			FamilyName:     g.family(),
			StartQualifier: &pb.ColumnRange_StartQualifierClosed{StartQualifierClosed: []byte(min(low, high))},
			EndQualifier:   &pb.ColumnRange_EndQualifierOpen{EndQualifierOpen: []byte(max(low, high) + "\x00")},
		}}},
		readtest.Chain(readtest.Family(g.family()), &pb.RowFilter{Filter: &pb.RowFilter_CellsPerRowLimitFilter{CellsPerRowLimitFilter: count}}),
		readtest.Chain(readtest.Family(g.family()), &pb.RowFilter{Filter: &pb.RowFilter_CellsPerRowOffsetFilter{CellsPerRowOffsetFilter: count}}),
	)
}
