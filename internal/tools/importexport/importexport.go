// Package importexport imports files into tables and exports tables to files, through the Bigtable API.
// Both stream: their memory depends on the largest cell, and not on the size of a file or a row.
package importexport

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"cloud.google.com/go/bigtable/apiv2/bigtablepb"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/query/partitionscan"
	"github.com/spillway-db/spillway/internal/tools/rowfile"
)

const (
	// A call that fails is tried again for about half a minute, which outlasts a failover.
	maxTries   = 12
	firstPause = 50 * time.Millisecond
	maxPause   = 5 * time.Second
)

// isTransient reports whether a call that failed with err may succeed later. Every call that this
// package makes is idempotent, so that includes those whose fate is unknown.
func isTransient(err error) bool {
	failure, isStatus := status.FromError(err)
	switch failure.Code() {
	case codes.Unavailable, codes.Aborted, codes.DeadlineExceeded, codes.Unknown, codes.Internal:
		return isStatus
	default:
		return false
	}
}

// retry repeats call until it succeeds, fails for good, or runs out of tries. A call that reports
// progress earns its tries back.
func retry(ctx context.Context, call func() (progressed bool, err error)) error {
	for tries := 1; ; tries++ {
		progressed, err := call()
		if progressed {
			tries = 1
		}
		if !isTransient(err) || tries == maxTries {
			return err
		}
		select {
		case <-time.After(min(firstPause<<(tries-1), maxPause)):
		case <-ctx.Done():
			return err
		}
	}
}

// rowSink receives the cells of a read. Those since the last commit are void after a reset.
type rowSink interface {
	cell(rowfile.Cell) error
	commit(row string) error
	reset() error
}

// readRows streams one read into sink, however large its rows are.
func readRows(ctx context.Context, conn grpc.ClientConnInterface, request *bigtablepb.ReadRowsRequest, sink rowSink) error {
	ctx, cancel := context.WithCancel(metadata.AppendToOutgoingContext(ctx, partitionscan.PartialRowsHeader, "true"))
	defer cancel()
	stream, err := bigtablepb.NewBigtableClient(conn).ReadRows(ctx, request)
	if err != nil {
		return err
	}
	for joiner := (chunkJoiner{sink: sink}); ; {
		response, err := stream.Recv()
		switch {
		case errors.Is(err, io.EOF) && joiner.open:
			return fmt.Errorf("the read ended inside row %.80q", joiner.current.Row)
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
			return err
		}
		for _, chunk := range response.GetChunks() {
			if err := joiner.add(chunk); err != nil {
				return err
			}
		}
	}
}

// chunkJoiner makes cells of chunks, which leave out whatever they share with the one before.
type chunkJoiner struct {
	sink    rowSink
	current rowfile.Cell
	value   []byte
	// open says that a row has started, and split that a value has.
	open, split bool
}

func (j *chunkJoiner) add(chunk *bigtablepb.ReadRowsResponse_CellChunk) error {
	if chunk.GetResetRow() {
		j.open, j.split = false, false
		return j.sink.reset()
	}
	if j.open = true; !j.split {
		if len(chunk.GetRowKey()) > 0 {
			j.current.Row = string(chunk.GetRowKey())
		}
		if chunk.GetFamilyName() != nil {
			j.current.Family = chunk.GetFamilyName().GetValue()
		}
		if chunk.GetQualifier() != nil {
			j.current.Qualifier = string(chunk.GetQualifier().GetValue())
		}
		j.current.Timestamp, j.value = chunk.GetTimestampMicros(), j.value[:0]
	}
	if j.value, j.split = append(j.value, chunk.GetValue()...), chunk.GetValueSize() > 0; j.split {
		return nil
	}
	j.current.Value = string(j.value)
	if err := j.sink.cell(j.current); err != nil || !chunk.GetCommitRow() {
		return err
	}
	j.open = false
	return j.sink.commit(j.current.Row)
}

func newestVersions(count int32) *bigtablepb.RowFilter {
	return &bigtablepb.RowFilter{Filter: &bigtablepb.RowFilter_CellsPerColumnLimitFilter{CellsPerColumnLimitFilter: count}}
}
