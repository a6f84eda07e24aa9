package bigtableapi_test

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	pb "cloud.google.com/go/bigtable/apiv2/bigtablepb"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/spillway-db/spillway/internal/query/mutation"
	"github.com/spillway-db/spillway/internal/testing/nodetest"
	filters "github.com/spillway-db/spillway/internal/testing/readtest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
)

func TestBadLastMutationChangesNothing(t *testing.T) {
	_, e := startNode(t)
	tb, good := e.newTable(t), set("f", "q", 0, "v")
	untimed := add("sum", "q", 0, 1)
	untimed.GetAddToCell().Timestamp = nil
	for _, test := range []struct {
		bad     *pb.Mutation
		code    codes.Code
		mention string
	}{
		{set("absent", "q", 0, "v"), codes.NotFound, `no column family "absent"`},
		{deleteFamily("absent"), codes.NotFound, `no column family "absent"`},
		{set("", "q", 0, "v"), codes.InvalidArgument, "family name is empty"},
		{set("f", "q", -1000, "v"), codes.InvalidArgument, "negative"},
		{set("f", strings.Repeat("q", 16<<10+1), 0, "v"), codes.InvalidArgument, "the limit is 16384"},
		{deleteCells("f", "q", 0, 1500), codes.InvalidArgument, "granularity"},
		{set("sum", "q", 0, bigEndian(1)), codes.InvalidArgument, "is an aggregate"},
		{add("f", "q", 0, 1), codes.InvalidArgument, "is not an aggregate"},
		{add("sum", "q", -1, 1), codes.InvalidArgument, "negative"},
		{merge("sum", "q", 0, raw("short")), codes.InvalidArgument, "8 big-endian bytes"},
		{untimed, codes.InvalidArgument, "raw_timestamp_micros"},
		{&pb.Mutation{}, codes.InvalidArgument, "mutation 1: it is empty"},
	} {
		expectCode(t, tb.mutate("r", good, test.bad), test.code, test.mention)
		// The branch that is not taken counts too.
		expectCode(t, errOf(tb.checkAndMutate("r", nil, []*pb.Mutation{good, test.bad}, []*pb.Mutation{good})), test.code, test.mention)
		outcomes, err := tb.mutateRows(entry("a", good), entry("r", good, test.bad), entry("z", add("max", "q", 0, 1)))
		if want := []codes.Code{codes.OK, test.code, codes.OK}; err != nil || !slices.Equal(outcomes, want) {
			t.Errorf("%s: got %v, %v; want %v", test.mention, outcomes, err, want)
		}
	}
	expectCode(t, errOf(tb.modify("r", appendTo("f", "q", "v"), appendTo("sum", "q", "v"))), codes.InvalidArgument, "is an aggregate")
	expectCode(t, errOf(tb.modify("r", appendTo("f", "q", "v"), increment("f", "q", 1))), codes.FailedPrecondition, "rule 1: cannot increment")
	expectCode(t, e.open(t, "absent").mutate("r", good), codes.NotFound, "does not exist")
	expectCode(t, e.open(t, "a/b").mutate("r", good), codes.InvalidArgument, "not of the form")
	tb.expect(nil, "a f:q@0=v", "z max:q@0="+bigEndian(1))
}

func TestSizeLimits(t *testing.T) {
	_, e := startNode(t)
	tb, tiny := e.newTable(t), set("f", "", 0, "")
	longest := strings.Repeat("\x00", 4<<10)
	tb.put(longest, set("f", strings.Repeat("\x00", 16<<10), math.MaxInt64/1000*1000, "v"))
	expectCode(t, tb.mutate(longest+"k", tiny), codes.InvalidArgument, "the limit is 4096")

	most := slices.Repeat([]*pb.Mutation{tiny}, mutation.MaxPerRequest)
	tb.put("r", most...)
	expectCode(t, tb.mutate("r", append(most, tiny)...), codes.InvalidArgument, "the limit is 100000")
	expectCode(t, errOf(tb.mutateRows(entry("a", most...), entry("b", tiny))), codes.InvalidArgument, "the limit is 100000")
	expectCode(t, tb.mutate(longest, most...), codes.InvalidArgument, "128 MiB")

	huge := strings.Repeat("v", mutation.MaxRowBytes)
	expectCode(t, tb.mutate("r", set("f", "q", 0, huge)), codes.InvalidArgument, "62 MiB")
	tb.put("r", set("f", "q", 0, huge[:61<<20]))
	expectCode(t, errOf(tb.modify("r", appendTo("f", "q", "v"))), codes.InvalidArgument, "31 MiB")
}

