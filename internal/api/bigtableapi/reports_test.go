package bigtableapi_test

// These are faults that have been reported against other Bigtable servers and emulators.

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"cloud.google.com/go/bigtable"
	"cloud.google.com/go/bigtable/admin/apiv2/adminpb"
	pb "cloud.google.com/go/bigtable/apiv2/bigtablepb"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/proto"

	filters "github.com/spillway-db/spillway/internal/testing/readtest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
)

func runEach(t *testing.T, e *endpoint, tests map[string]func(*testing.T, *table)) {
	for name, test := range tests {
		t.Run(name, func(t *testing.T) { test(t, e.newTable(t, splitAt("b"))) })
	}
}

func TestReportedReadFaults(t *testing.T) {
	_, e := startNode(t)
	runEach(t, e, reportedReadFaults)
}

var reportedReadFaults = map[string]func(*testing.T, *table){
	"inverted range": func(t *testing.T, tb *table) {
		open := &pb.RowRange{StartKey: &pb.RowRange_StartKeyOpen{StartKeyOpen: []byte("3")}, EndKey: &pb.RowRange_EndKeyOpen{EndKeyOpen: []byte("1")}}
		for _, inverted := range []*pb.RowRange{closedRange("3", "1"), open} {
			rows := &pb.RowSet{RowRanges: []*pb.RowRange{closedRange("a", "b"), inverted}}
			expectCode(t, errOf(tb.read(&pb.ReadRowsRequest{Rows: rows})), codes.InvalidArgument, "")
			expectCode(t, errOf(tb.sample(inverted)), codes.InvalidArgument, "after its end")
		}
	},
	"high bytes in patterns": func(_ *testing.T, tb *table) {
		for _, text := range []string{"\x80\n", "\x7f\n"} {
			tb.put(text, set("f", text, 1000, text))
		}
		for _, match := range []func(string) *pb.RowFilter{filters.Key, filters.Qualifier, filters.Value} {
			tb.expect(match("\x80\\C"), "\x80\n f:\x80\n@1000=\x80\n")
			tb.expect(match("\x80."))
		}
	},
	"single column value filter": func(_ *testing.T, tb *table) {
		tb.put("r1", set("f", "q", 1000, "a"))
		tb.put("r2", set("f", "q", 1000, "b"))
		tb.expect(filters.Interleave(filters.Block(), filters.Condition(valueRange("a", "a"), filters.Pass(), nil)), "r1 f:q@1000=a")
	},
	"interleave keeps duplicates": func(_ *testing.T, tb *table) {
		tb.put("r", set("f", "q", 1000, "v"))
		tb.expect(filters.Interleave(filters.Family("f"), filters.Qualifier("q")), "r f:q@1000=v", "r f:q@1000=v")
	},
	"malformed filters": func(t *testing.T, tb *table) {
		for _, bad := range []*pb.RowFilter{
			filters.Chain(filters.Pass()), filters.Interleave(filters.Pass()),
			{Filter: &pb.RowFilter_BlockAllFilter{}}, {Filter: &pb.RowFilter_PassAllFilter{}},
		} {
			for _, filter := range []*pb.RowFilter{bad, filters.Condition(filters.Block(), bad, nil)} {
				expectCode(t, errOf(tb.read(&pb.ReadRowsRequest{Filter: filter})), codes.InvalidArgument, "")
				expectCode(t, errOf(tb.checkAndMutate("r", filter, nil, []*pb.Mutation{set("f", "q", 0, "v")})), codes.InvalidArgument, "")
			}
		}
		expectCode(t, errOf(tb.checkAndMutate("r", filters.Pass(), nil, nil)), codes.InvalidArgument, "no mutations")
		tb.expect(nil)
	},
	"labels": func(t *testing.T, tb *table) {
		tb.put("r", set("f", "q", 1000, "v"))
		row, err := tb.client.Open(tb.id).ReadRow(t.Context(), "r", bigtable.RowFilter(bigtable.LabelFilter("foo")))
		if err != nil || len(row["f"]) != 1 || !slices.Equal(row["f"][0].Labels, []string{"foo"}) {
			t.Errorf("got %v, %v", row, err)
		}
	},
	"family filter and condition": func(_ *testing.T, tb *table) {
		tb.put("r", set("f", "a", 1000, "1"), set("g", "b", 1000, "2"))
		tb.expect(filters.Chain(filters.Family("f"), filters.Condition(filters.Qualifier("a"), filters.Pass(), nil)), "r f:a@1000=1")
		tb.expect(filters.Chain(filters.Family("f"), filters.Condition(filters.Qualifier("b"), filters.Pass(), nil)))
	},
	"microsecond bounds": func(_ *testing.T, tb *table) {
		tb.put("r", set("f", "q", 1000, "v"))
		tb.expect(filters.Times(1000, 1001), "r f:q@1000=v")
		tb.expect(filters.Times(1001, 2000))
	},
	"columns are sorted": func(_ *testing.T, tb *table) {
		tb.put("r", set("f", "c", 1000, ""), set("g", "a", 1000, ""), set("f", "a", 1000, ""), set("f", "b", 1000, ""))
		for range 10 {
			tb.expect(filters.Interleave(filters.Family("g"), filters.Family("f")), "r f:a@1000=", "r f:b@1000=", "r f:c@1000=", "r g:a@1000=")
		}
	},
	"samples end with the empty key": func(t *testing.T, tb *table) {
		tb.put("z", set("f", "q", 1000, "v"))
		samples, err := tb.sample(nil)
		if err != nil || len(samples) == 0 || len(samples[len(samples)-1].GetRowKey()) != 0 {
			t.Errorf("got %v, %v", samples, err)
		}
	},
	"reversed scan": func(t *testing.T, tb *table) {
		for _, row := range []string{"a", "b", "c"} {
			tb.put(row, set("f", "q", 1000, "v"))
		}
		var got []string
		testutil.Must(t, tb.client.Open(tb.id).ReadRows(t.Context(), bigtable.InfiniteRange(""), func(row bigtable.Row) bool {
			got = append(got, row.Key())
			return true
		}, bigtable.ReverseScan(), bigtable.LimitRows(2)))
		if !slices.Equal(got, []string{"c", "b"}) {
			t.Errorf("got %q", got)
		}
	},
}

