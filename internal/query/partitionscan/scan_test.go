package partitionscan_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	pb "cloud.google.com/go/bigtable/apiv2/bigtablepb"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/spillway-db/spillway/internal/query/partitionscan"
	st "github.com/spillway-db/spillway/internal/testing/readtest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
)

// restless makes a heartbeat due at every cell.
var restless = partitionscan.Config{Heartbeat: time.Nanosecond, CheckCells: 1}

var allCallers = []asks{{}, {partialRows: true}, {cursors: true}, {partialRows: true, cursors: true}}

func grid(rows, columns, valueSize int) *st.Store {
	store, value := &st.Store{}, strings.Repeat("v", valueSize)
	for row := range rows {
		for column := range columns {
			store.Set(fmt.Sprintf("row%06d", row), st.F, fmt.Sprintf("q%06d", column), 1000, value)
		}
	}
	return store
}

func TestLimitsNeverChangeTheAnswer(t *testing.T) {
	rng := testutil.Rand(t)
	for range 25 {
		store, rows := &st.Store{}, [][]st.Cell{}
		for row := range 12 {
			var kept []st.Cell
			for i := range rng.IntN(7) {
				// Sizes around 128 take a chunk's length across a varint boundary when it commits.
				c := st.Cell{Row: fmt.Sprintf("%02d", row), Family: "f", Qualifier: strings.Repeat("q", i/2), Timestamp: int64(1 - i%2)}
				c.Value = strings.Repeat("ky"[rng.IntN(2):], []int{0, 1, 50 + rng.IntN(80), rng.IntN(900)}[rng.IntN(4)])
				store.Set(c.Row, st.F, c.Qualifier, c.Timestamp, c.Value)
				if !strings.HasPrefix(c.Value, "y") {
					kept = append(kept, c)
				}
			}
			if len(kept) > 0 {
				rows = append(rows, kept)
			}
		}
		config := []partitionscan.Config{{}, restless}[rng.IntN(2)]
		config.ChunkBytes = []int{1, 200, 1000, 0}[rng.IntN(4)]
		request := &pb.ReadRowsRequest{Filter: st.Value(`(k\C*)?`), Reversed: rng.IntN(2) == 0, RowsLimit: rng.Int64N(12)}
		if request.Reversed {
			slices.Reverse(rows)
		}
		if request.RowsLimit > 0 {
			rows = rows[:min(len(rows), int(request.RowsLimit))]
		}
		s := serve(t, store, config)
		for _, caller := range allCallers {
			got := s.read(t, caller, request)
			if !slices.Equal(got.Cells, slices.Concat(rows...)) {
				t.Fatalf("%+v, %+v:\n got %.8v\nwant %.8v", config, caller, got.Cells, rows)
			}
			if caller.partialRows && config.ChunkBytes > 1 && got.largest > config.ChunkBytes {
				t.Fatalf("a response of %d bytes broke the limit of %d", got.largest, config.ChunkBytes)
			}
		}
	}
}

func TestDefaultSizes(t *testing.T) {
	store := grid(3000, 10, 100)
	// gRPC's default limit takes this row only if nothing shares its response.
	store.Set("row001500", st.G, "big", 0, strings.Repeat("b", 4<<20-4096))
	s := serve(t, store, partitionscan.Config{})
	whole, parts := s.read(t, asks{}, &pb.ReadRowsRequest{}), s.read(t, asks{partialRows: true}, &pb.ReadRowsRequest{})
	if whole.Rows != 3000 || !slices.Equal(whole.Cells, parts.Cells) {
		t.Errorf("read %d rows whole and %d in parts, or their cells differ", whole.Rows, parts.Rows)
	}
	if parts.largest > 2<<20 || parts.endedInRow == 0 {
		t.Errorf("the largest response had %d bytes, and %d ended in a row", parts.largest, parts.endedInRow)
	}
}

func TestAPointReadIsOneResponse(t *testing.T) {
	s := serve(t, grid(3, 10, 100), partitionscan.Config{Heartbeat: time.Hour})
	for key, want := range map[string]int{"row000001": 1, "row0000011": 0} {
		got := s.read(t, asks{cursors: true}, &pb.ReadRowsRequest{Rows: &pb.RowSet{RowKeys: [][]byte{[]byte(key), []byte(key)}}})
		if got.responses != want || len(got.Cells) != 10*want {
			t.Errorf("%s: %d cells in %d responses", key, len(got.Cells), got.responses)
		}
	}
}