func TestConditionsSeeOnlyLiveCells(t *testing.T) {
	_, e := startNode(t)
	tb := e.newTable(t)
	// This leaves the row with a tombstone, a token, and a cell of a family that is gone.
	testutil.Must(t, tb.resend("r", "12345678", nil, set("f", "q", 0, "v"), set("g", "q", 0, "v"), deleteFamily("f")))
	testutil.Must(t, errOf(tb.modifyFamilies(dropFamily("g"), createFamily("g", nil))))
	for _, want := range []bool{false, true} {
		if matched, err := tb.checkAndMutate("r", nil, nil, []*pb.Mutation{set("f", "new", 0, "v")}); err != nil || matched != want {
			t.Errorf("matched %t, %v; want %t", matched, err, want)
		}
	}
	tb.expect(nil, "r f:new@0=v")
}

func TestTimestampsFromTheServer(t *testing.T) {
	_, e := startNode(t)
	tb, before := e.newTable(t), time.Now().UnixMilli()*1000
	tb.put("r", set("f", "a", -1, "v"), set("f", "b", -1, "v"))
	cells, err := tb.read(&pb.ReadRowsRequest{})
	if err != nil || len(cells) != 2 || cells[0].Timestamp != cells[1].Timestamp || cells[0].Timestamp < before || cells[0].Timestamp%1000 != 0 {
		t.Errorf("got %v, %v", cells, err)
	}
	// A cell from the future is replaced, since one at the present time would not be the newest.
	future := before + time.Hour.Microseconds()
	tb.put("r", deleteRow(), set("f", "n", future, bigEndian(math.MaxInt64)))
	testutil.Must(t, errOf(tb.modify("r", increment("f", "n", 1), increment("f", "n", 1))))
	tb.expect(nil, fmt.Sprintf("r f:n@%d=%s", future, bigEndian(math.MinInt64+1)))
}

func TestAggregates(t *testing.T) {
	_, e := startNode(t)
	tb := e.newTable(t)
	for _, input := range []int64{5, -3, 2} {
		tb.put("r", add("min", "q", 0, input), add("max", "q", 0, -input), add("sum", "q", 0, input), add("max", "q", 1000, -7))
	}
	// Merging NULL has no effect, whether or not the cell exists.
	tb.put("r", merge("min", "q", 0, nil), merge("min", "absent", 0, &pb.Value{}))
	tb.put("r", merge("sum", "q", 0, raw(bigEndian(10))), merge("min", "q", 0, raw(bigEndian(-2))))
	tb.expect(nil, "r max:q@1000="+bigEndian(-7), "r max:q@0="+bigEndian(3), "r min:q@0="+bigEndian(-3), "r sum:q@0="+bigEndian(14))
	tb.put("r", add("sum", "q", 0, 1), deleteRow(), add("min", "q", 0, 9), add("min", "q", 0, 8), deleteCells("min", "q", 1000, 0), add("min", "q", 0, 10))
	tb.expect(nil, "r min:q@0="+bigEndian(8))
}

func (tb *table) resend(row, token string, start *timestamppb.Timestamp, mutations ...*pb.Mutation) error {
	return errOf(tb.data.MutateRow(tb.t.Context(), &pb.MutateRowRequest{
		TableName: tb.name, RowKey: []byte(row), Mutations: mutations, Idempotency: &pb.Idempotency{Token: []byte(token), StartTime: start},
	}))
}

func TestWritesThroughEveryNode(t *testing.T) {
	t.Parallel()
	federation := nodetest.Start(t, 3)
	var endpoints []*endpoint
	for _, node := range federation.Nodes {
		endpoints = append(endpoints, connect(t, node.ListenAddress()))
	}
	t.Run("tokens follow their rows", func(t *testing.T) { testTokens(t, federation, endpoints) })
	t.Run("no update is lost", func(t *testing.T) { testCounters(t, endpoints) })
	t.Run("schema changes hold at once", func(t *testing.T) { testSchemaChanges(t, endpoints) })
	t.Run("restored table is reshaped", func(t *testing.T) { testRestoredTable(t, federation, endpoints[1]) })
}