func TestReportedWriteFaults(t *testing.T) {
	_, e := startNode(t)
	runEach(t, e, reportedWriteFaults)
}

var reportedWriteFaults = map[string]func(*testing.T, *table){
	"empty mutation or key": func(t *testing.T, tb *table) {
		value := set("f", "q", 0, "v")
		expectCode(t, tb.client.Open(tb.id).Apply(t.Context(), "r", bigtable.NewMutation()), codes.InvalidArgument, "no mutations")
		expectCode(t, errOf(tb.modify("r")), codes.InvalidArgument, "no rules")
		expectCode(t, errOf(tb.mutateRows()), codes.InvalidArgument, "no entries")
		expectCode(t, errOf(tb.mutateRows(entry("r"))), codes.InvalidArgument, "no mutations")
		expectCode(t, tb.mutate("", value), codes.InvalidArgument, "row key is empty")
		expectCode(t, errOf(tb.modify("", appendTo("f", "q", "v"))), codes.InvalidArgument, "row key is empty")
		expectCode(t, errOf(tb.checkAndMutate("", nil, nil, []*pb.Mutation{value})), codes.InvalidArgument, "row key is empty")
		tb.expect(nil)
	},
	"client-generated microseconds": func(t *testing.T, tb *table) {
		from := func(origin pb.Mutation_TimestampOrigin, m *pb.Mutation) *pb.Mutation {
			m.TimestampOrigin = origin
			return m
		}
		tb.put("r", from(pb.Mutation_CLIENT_AUTO_GENERATED, set("f", "q", 1234, "v")), from(pb.Mutation_CLIENT_AUTO_GENERATED, add("sum", "q", 1234, 1)))
		expectCode(t, tb.mutate("r", from(pb.Mutation_USER_SPECIFIED, set("f", "q", 1234, "w"))), codes.InvalidArgument, "granularity")
		expectCode(t, tb.mutate("r", add("sum", "q", 1234, 1)), codes.InvalidArgument, "granularity")
		tb.expect(nil, "r f:q@1000=v", "r sum:q@1000="+bigEndian(1))
		fine := tb.newTable(t, micros)
		fine.put("r", set("f", "q", 1234, "v"), from(pb.Mutation_CLIENT_AUTO_GENERATED, set("f", "q", 1235, "w")))
		fine.expect(nil, "r f:q@1235=w", "r f:q@1234=v")
	},
	"inverted delete range": func(t *testing.T, tb *table) {
		expectCode(t, tb.mutate("r", deleteCells("f", "q", 2000, 1000)), codes.InvalidArgument, "inverted")
		expectCode(t, tb.mutate("r", deleteCells("f", "q", 1000, 1000)), codes.InvalidArgument, "inverted")
	},
	"read-modify-write order and timestamps": func(t *testing.T, tb *table) {
		tb.put("r", set("f", "a", 1000, "x"))
		before := time.Now().UnixMilli() * 1000
		row, err := tb.modify("r", appendTo("f", "b", "1"), appendTo("f", "a", "2"))
		testutil.Must(t, err)
		var replied []string
		for _, column := range row.GetFamilies()[0].GetColumns() {
			c := column.GetCells()[0]
			replied = append(replied, fmt.Sprintf("r f:%s@%d=%s", column.GetQualifier(), c.GetTimestampMicros(), c.GetValue()))
			if c.GetTimestampMicros() < before || c.GetTimestampMicros()%1000 != 0 {
				t.Errorf("timestamp %d is not current, or not in milliseconds", c.GetTimestampMicros())
			}
		}
		tb.expect(filters.Versions(1), replied...)
		if len(replied) != 2 || !strings.HasSuffix(replied[0], "=x2") {
			t.Errorf("got %q", replied)
		}
	},
	"GC rule of an aggregate": func(t *testing.T, tb *table) {
		before, err := tb.tables.GetTable(t.Context(), &adminpb.GetTableRequest{Name: tb.name})
		testutil.Must(t, err)
		testutil.Must(t, tb.admin.SetGCPolicy(t.Context(), tb.id, "sum", bigtable.MaxVersionsPolicy(2)))
		after, err := tb.modifyFamilies(updateFamily("sum", keepVersions(1)))
		want := keepVersions(1)
		if want.ValueType = before.GetColumnFamilies()["sum"].GetValueType(); err != nil || want.ValueType == nil || !proto.Equal(after.GetColumnFamilies()["sum"], want) {
			t.Errorf("got %v, %v", after, err)
		}
	},
	"whole name after modifying families": func(t *testing.T, tb *table) {
		if modified, err := tb.modifyFamilies(createFamily("h", nil)); err != nil || modified.GetName() != tb.name || modified.GetColumnFamilies()["h"] == nil {
			t.Errorf("got %v, %v", modified, err)
		}
	},
	"cell of 10 MiB": func(t *testing.T, tb *table) {
		value := strings.Repeat("0123456789abcdef", 10<<20/16)
		tb.put("r", set("f", "q", 1000, value))
		if row, err := tb.client.Open(tb.id).ReadRow(t.Context(), "r"); err != nil || len(row["f"]) != 1 || string(row["f"][0].Value) != value {
			t.Errorf("the cell did not read back: %v", err)
		}
	},
}

