package client

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"

	"cloud.google.com/go/bigtable/apiv2/bigtablepb"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/spillway-db/spillway/partition"
)

// Apply makes one mutation, and returns once it is durable.
//
// Nodes retry a write through moves and failovers, and apply it once. The client never sends it again:
// if the connection is lost, the error leaves open whether it was applied.
func (t *Table) Apply(ctx context.Context, mutation *Mutation) error {
	conn, err := t.owner(ctx, mutation.row)
	if err != nil {
		return err
	}
	_, err = bigtablepb.NewBigtableClient(conn).MutateRow(ctx, &bigtablepb.MutateRowRequest{
		TableName: t.name, RowKey: []byte(mutation.row), Mutations: mutation.changes,
	})
	return err
}

// owner returns a connection to the node that owns row, or else to one that will forward to it.
func (t *Table) owner(ctx context.Context, row string) (*grpc.ClientConn, error) {
	found, err := t.locate(ctx, partition.Row(t.id, row), false)
	if err != nil {
		return nil, err
	}
	if conn := t.client.direct(ctx, t.federation, found.owner); conn != nil {
		return conn, nil
	}
	return t.client.anyNode(ctx, t.federation)
}

// A Writer sends once it holds this much.
const (
	batchRows    = 1000
	batchBytes   = 4 << 20
	batchChanges = 50_000
)

// Writer collects mutations and sends them in batches, one to each owner at a time. Mutations of one
// row apply in the order written. It sends only during its methods, so end with Flush. It is for one
// goroutine; use several for more throughput.
type Writer struct {
	table          *Table
	entries        []*bigtablepb.MutateRowsRequest_Entry
	rows           map[string]struct{}
	bytes, changes int
}

// Writer returns an empty writer.
func (t *Table) Writer() *Writer { return &Writer{table: t, rows: make(map[string]struct{})} }

// RowError is the failure of one mutation that a Writer sent.
type RowError struct {
	Row string
	Err error
}

func (e *RowError) Error() string { return fmt.Sprintf("row %q: %v", e.Row, e.Err) }
func (e *RowError) Unwrap() error { return e.Err }

// Write adds a mutation, whose values must not change until it has been sent. If the earlier ones have
// to be sent first, it returns what Flush does, and has added the mutation all the same.
func (w *Writer) Write(ctx context.Context, mutation *Mutation) (err error) {
	entry := &bigtablepb.MutateRowsRequest_Entry{RowKey: []byte(mutation.row), Mutations: slices.Clip(mutation.changes)}
	size := proto.Size(entry)
	// The entries of a batch are not ordered, so a row's second mutation must wait for its first.
	_, repeated := w.rows[mutation.row]
	if repeated || len(w.entries) == batchRows || w.bytes+size > batchBytes || w.changes+len(entry.Mutations) > batchChanges {
		err = w.Flush(ctx)
	}
	w.entries, w.rows[mutation.row] = append(w.entries, entry), struct{}{}
	w.bytes += size
	w.changes += len(entry.Mutations)
	return err
}

// Flush sends what has been collected, and returns once it is durable. An error joins a *RowError for
// each mutation that failed, as Apply would have; the others were applied. Either way the writer is then
// empty.
func (w *Writer) Flush(ctx context.Context) error {
	entries := w.entries
	w.entries, w.bytes, w.changes = nil, 0, 0
	clear(w.rows)

	failures, shares := make([]error, len(entries)), make(map[*grpc.ClientConn][]int)
	var unroutable error
	for i, entry := range entries {
		var conn *grpc.ClientConn
		if unroutable == nil {
			conn, unroutable = w.table.owner(ctx, string(entry.GetRowKey()))
		}
		if failures[i] = unroutable; unroutable == nil {
			shares[conn] = append(shares[conn], i)
		}
	}
	var senders sync.WaitGroup
	for conn, share := range shares {
		senders.Go(func() { w.send(ctx, conn, entries, share, failures) })
	}
	senders.Wait()
	for i, err := range failures {
		if err != nil {
			failures[i] = &RowError{Row: string(entries[i].GetRowKey()), Err: err}
		}
	}
	return errors.Join(failures...)
}

// send sends the entries whose indexes are in share, and sets their failures.
func (w *Writer) send(ctx context.Context, conn *grpc.ClientConn, entries []*bigtablepb.MutateRowsRequest_Entry, share []int, failures []error) {
	request := &bigtablepb.MutateRowsRequest{TableName: w.table.name}
	for _, i := range share {
		request.Entries = append(request.Entries, entries[i])
	}
	answered := make([]bool, len(share))
	stream, err := bigtablepb.NewBigtableClient(conn).MutateRows(ctx, request)
	for err == nil {
		var response *bigtablepb.MutateRowsResponse
		response, err = stream.Recv()
		for _, result := range response.GetEntries() {
			if at := result.GetIndex(); at >= 0 && at < int64(len(share)) {
				answered[at], failures[share[at]] = true, status.ErrorProto(result.GetStatus())
			}
		}
	}
	if errors.Is(err, io.EOF) {
		err = status.Error(codes.Unknown, "the node did not say whether the mutation was applied")
	}
	for at, i := range share {
		if !answered[at] {
			failures[i] = err
		}
	}
}
