package bigtableapi

import (
	"context"
	"slices"
	"sync"

	"cloud.google.com/go/bigtable/apiv2/bigtablepb"
	statuspb "google.golang.org/genproto/googleapis/rpc/status"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/internal/base/grant"
	"github.com/spillway-db/spillway/internal/query/mutation"
	"github.com/spillway-db/spillway/metadata"
)

const (
	// parallelUpdates bounds the conditional writes that one request has in flight.
	parallelUpdates = 64
	// maxResponseBytes keeps responses inside the 4 MiB that clients accept by default.
	maxResponseBytes = 1 << 20
	entryOverhead    = 16
)

// succeeded is shared by every response, and never changed. Clients need a status even for success.
var succeeded = &statuspb.Status{}

func (s *dataServer) MutateRows(request *bigtablepb.MutateRowsRequest, stream bigtablepb.Bigtable_MutateRowsServer) error {
	ctx, entries, mutations := stream.Context(), request.GetEntries(), 0
	for _, entry := range entries {
		mutations += len(entry.GetMutations())
	}
	if err := mutation.CheckCount(len(entries), "entries"); err != nil {
		return err
	}
	if err := mutation.CheckCount(mutations, "mutations"); err != nil {
		return err
	}
	table, _, err := s.resolve(ctx, request, writing)
	if err != nil {
		return err
	}
	// From here on, failures go to their entries. Clients answer a failed stream by sending all the
	// entries again, including those that were applied.
	bulk := bulkWrite{router: s.Router, entries: entries, outcomes: make([]error, len(entries))}
	bulk.run(ctx, schema{backend: s.backend, table: table})
	return s.report(bulk.outcomes, stream)
}

// bulkWrite is one MutateRows request. Its entries succeed or fail independently.
type bulkWrite struct {
	router   Router
	entries  []*bigtablepb.MutateRowsRequest_Entry
	outcomes []error
}

func (b *bulkWrite) run(ctx context.Context, current schema) {
	pending := make([]int, len(b.entries))
	for i := range pending {
		pending[i] = i
	}
	for {
		b.attempt(ctx, current.table, pending)
		pending = slices.DeleteFunc(pending, func(i int) bool { return b.outcomes[i] == nil || !current.suspect(b.outcomes[i]) })
		if len(pending) == 0 {
			return
		}
		if err := current.refresh(ctx); err != nil {
			for _, i := range pending {
				b.outcomes[i] = err
			}
			return
		}
	}
}

// attempt sets the outcomes of the pending entries.
func (b *bulkWrite) attempt(ctx context.Context, table *metadata.Table, pending []int) {
	plain, conditional, size := make([]int, 0, len(pending)), []int(nil), 0
	for _, i := range pending {
		if entry := b.entries[i]; mutation.IsPlain(entry.GetMutations(), entry.GetIdempotency()) {
			plain, size = append(plain, i), size+mutation.Size(entry.GetRowKey(), entry.GetMutations())
		} else {
			conditional = append(conditional, i)
		}
	}
	var workers sync.WaitGroup
	for first := range min(len(conditional), parallelUpdates) {
		workers.Go(func() {
			ctx := grant.Branch(ctx)
			for at := first; at < len(conditional); at += parallelUpdates {
				b.outcomes[conditional[at]] = b.update(ctx, table, b.entries[conditional[at]])
				grant.From(ctx).LetGo()
			}
		})
	}
	b.write(ctx, table, plain, size)
	workers.Wait()
}

func (b *bulkWrite) write(ctx context.Context, table *metadata.Table, plain []int, size int) {
	batch, batched := make(cell.Batch, 0, size), plain[:0]
	for _, i := range plain {
		if batch, b.outcomes[i] = mutation.Append(batch, table, b.entries[i].GetRowKey(), b.entries[i].GetMutations()); b.outcomes[i] == nil {
			batched = append(batched, i)
		}
	}
	if len(batched) == 0 {
		return
	}
	for at, failure := range b.router.Write(ctx, table, batch) {
		b.outcomes[batched[at]] = failure
	}
}

func (b *bulkWrite) update(ctx context.Context, table *metadata.Table, entry *bigtablepb.MutateRowsRequest_Entry) error {
	program, err := mutation.MutateProgram(table, entry.GetRowKey(), entry.GetMutations(), entry.GetIdempotency())
	if err == nil {
		_, err = b.router.Update(ctx, table, string(entry.GetRowKey()), program)
	}
	return err
}

func (s *dataServer) report(outcomes []error, stream bigtablepb.Bigtable_MutateRowsServer) error {
	var (
		entries    = make([]bigtablepb.MutateRowsResponse_Entry, len(outcomes))
		pointers   = make([]*bigtablepb.MutateRowsResponse_Entry, len(outcomes))
		sent, size int
	)
	for i, outcome := range outcomes {
		entry := &entries[i]
		entry.Index, entry.Status, pointers[i] = int64(i), succeeded, entry
		if outcome != nil {
			entry.Status = status.Convert(s.status(outcome)).Proto()
		}
		if size += entryOverhead + len(entry.Status.GetMessage()); size >= maxResponseBytes || i == len(outcomes)-1 {
			if err := stream.Send(&bigtablepb.MutateRowsResponse{Entries: pointers[sent : i+1]}); err != nil {
				return err
			}
			sent, size = i+1, 0
		}
	}
	return nil
}
