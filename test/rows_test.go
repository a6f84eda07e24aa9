package test

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"cloud.google.com/go/bigtable"

	"github.com/spillway-db/spillway/internal/testing/testutil"
)

// noise returns bytes that do not compress, and that seed alone decides.
func noise(seed uint64, size int) []byte {
	random, value := rand.New(rand.NewPCG(seed, 1)), make([]byte, size)
	for i := range value {
		value[i] = byte(random.Uint32())
	}
	return value
}

// bulkApply makes one change to each row of keys, in batches, and requires every one to succeed.
func bulkApply(t testing.TB, table *bigtable.Table, keys []string, batchRows int, change func(key string, mutation *bigtable.Mutation)) {
	t.Helper()
	for batch := range slices.Chunk(keys, batchRows) {
		mutations := make([]*bigtable.Mutation, len(batch))
		for i, key := range batch {
			mutations[i] = bigtable.NewMutation()
			change(key, mutations[i])
		}
		ctx, cancel := context.WithTimeout(t.Context(), limit)
		failures, err := table.ApplyBulk(ctx, batch, mutations)
		cancel()
		testutil.Must(t, cmp.Or(err, cmp.Or(failures...)))
	}
}

// requireExactly scans table, which must hold the rows of keys and no others, each with one cell of value.
func requireExactly(t testing.TB, table *bigtable.Table, keys []string, value func(key string) []byte) {
	t.Helper()
	due := slices.Sorted(slices.Values(keys))
	var wrong error
	err := table.ReadRows(patience(t), bigtable.InfiniteRange(""), func(row bigtable.Row) bool {
		switch cells := row["f"]; {
		case len(due) == 0 || row.Key() != due[0]:
			wrong = fmt.Errorf("read row %q, and next due was %q", row.Key(), due[:min(1, len(due))])
		case len(cells) != 1 || !bytes.Equal(cells[0].Value, value(row.Key())):
			wrong = fmt.Errorf("row %q, of %d cells, is not as it was written", row.Key(), len(cells))
		default:
			due = due[1:]
		}
		return wrong == nil
	})
	testutil.Must(t, cmp.Or(wrong, err))
	if len(due) > 0 {
		t.Fatalf("the last %d rows are missing, from %q on", len(due), due[0])
	}
}