func testTokens(t *testing.T, federation *nodetest.Federation, endpoints []*endpoint) {
	tb, router := endpoints[0].newTable(t), federation.Nodes[0].Router()
	record := tb.record(federation)
	resend := func() {
		for _, e := range endpoints {
			testutil.Must(t, e.open(t, tb.id).resend("r", "token-01", timestamppb.Now(), add("sum", "q", 0, 5)))
		}
		again := entry("r", add("sum", "q", 0, 5))
		again.Idempotency = &pb.Idempotency{Token: []byte("token-01")}
		if outcomes, err := tb.mutateRows(again); err != nil || outcomes[0] != codes.OK {
			t.Fatal(outcomes, err)
		}
	}
	resend()
	testutil.Must(t, router.Split(t.Context(), record, "m"))
	for service := range federation.State().Services {
		testutil.Must(t, router.Move(t.Context(), record, "r", service.ID))
		resend()
	}
	testutil.Must(t, tb.resend("r", "token-02", nil, add("sum", "q", 0, 1)))
	tb.expect(nil, "r sum:q@0="+bigEndian(6))

	tb.put("r", deleteRow())
	compact(t, federation, tb)
	resend()
	expectCode(t, tb.resend("r", "short", nil, add("sum", "q", 0, 1)), codes.InvalidArgument, "token has 5 bytes")
	expectCode(t, tb.resend("r", "token-03", timestamppb.New(time.Now().Add(-16*time.Minute)), add("sum", "q", 0, 1)), codes.FailedPrecondition, "15m")
	tb.expect(nil)
}

func testCounters(t *testing.T, endpoints []*endpoint) {
	var (
		counters            = endpoints[0].newTable(t)
		calls               []func(int) error
		increments, winners atomic.Int64
	)
	for _, e := range endpoints {
		tb := e.open(t, counters.id)
		calls = append(calls, func(round int) error {
			increments.Add(1)
			outcomes, err := tb.mutateRows(entry("r", add("sum", "n", 0, 1)), entry("r", add("sum", "n", 0, 1)))
			if err != nil || slices.Max(outcomes) != codes.OK {
				return fmt.Errorf("got %v, %w", outcomes, err)
			}
			taken, err := tb.checkAndMutate(fmt.Sprint("lock", round%10), nil, nil, []*pb.Mutation{set("g", "owner", -1, "me")})
			if !taken {
				winners.Add(1)
			}
			return errors.Join(err, errOf(tb.modify("r", increment("f", "n", 1))))
		})
	}
	overlap(t, 10, calls...)
	cells, err := counters.read(&pb.ReadRowsRequest{Filter: filters.Chain(filters.Qualifier("n"), filters.Versions(1))})
	if want := increments.Load(); err != nil || len(cells) != 2 || cells[0].Value != bigEndian(want) || cells[1].Value != bigEndian(2*want) {
		t.Errorf("after %d rounds: %v, %v", want, cells, err)
	}
	if winners.Load() != 10 {
		t.Errorf("10 locks were taken %d times", winners.Load())
	}
}

func testSchemaChanges(t *testing.T, endpoints []*endpoint) {
	var (
		shared = endpoints[0].newTable(t, splitAt("b", "c"))
		calls  []func(int) error
	)
	for i, e := range endpoints {
		changer, writer, row := e.open(t, shared.id), endpoints[(i+1)%len(endpoints)].open(t, shared.id), string(rune('a'+i))
		calls = append(calls, func(int) error {
			family := "own-" + row
			err := errors.Join(errOf(changer.modifyFamilies(createFamily(family, nil))), writer.mutate(row, set(family, "q", 0, "v")))
			if cells, _ := writer.read(&pb.ReadRowsRequest{Filter: filters.Family(family)}); len(cells) != 1 {
				err = errors.Join(err, fmt.Errorf("the new family has %v", cells))
			}
			err = errors.Join(err, errOf(changer.modifyFamilies(dropFamily(family))))
			expectCode(t, writer.mutate(row, set(family, "q", 1000, "late")), codes.NotFound, family)
			return err
		})
	}
	// Writes to other families are not disturbed, and are applied exactly once.
	var added int64
	overlap(t, 4, append(calls, func(int) error {
		added++
		outcomes, err := shared.mutateRows(entry("a", set("f", "q", 0, "v")), entry("c", add("sum", "q", 0, 1)))
		if err != nil || slices.Max(outcomes) != codes.OK {
			return fmt.Errorf("got %v, %w", outcomes, err)
		}
		return nil
	})...)
	shared.expect(nil, "a f:q@0=v", "c sum:q@0="+bigEndian(added))
}
