package tablescan

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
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
	"github.com/spillway-db/spillway/partition"
)

const rowCount = 40

func key(row int) string { return fmt.Sprintf("%02d", row) }

// restless is a federation whose partitions are drawn afresh whenever anyone looks, so the router and
// the server never agree on them.
type restless struct {
	rng     *rand.Rand
	store   *st.Store
	runner  *partitionscan.Runner
	servers []Server
	// fail may cut a leg short before a batch, which is then lost.
	fail func() error
	legs []Leg
}

func newRestless(rng *rand.Rand) *restless {
	store := &st.Store{}
	for row := range rowCount {
		for column := range 3 {
			store.Set(key(row), st.F, fmt.Sprint(column), 0, strings.Repeat("ky"[min(row%3, 1):], 1+column*30))
		}
	}
	return &restless{
		rng: rng, store: store, fail: func() error { return nil },
		runner: partitionscan.NewRunner(partitionscan.Config{ChunkBytes: 1, CheckCells: 1, Heartbeat: time.Nanosecond}),
	}
}

func (f *restless) locate(rows partition.Range, reversed bool) partition.Range {
	var cuts []string
	for row := range rowCount {
		if f.rng.IntN(8) == 0 {
			cuts = append(cuts, key(row))
		}
	}
	pieces, err := st.Table.Range().Cut(cuts)
	if err != nil {
		panic(err)
	}
	return partitionscan.Rows(pieces).Overlapping(rows).First(reversed)
}

func (f *restless) Route(_ context.Context, rows partition.Range, reversed bool, try func(partition.Range, Scanner) error) (err error) {
	for range 1000 {
		if err = try(f.locate(rows, reversed), f); status.Code(err) != codes.Unavailable {
			break
		}
	}
	return err
}

func (f *restless) ScanServers(string) []Server { return slices.Clone(f.servers) }

// Scan passes the leg and its batches through their wire forms.
func (f *restless) Scan(ctx context.Context, sent *Leg, sink partitionscan.Sink) error {
	message, err := encodeLeg(sent)
	if err != nil {
		return err
	}
	leg, err := DecodeLeg(message)
	if err != nil {
		return err
	}
	leg.Filter, f.legs = sent.Filter, append(f.legs, *leg)
	snapshot := f.store.Snapshot(f.locate(leg.Rows.First(leg.Reversed), leg.Reversed))
	err = f.runner.Run(ctx, snapshot, &leg.Request, partitionscan.SinkFunc(func(batch *partitionscan.Batch) error {
		if err := f.fail(); err != nil {
			return err
		}
		return sink.Send(decodeBatch(leg.Table, EncodeBatch(batch)))
	}))
	return cmp.Or(err, f.fail())
}

type outcome struct {
	st.Reader
	stats partitionscan.Stats
	fresh time.Time
}

func (f *restless) run(t *testing.T, from *pb.ReadRowsRequest, consistency partitionscan.Consistency) (*outcome, error) {
	t.Helper()
	request, err := partitionscan.NewRequest(st.Table, from)
	testutil.Must(t, err)
	got := &outcome{Reader: st.Reader{Reversed: from.GetReversed()}}
	routed := Scan{Federation: f, Request: request, Consistency: consistency, Dispatch: Dispatch, Sink: partitionscan.SinkFunc(func(batch *partitionscan.Batch) error {
		response := &pb.ReadRowsResponse{}
		testutil.Must(t, proto.Unmarshal(batch.Chunks, response))
		if batch.Reset {
			response.Chunks = []*pb.ReadRowsResponse_CellChunk{{RowStatus: &pb.ReadRowsResponse_CellChunk_ResetRow{ResetRow: true}}}
		}
		got.stats.Add(batch.Stats)
		got.fresh = partitionscan.Stalest(got.fresh, batch.Fresh)
		return got.Read(response)
	})}
	return got, routed.Run(t.Context())
}

func TestEachRowComesOnceWhateverIsLostOrReshaped(t *testing.T) {
	rng, resets := testutil.Rand(t), 0
	for range 200 {
		f := newRestless(rng)
		f.fail = func() error {
			if rng.IntN(25) > 0 {
				return nil
			}
			return status.Error([]codes.Code{codes.Unavailable, codes.Aborted, codes.DeadlineExceeded, codes.Canceled}[rng.IntN(4)], "cut off")
		}
		request := &pb.ReadRowsRequest{Rows: &pb.RowSet{}, Filter: st.Value(`y\C*`), Reversed: rng.IntN(2) == 0, RowsLimit: rng.Int64N(3) * 7}
		var want []string
		for range rng.IntN(4) {
			start := rng.IntN(rowCount)
			request.Rows.RowKeys = append(request.Rows.RowKeys, []byte(key(rng.IntN(rowCount+5))))
			request.Rows.RowRanges = append(request.Rows.RowRanges, &pb.RowRange{
				StartKey: &pb.RowRange_StartKeyOpen{StartKeyOpen: []byte(key(start))}, EndKey: &pb.RowRange_EndKeyOpen{EndKeyOpen: []byte(key(start + rng.IntN(20)))},
			})
		}
		rows, err := partitionscan.ParseRows(st.Table.ID, request.Rows)
		testutil.Must(t, err)
		for row := range rowCount {
			if row%3 > 0 && len(rows.Overlapping(partition.Row(st.Table.ID, key(row)))) > 0 {
				want = append(want, key(row), key(row), key(row))
			}
		}
		if request.Reversed {
			slices.Reverse(want)
		}
		if request.RowsLimit > 0 {
			want = want[:min(len(want), 3*int(request.RowsLimit))]
		}

		got, err := f.run(t, request, partitionscan.Consistency{})
		testutil.Must(t, err)
		if !slices.EqualFunc(got.Cells, want, func(c st.Cell, row string) bool { return c.Row == row }) || got.Open() || got.stats.CellsReturned != int64(len(want)) {
			t.Fatalf("%v: got %.3v and %+v, want the rows %v", request, got.Cells, got.stats, want)
		}
		resets += got.Resets
	}
	if resets == 0 {
		t.Error("no row was ever cut off")
	}
}