func TestHeartbeatsFlowWhileNothingMatches(t *testing.T) {
	deleted, absent := grid(50, 2, 1), &pb.RowSet{}
	for row := range 50 {
		deleted.DeleteRow(fmt.Sprintf("row%06d", row))
		absent.RowKeys = append(absent.RowKeys, fmt.Appendf(nil, "absent%d", row))
	}
	for name, test := range map[string]struct {
		store       *st.Store
		request     *pb.ReadRowsRequest
		wantCursors int
	}{
		"rejected rows":    {grid(50, 2, 1), &pb.ReadRowsRequest{Filter: st.Value("none")}, 50},
		"reversed":         {grid(50, 2, 1), &pb.ReadRowsRequest{Filter: st.Block(), Reversed: true}, 50},
		"deleted rows":     {deleted, &pb.ReadRowsRequest{}, 50},
		"absent rows":      {grid(1, 1, 1), &pb.ReadRowsRequest{Rows: absent}, 50},
		"one enormous row": {grid(1, 100, 1), &pb.ReadRowsRequest{Filter: st.Value("none")}, 1},
	} {
		s := serve(t, test.store, restless)
		if got := s.read(t, asks{cursors: true}, test.request); got.Rows > 0 || got.Heartbeats < 50 || got.Cursors != test.wantCursors {
			t.Errorf("%s: %d rows, %d heartbeats, %d cursors", name, got.Rows, got.Heartbeats, got.Cursors)
		}
		if got := s.read(t, asks{}, test.request); got.responses > 0 {
			t.Errorf("%s: a caller that did not ask got %d responses", name, got.responses)
		}
	}
}

func TestHeartbeatsFitTheDeadline(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	runner := partitionscan.NewRunner(partitionscan.Config{Heartbeat: time.Hour})
	if got := runner.Heartbeat(ctx, 0); got > 30*time.Second {
		t.Errorf("a call with a minute left may be silent for %v", got)
	}
	if got := runner.Heartbeat(t.Context(), 2*time.Hour); got != time.Hour {
		t.Errorf("a caller raised the heartbeat to %v", got)
	}
}

func TestRequestStats(t *testing.T) {
	s := serve(t, grid(20, 5, 1), restless)
	for spec, want := range map[*st.Spec]*pb.ReadIterationStats{
		st.Condition(st.Key(".*1."), st.Qualifier(".*[12]"), st.Value("none")): {RowsSeenCount: 20, CellsSeenCount: 100, RowsReturnedCount: 10, CellsReturnedCount: 20},
		st.Block(): {RowsSeenCount: 20, CellsSeenCount: 20},
	} {
		got := s.read(t, asks{cursors: true}, &pb.ReadRowsRequest{Filter: spec, RequestStatsView: pb.ReadRowsRequest_REQUEST_STATS_FULL})
		if !proto.Equal(got.stats, want) {
			t.Errorf("got %v, want %v", got.stats, want)
		}
	}
}

func TestARowOverTheLimitCanOnlyBeReadInParts(t *testing.T) {
	s := serve(t, grid(1, 30, 100<<10), partitionscan.Config{ChunkBytes: 64 << 10})
	s.maxRow = 2 << 20
	_, err := drain(s.open(t, t.Context(), asks{}, &pb.ReadRowsRequest{}), false)
	if status.Code(err) != codes.FailedPrecondition || !strings.Contains(err.Error(), "2 MiB") || !strings.Contains(err.Error(), partitionscan.PartialRowsHeader) {
		t.Errorf("got %v, want FAILED_PRECONDITION with the limit and the way round it", err)
	}
	if got := s.read(t, asks{partialRows: true}, &pb.ReadRowsRequest{}); len(got.Cells) != 30 {
		t.Errorf("read %d cells in parts, want 30", len(got.Cells))
	}
}

func (s *server) awaitState(t *testing.T, want partitionscan.State) partitionscan.Status {
	t.Helper()
	var list []partitionscan.Status
	testutil.Eventually(t, time.Minute, func() error {
		if list = s.runner.List(); len(list) != 1 || list[0].State != want {
			return fmt.Errorf("the scans are %+v", list)
		}
		return nil
	})
	return list[0]
}

func (s *server) awaitNoPins(t *testing.T) {
	t.Helper()
	testutil.Eventually(t, time.Minute, func() error {
		if pins := s.store.Pins.Load(); pins != 0 {
			return fmt.Errorf("%d pins are held", pins)
		}
		return nil
	})
}

func TestAnUnreadRowStaysInTheBudget(t *testing.T) {
	s := serve(t, grid(1, 100, 10<<10), partitionscan.Config{ChunkBytes: 32 << 10})
	stream := s.open(t, t.Context(), asks{}, &pb.ReadRowsRequest{})
	// The header leaves with the row, which then waits for the reader.
	_, err := stream.Header()
	testutil.Must(t, err)
	s.awaitNoPins(t)
	if held := s.pool.Stats().Held; held < 1000<<10 {
		t.Errorf("%d bytes are held for a row that nobody has read", held)
	}
}

func TestAStalledReaderHoldsTheScanBackAndLosesItsPins(t *testing.T) {
	s := serve(t, grid(20_000, 1, 1000), partitionscan.Config{ChunkBytes: 64 << 10, Idle: 20 * time.Millisecond})
	stream := s.open(t, t.Context(), asks{}, &pb.ReadRowsRequest{})
	if stalled := s.awaitState(t, partitionscan.Released); stalled.Bytes > 1<<20 || s.store.Pins.Load() != 0 {
		t.Errorf("the scan ran %d bytes ahead of its reader, and holds %d pins", stalled.Bytes, s.store.Pins.Load())
	}
	if _, err := drain(stream, false); !errors.Is(err, partitionscan.ErrIdle) {
		t.Errorf("got %v, want %v", err, partitionscan.ErrIdle)
	}
}

