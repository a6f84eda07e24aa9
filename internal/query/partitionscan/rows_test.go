package partitionscan_test

import (
	"slices"
	"strings"
	"testing"

	pb "cloud.google.com/go/bigtable/apiv2/bigtablepb"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/internal/query/partitionscan"
	st "github.com/spillway-db/spillway/internal/testing/readtest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/partition"
)

func TestRowSetsAgreeWithTheirDefinition(t *testing.T) {
	longest := strings.Repeat("b", cell.MaxRowKeySize)
	keys := []string{"\x00", "a", "a\x00", "a\x00\x00", "b", longest, "c", "\xff"}
	bounds := slices.Concat(keys, []string{"", longest + "\x00", longest + "zz"})
	rng := testutil.Rand(t)
	for range 3000 {
		set, wanted := &pb.RowSet{}, map[string]bool{}
		for range 1 + rng.IntN(4) {
			start, end := bounds[rng.IntN(len(bounds))], bounds[rng.IntN(len(bounds))]
			if end != "" && start > end {
				key := keys[rng.IntN(len(keys))]
				set.RowKeys, wanted[key] = append(set.RowKeys, []byte(key)), true
				continue
			}
			spec := &pb.RowRange{StartKey: &pb.RowRange_StartKeyClosed{StartKeyClosed: []byte(start)}, EndKey: &pb.RowRange_EndKeyClosed{EndKeyClosed: []byte(end)}}
			openStart, openEnd := rng.IntN(2) == 0, rng.IntN(2) == 0
			if openStart {
				spec.StartKey = &pb.RowRange_StartKeyOpen{StartKeyOpen: []byte(start)}
			}
			if openEnd {
				spec.EndKey = &pb.RowRange_EndKeyOpen{EndKeyOpen: []byte(end)}
			}
			set.RowRanges = append(set.RowRanges, spec)
			for _, key := range keys {
				wanted[key] = wanted[key] || ((key > start || (key == start && !openStart)) && (end == "" || key < end || (key == end && !openEnd)))
			}
		}
		rows, err := partitionscan.ParseRows(st.Table.ID, set)
		testutil.Must(t, err)
		cut := partition.Range{Table: st.Table.ID, Start: bounds[rng.IntN(len(bounds))], End: bounds[rng.IntN(len(bounds))]}
		for _, key := range keys {
			expectRow(t, "the set", rows, key, wanted[key])
			expectRow(t, "Clip", rows.Clip(cut), key, wanted[key] && cut.Contains(key))
			expectRow(t, "Beyond", rows.Beyond(cut, false), key, wanted[key] && cut.End != "" && key >= cut.End)
			expectRow(t, "Beyond, reversed", rows.Beyond(cut, true), key, wanted[key] && key < cut.Start)
		}
	}
}

func expectRow(t *testing.T, what string, rows partitionscan.Rows, key string, want bool) {
	t.Helper()
	for i, next := range rows {
		if next.Empty() || (i > 0 && !rows[i-1].Before(next)) {
			t.Fatalf("%s is out of order or has an empty range: %.20v", what, rows)
		}
	}
	if got := slices.ContainsFunc(rows, func(r partition.Range) bool { return r.Contains(key) }); got != want {
		t.Fatalf("%s, %.20v, holds %.20q: %v, want %v", what, rows, key, got, want)
	}
}

func TestRefusesMalformedRequests(t *testing.T) {
	inverted := &pb.RowRange{StartKey: &pb.RowRange_StartKeyClosed{StartKeyClosed: []byte("3")}, EndKey: &pb.RowRange_EndKeyOpen{EndKeyOpen: []byte("1")}}
	for wantMessage, request := range map[string]*pb.ReadRowsRequest{
		"after its end":        {Rows: &pb.RowSet{RowRanges: []*pb.RowRange{inverted}}},
		"4096 bytes, not 0":    {Rows: &pb.RowSet{RowKeys: [][]byte{{}}}},
		"4096 bytes, not 4097": {Rows: &pb.RowSet{RowKeys: [][]byte{make([]byte, 4097)}}},
		"must not be negative": {RowsLimit: -1},
		"at least two":         {Filter: st.Chain(st.Pass())},
	} {
		if _, err := partitionscan.NewRequest(st.Table, request); status.Code(err) != codes.InvalidArgument || !strings.Contains(err.Error(), wantMessage) {
			t.Errorf("got %v, want INVALID_ARGUMENT with %q", err, wantMessage)
		}
	}
}