func TestAResumedScanDoesNotRedoWhatItRejected(t *testing.T) {
	f, batches := newRestless(testutil.Rand(t)), 0
	f.fail = func() error {
		if batches++; batches%20 == 0 {
			return status.Error(codes.DeadlineExceeded, "out of time")
		}
		return nil
	}
	got, err := f.run(t, &pb.ReadRowsRequest{Filter: st.Value("none")}, partitionscan.Consistency{})
	testutil.Must(t, err)
	// Each failure may cost the row that was being read, and the one whose cursor was lost.
	if failures := int64(batches / 20); failures < 5 || got.stats.CellsSeen > 3*(rowCount+failures) {
		t.Errorf("%d cells were read, with %d failures", got.stats.CellsSeen, failures)
	}
}

func TestOnlyPassingFailuresAreRetried(t *testing.T) {
	for _, failure := range []error{status.Error(codes.DataLoss, "damage"), partitionscan.ErrCancelled, status.Error(codes.NotFound, "deleted")} {
		f := newRestless(testutil.Rand(t))
		f.fail = func() error { return failure }
		if _, err := f.run(t, &pb.ReadRowsRequest{}, partitionscan.Consistency{}); !errors.Is(err, failure) || len(f.legs) != 1 {
			t.Errorf("got %v after %d tries, want %v after one", err, len(f.legs), failure)
		}
	}
}

func TestAFailingSinkEndsTheScanWhateverItsCode(t *testing.T) {
	f, gone := newRestless(testutil.Rand(t)), status.Error(codes.Unavailable, "the client has gone")
	request, err := partitionscan.NewRequest(st.Table, &pb.ReadRowsRequest{})
	testutil.Must(t, err)
	routed := Scan{Federation: f, Request: request, Sink: partitionscan.SinkFunc(func(*partitionscan.Batch) error { return gone })}
	if err := routed.Run(t.Context()); !errors.Is(err, gone) || len(f.legs) != 1 {
		t.Errorf("got %v after %d tries", err, len(f.legs))
	}
}

func TestALongRowSetIsSentInPieces(t *testing.T) {
	f, set := newRestless(testutil.Rand(t)), &pb.RowSet{RowKeys: [][]byte{[]byte(key(1)), []byte(key(30))}}
	for i := range 1000 {
		set.RowKeys = append(set.RowKeys, fmt.Appendf(nil, "%s-%04000d", key(7), i))
	}
	for _, reversed := range []bool{false, true} {
		got, err := f.run(t, &pb.ReadRowsRequest{Rows: set, Reversed: reversed}, partitionscan.Consistency{})
		testutil.Must(t, err)
		if got.Rows != 2 || slices.ContainsFunc(f.legs, func(leg Leg) bool { return len(leg.Rows) > 140 }) {
			t.Errorf("got %d rows, or a leg was over its size", got.Rows)
		}
	}
}

type refusing struct {
	with     error
	timeouts []time.Duration
	// after is how many tries it refuses before it passes them on to next.
	after int
	next  Scanner
}

func (r *refusing) Scan(ctx context.Context, leg *Leg, sink partitionscan.Sink) error {
	if r.timeouts = append(r.timeouts, leg.BusyTimeout); r.next == nil || len(r.timeouts) <= r.after {
		return r.with
	}
	return r.next.Scan(ctx, leg, sink)
}

func TestBusyServersAreWaitedForAndDeadOnesAreNot(t *testing.T) {
	eventual := partitionscan.Consistency{Eventual: true}
	f := newRestless(testutil.Rand(t))
	busy := &refusing{with: partitionscan.ErrBusy, after: 6, next: f}
	f.servers = []Server{{"busy", busy}}
	got, err := f.run(t, &pb.ReadRowsRequest{}, eventual)
	testutil.Must(t, err)
	if got.Rows != rowCount || busy.timeouts[6] != 264*time.Millisecond || slices.ContainsFunc(f.legs, func(leg Leg) bool { return !leg.Consistency.Eventual }) {
		t.Errorf("got %d rows with the timeouts %v, or a leg went to the owner", got.Rows, busy.timeouts)
	}

	f = newRestless(testutil.Rand(t))
	dead, began := &refusing{with: status.Error(codes.Unavailable, "dead")}, time.Now()
	f.servers = []Server{{"dead", dead}}
	got, err = f.run(t, &pb.ReadRowsRequest{}, eventual)
	testutil.Must(t, err)
	if got.Rows != rowCount || len(dead.timeouts) != 1 || got.fresh.Before(began) {
		t.Errorf("got %d rows as of %v, after %d tries at a dead server", got.Rows, got.fresh, len(dead.timeouts))
	}
}