func TestOnlyOldScansExpire(t *testing.T) {
	s := serve(t, grid(20_000, 1, 1000), partitionscan.Config{ChunkBytes: 64 << 10})
	stream := s.open(t, t.Context(), asks{}, &pb.ReadRowsRequest{})
	s.awaitState(t, partitionscan.Waiting)
	if s.runner.Expire(time.Hour); s.store.Pins.Load() == 0 {
		t.Error("a young scan lost its pins")
	}
	s.runner.Expire(0)
	s.awaitNoPins(t)
	if _, err := drain(stream, false); !errors.Is(err, partitionscan.ErrIdle) {
		t.Errorf("got %v, want %v", err, partitionscan.ErrIdle)
	}
}

func TestCancellingReleasesPinsAtOnce(t *testing.T) {
	s := serve(t, grid(20_000, 1, 1000), partitionscan.Config{ChunkBytes: 64 << 10})
	ctx, hangUp := context.WithCancel(t.Context())
	s.open(t, ctx, asks{}, &pb.ReadRowsRequest{})
	s.awaitState(t, partitionscan.Waiting)
	hangUp()
	s.awaitNoPins(t)

	stream := s.open(t, t.Context(), asks{}, &pb.ReadRowsRequest{})
	id := s.awaitState(t, partitionscan.Waiting).ID
	if s.runner.Cancel(id+1) || !s.runner.Cancel(id) {
		t.Error("Cancel did not tell the running scan from an unknown one")
	}
	s.awaitNoPins(t)
	if _, err := drain(stream, false); !errors.Is(err, partitionscan.ErrCancelled) || len(s.runner.List()) > 0 {
		t.Errorf("got %v, and the scans are %v", err, s.runner.List())
	}

	again, err := partitionscan.NewRequest(st.Table, &pb.ReadRowsRequest{})
	testutil.Must(t, err)
	again.ID = id
	if err := s.runner.Run(t.Context(), s.store.Snapshot(st.Table.Range()), &again, discard); !errors.Is(err, partitionscan.ErrCancelled) {
		t.Errorf("the scan came back for another partition and got %v", err)
	}
}

func TestARowThatFailsIsNeverCommitted(t *testing.T) {
	store := grid(3, 4, 1)
	s := serve(t, store, restless)
	for failAt := range int64(13) {
		store.Moves.Store(0)
		store.Fail = func() error {
			if store.Moves.Load() > failAt {
				return status.Error(codes.DataLoss, "damage")
			}
			return nil
		}
		got, err := drain(s.open(t, t.Context(), asks{partialRows: true}, &pb.ReadRowsRequest{}), false)
		if status.Code(err) != codes.DataLoss || len(got.Cells) != 4*got.Rows {
			t.Errorf("failing move %d gave %d cells in %d rows, and %v", failAt, len(got.Cells), got.Rows, err)
		}
	}
}

var discard = partitionscan.SinkFunc(func(*partitionscan.Batch) error { return nil })

func runAll(t testing.TB, store *st.Store, from *pb.ReadRowsRequest) func() {
	runner := partitionscan.NewRunner(partitionscan.Config{})
	return func() {
		request, err := partitionscan.NewRequest(st.Table, from)
		testutil.Must(t, err)
		testutil.Must(t, runner.Run(context.Background(), store.Snapshot(st.Table.Range()), &request, discard))
	}
}

func TestNoAllocationForEachCell(t *testing.T) {
	request := &pb.ReadRowsRequest{Filter: st.Condition(st.Value(`v\C*`), st.Interleave(st.Versions(1), st.Label("x")), nil)}
	if allocations := testing.AllocsPerRun(3, runAll(t, grid(2000, 10, 100), request)); allocations > 200 {
		t.Errorf("%v allocations for 20,000 cells", allocations)
	}
}

func BenchmarkScan(b *testing.B) {
	const rows, columns = 10_000, 10
	store := grid(rows, columns, 100)
	for name, spec := range map[string]*st.Spec{"all": nil, "newest": st.Chain(st.Family("f"), st.Versions(1)), "grep": st.Value(`\C*needle\C*`)} {
		b.Run(name, func(b *testing.B) {
			run := runAll(b, store, &pb.ReadRowsRequest{Filter: spec})
			b.ReportAllocs()
			for b.Loop() {
				run()
			}
			b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*rows*columns), "ns/cell")
		})
	}
}

func BenchmarkPointRead(b *testing.B) {
	run := runAll(b, grid(1000, 10, 100), &pb.ReadRowsRequest{Rows: &pb.RowSet{RowKeys: [][]byte{[]byte("row000500")}}, RowsLimit: 1})
	b.ReportAllocs()
	for b.Loop() {
		run()
	}
}
