package partitionscan_test

import (
	"errors"
	"iter"
	"maps"
	"testing"
	"testing/synctest"
	"time"

	pb "cloud.google.com/go/bigtable/apiv2/bigtablepb"

	"github.com/spillway-db/spillway/internal/query/partitionscan"
	st "github.com/spillway-db/spillway/internal/testing/readtest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
)

// pinning is a snapshot that holds a released generation of its own.
type pinning struct{ *st.Snapshot }

func (p pinning) Pinned() iter.Seq2[any, int64] { return maps.All(map[any]int64{p: 100}) }

func TestSlowScansOverTheBudgetLetGoBetweenRows(t *testing.T) {
	for name, test := range map[string]struct {
		budget int64
		store  *st.Store
		want   error
	}{
		"within the budget": {100, grid(30, 3, 100), nil},
		"over it":           {99, grid(30, 3, 1000), partitionscan.ErrIdle},
		"in one long row":   {99, grid(1, 30, 1000), nil},
	} {
		synctest.Test(t, func(t *testing.T) {
			runner := partitionscan.NewRunner(partitionscan.Config{PinnedBytes: test.budget, ChunkBytes: 2000})
			request, err := partitionscan.NewRequest(st.Table, &pb.ReadRowsRequest{})
			testutil.Must(t, err)
			open := false
			err = runner.Run(t.Context(), pinning{test.store.Snapshot(st.Table.Range())}, &request, partitionscan.SinkFunc(func(batch *partitionscan.Batch) error {
				open = batch.Open
				time.Sleep(time.Second)
				if pinned, _ := runner.Pinned(); pinned != 100*test.store.Pins.Load() {
					t.Errorf("%s: %d bytes count as pinned, with %d pins", name, pinned, test.store.Pins.Load())
				}
				return nil
			}))
			if _, reopened := runner.Pinned(); !errors.Is(err, test.want) || open || (reopened > 0) != (test.want != nil) {
				t.Errorf("%s: got %v after %d reopenings; inside a row: %v", name, err, reopened, open)
			}
		})
	}
}
