package readservice_test

import (
	"context"
	"fmt"
	"slices"
	"testing"

	"cloud.google.com/go/bigtable"
	pb "cloud.google.com/go/bigtable/apiv2/bigtablepb"
	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/testing/nodetest"
	st "github.com/spillway-db/spillway/internal/testing/readtest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
)

func at(row, family, qualifier, value string) st.Cell {
	return st.Cell{Row: row, Family: family, Qualifier: qualifier, Timestamp: 1000, Value: value}
}

// Each case is a fault that has been reported in some other Bigtable server. Each is read from the
// journal and from a segment, at its owner and through another node.
func TestReportedReadFaults(t *testing.T) {
	t.Parallel()
	federation := nodetest.Start(t, 2)
	one := at("r", "f", "a", "v")
	labelled := one
	labelled.Label = "foo"
	justA := &st.Spec{Filter: &pb.RowFilter_ValueRangeFilter{ValueRangeFilter: &pb.ValueRange{
		StartValue: &pb.ValueRange_StartValueClosed{StartValueClosed: []byte("a")}, EndValue: &pb.ValueRange_EndValueClosed{EndValueClosed: []byte("a")},
	}}}
	high, low := at("\x80\n", "f", "a", ""), at("\x7f\n", "f", "a", "")
	a, b, c := at("a", "f", "q", "a"), at("b", "f", "q", "b"), at("c", "f", "q", "c")
	x, y, z, other := at("r", "f", "x", ""), at("r", "f", "y", ""), at("r", "f", "z", ""), at("r", "g", "b", "")
	for name, test := range map[string]struct {
		stored  []st.Cell
		request *pb.ReadRowsRequest
		want    []st.Cell
	}{
		"high-bytes-in-a-pattern":    {[]st.Cell{high, low}, &pb.ReadRowsRequest{Filter: st.Key("\x80\\C")}, []st.Cell{high}},
		"single-column-value-filter": {[]st.Cell{a, b}, &pb.ReadRowsRequest{Filter: st.Interleave(st.Block(), st.Condition(justA, st.Pass(), nil))}, []st.Cell{a}},
		"interleave-keeps-copies":    {[]st.Cell{one}, &pb.ReadRowsRequest{Filter: st.Interleave(st.Family("f"), st.Qualifier("a"))}, []st.Cell{one, one}},
		"labels":                     {[]st.Cell{one}, &pb.ReadRowsRequest{Filter: st.Label("foo")}, []st.Cell{labelled}},
		"family-then-condition":      {[]st.Cell{one, other}, &pb.ReadRowsRequest{Filter: st.Chain(st.Family("f"), st.Condition(st.Qualifier("a"), st.Pass(), nil))}, []st.Cell{one}},
		"microsecond-bounds":         {[]st.Cell{one}, &pb.ReadRowsRequest{Filter: st.Times(1000, 1001)}, []st.Cell{one}},
		"columns-in-order":           {[]st.Cell{z, other, x, y}, &pb.ReadRowsRequest{Filter: st.Interleave(st.Family("g"), st.Family("f"))}, []st.Cell{x, y, z, other}},
		"reversed-with-a-limit":      {[]st.Cell{a, b, c}, &pb.ReadRowsRequest{Reversed: true, RowsLimit: 2}, []st.Cell{c, b}},
	} {
		t.Run(name, func(t *testing.T) {
			f := newTable(t, federation, name)
			f.write(test.stored...)
			for range 2 {
				f.expect(f.open(t.Context(), 0, test.request), test.want...)
				f.expect(f.open(t.Context(), 1, test.request), test.want...)
				f.flush()
			}
		})
	}

	t.Run("malformed-requests", func(t *testing.T) {
		f := newTable(t, federation, "empty")
		inverted := &pb.RowRange{StartKey: &pb.RowRange_StartKeyClosed{StartKeyClosed: []byte("3")}, EndKey: &pb.RowRange_EndKeyClosed{EndKeyClosed: []byte("1")}}
		for _, request := range []*pb.ReadRowsRequest{
			{Rows: &pb.RowSet{RowRanges: []*pb.RowRange{inverted}}},
			{Filter: st.Chain(st.Pass())}, {Filter: st.Interleave(st.Pass())},
			{Filter: &st.Spec{Filter: &pb.RowFilter_BlockAllFilter{}}}, {Filter: &st.Spec{Filter: &pb.RowFilter_PassAllFilter{}}},
		} {
			if err := f.open(t.Context(), 0, request).finish(); status.Code(err) != codes.InvalidArgument {
				t.Errorf("%v: got %v, want INVALID_ARGUMENT", request, err)
			}
		}
	})
	t.Run("a-point-read-among-writes", func(t *testing.T) { readAmongWrites(t, newTable(t, federation, "busy")) })
}

func readAmongWrites(t *testing.T, f *fixture) {
	f.write(at("k", "f", "q", "k"))
	ctx, stop := context.WithCancel(t.Context())
	var writers errgroup.Group
	for _, neighbour := range []string{"j\xff", "k\x00", "kk"} {
		writers.Go(func() error {
			for i := 0; ctx.Err() == nil; i++ {
				mutation := bigtable.NewMutation()
				mutation.Set("f", fmt.Sprint(i), 0, nil)
				if err := f.data.Apply(t.Context(), neighbour, mutation); err != nil {
					return err
				}
			}
			return nil
		})
	}
	for range 200 {
		var rows []string
		err := f.data.ReadRows(t.Context(), bigtable.NewClosedRange("k", "k"), func(row bigtable.Row) bool {
			rows = append(rows, row.Key())
			return true
		})
		if err != nil || !slices.Equal(rows, []string{"k"}) {
			t.Errorf("got %q and %v", rows, err)
			break
		}
	}
	stop()
	testutil.Must(t, writers.Wait())
}
