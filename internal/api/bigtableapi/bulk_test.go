package bigtableapi

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"cloud.google.com/go/bigtable/apiv2/bigtablepb"

	"github.com/spillway-db/spillway/internal/base/grant"
	"github.com/spillway-db/spillway/metadata"
)

// heavyRows is a router on which each update reads, for a second, a value that fills the pool.
type heavyRows struct {
	Router
	pool *grant.Pool
}

func (h heavyRows) BecomeLarge() (*grant.Pool, grant.Client) { return h.pool, grant.Client{} }

func (heavyRows) Update(ctx context.Context, _ *metadata.Table, _ string, _ []byte) ([]byte, error) {
	err := grant.From(ctx).Insist(grant.Value, 2<<20)
	time.Sleep(time.Second)
	return nil, err
}

func TestEntriesOfOneRequestTakeTurnsAtMemory(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const entries = parallelUpdates + 6
		router := heavyRows{pool: grant.NewPool(grant.Config{Size: 4 << 20, Most: 4 << 20, MaxWaiting: entries})}
		bulk := bulkWrite{router: router, outcomes: make([]error, entries)}
		for i := range entries {
			bulk.entries = append(bulk.entries, &bigtablepb.MutateRowsRequest_Entry{
				RowKey:      fmt.Appendf(nil, "row%d", i),
				Mutations:   []*bigtablepb.Mutation{{Mutation: &bigtablepb.Mutation_DeleteFromRow_{DeleteFromRow: &bigtablepb.Mutation_DeleteFromRow{}}}},
				Idempotency: &bigtablepb.Idempotency{Token: []byte("0123456789abcdef")},
			})
		}
		started := time.Now()
		bulk.run(&grant.Account{Context: t.Context(), Call: router}, schema{table: &metadata.Table{}})
		if err := errors.Join(bulk.outcomes...); err != nil {
			t.Fatal(err)
		}
		if took, stats := time.Since(started), router.pool.Stats(); took != entries*time.Second || stats.Held != 0 || stats.Waiting != 0 {
			t.Errorf("%d entries took %v, and left %+v", entries, took, stats)
		}
	})
}