// overlap runs each call in a loop of its own, until every one has run the given number of times.
func overlap(t *testing.T, times int, calls ...func(round int) error) {
	var (
		loops    sync.WaitGroup
		finished atomic.Int32
	)
	for _, call := range calls {
		loops.Go(func() {
			for round := 0; int(finished.Load()) < len(calls) && !t.Failed(); round++ {
				if err := call(round); err != nil {
					t.Error(err)
				}
				if round == times-1 {
					finished.Add(1)
				}
			}
		})
	}
	loops.Wait()
}

func TestReportedConcurrencyFaults(t *testing.T) {
	_, e := startNode(t)
	tb := e.newTable(t, splitAt("k"))
	tb.put("k", set("f", "q", 1000, "v"))
	neighbours := []string{"j", "j\xff", "k\x00", "k0", "l"}
	overlap(t, 10,
		func(round int) error { return tb.mutate(neighbours[round%len(neighbours)], set("f", "q", -1, "near")) },
		func(round int) error {
			cells, err := tb.read(&pb.ReadRowsRequest{Rows: &pb.RowSet{RowRanges: []*pb.RowRange{closedRange("k", "k")}}, Reversed: round%2 == 0})
			if err == nil && (len(cells) != 1 || cells[0].Row != "k") {
				err = fmt.Errorf("a point read returned %v", cells)
			}
			return err
		},
		func(int) error { return errOf(tb.read(&pb.ReadRowsRequest{})) },
		func(int) error { return errOf(tb.sample(nil)) },
		func(round int) error { return tb.dropPrefix(neighbours[round%len(neighbours)]) },
	)
}

func TestSchemaAndCellsSurviveRestart(t *testing.T) {
	federation, e := startNode(t)
	tb := e.newTable(t)
	policy := bigtable.UnionPolicy(bigtable.MaxVersionsPolicy(3), bigtable.IntersectionPolicy(bigtable.MaxAgePolicy(time.Hour), bigtable.MaxVersionsPolicy(1)))
	testutil.Must(t, tb.admin.SetGCPolicy(t.Context(), tb.id, "f", policy))
	tb.put("r", set("f", "q", 1000, "v"), add("sum", "q", 0, 2))

	federation.Restart(0)
	tb = connect(t, federation.Nodes[0].ListenAddress()).open(t, tb.id)
	tb.put("r", add("sum", "q", 0, 3))
	tb.expect(nil, "r f:q@1000=v", "r sum:q@0="+bigEndian(5))
	info, err := tb.admin.TableInfo(t.Context(), tb.id)
	testutil.Must(t, err)
	if !slices.ContainsFunc(info.FamilyInfos, func(f bigtable.FamilyInfo) bool { return f.Name == "f" && f.FullGCPolicy.String() == policy.String() }) {
		t.Errorf("the families are now %v", info.FamilyInfos)
	}
}
