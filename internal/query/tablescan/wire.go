package tablescan

import (
	"context"
	"errors"
	"io"
	"time"

	"cloud.google.com/go/bigtable/apiv2/bigtablepb"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/internal/base/wire"
	"github.com/spillway-db/spillway/internal/query/partitionscan"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

// maxBatchBytes is the largest batch that a caller takes, whatever its connection's default.
const maxBatchBytes = 2 * partitionscan.MaxChunkBytes

// Remote is the Scanner of another process.
type Remote struct {
	Conn grpc.ClientConnInterface
	// Federation and Relay are those of wire.ScanRequest.
	Federation string
	Relay      bool
}

// Scan calls the node.
func (r Remote) Scan(ctx context.Context, leg *Leg, sink partitionscan.Sink) error {
	request, err := encodeLeg(leg)
	if err != nil {
		return err
	}
	request.Federation, request.Relay = r.Federation, r.Relay
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := wire.NewScansClient(r.Conn).Scan(ctx, request, grpc.MaxCallRecvMsgSize(maxBatchBytes))
	for err == nil {
		var message *wire.ScanBatch
		if message, err = stream.Recv(); errors.Is(err, io.EOF) {
			return nil
		}
		if err == nil {
			err = sink.Send(decodeBatch(leg.Table, message))
		}
	}
	return err
}

func encodeLeg(leg *Leg) (*wire.ScanRequest, error) {
	filter, err := proto.Marshal(leg.Spec)
	if err != nil {
		return nil, status.Errorf(codes.InvalidArgument, "encode the row filter: %v", err)
	}
	request := &wire.ScanRequest{
		Id: uint64(leg.ID), Table: uint32(leg.Table), Revision: uint64(leg.Revision), Reversed: leg.Reversed, Limit: leg.Limit,
		Filter: filter, HeartbeatNanos: int64(leg.Heartbeat), ChunkBytes: int64(leg.ChunkBytes),
		Eventual: leg.Consistency.Eventual, Group: leg.Consistency.Group, BusyTimeoutNanos: int64(leg.BusyTimeout),
	}
	for _, rows := range leg.Rows {
		request.Rows = append(request.Rows, EncodeSpan(rows))
	}
	return request, nil
}

// DecodeLeg checks a request, and leaves its filter to be compiled.
func DecodeLeg(request *wire.ScanRequest) (*Leg, error) {
	leg := &Leg{
		Request: partitionscan.Request{
			ID: partitionscan.ID(request.GetId()), Table: cell.TableID(request.GetTable()), Revision: metadata.Revision(request.GetRevision()),
			Reversed: request.GetReversed(), Limit: request.GetLimit(),
			Heartbeat: time.Duration(request.GetHeartbeatNanos()), ChunkBytes: int(request.GetChunkBytes()),
		},
		Consistency: partitionscan.Consistency{Eventual: request.GetEventual(), Group: request.GetGroup()},
		BusyTimeout: time.Duration(request.GetBusyTimeoutNanos()),
	}
	ranges := make([]partition.Range, len(request.GetRows()))
	for i, span := range request.GetRows() {
		ranges[i] = DecodeSpan(leg.Table, span)
	}
	if leg.Rows = partitionscan.NewRows(ranges); len(leg.Rows) == 0 || leg.Limit < 0 {
		return nil, status.Error(codes.InvalidArgument, "a scan needs some rows, and a limit that is not negative")
	}
	if len(request.GetFilter()) > 0 {
		leg.Spec = &bigtablepb.RowFilter{}
		if err := proto.Unmarshal(request.GetFilter(), leg.Spec); err != nil {
			return nil, status.Errorf(codes.InvalidArgument, "decode the row filter: %v", err)
		}
	}
	return leg, nil
}

// EncodeBatch shares the batch's slices.
func EncodeBatch(batch *partitionscan.Batch) *wire.ScanBatch {
	message := &wire.ScanBatch{
		Chunks: batch.Chunks, Open: batch.Open, ResetRow: batch.Reset, Scanned: batch.Scanned, Skipped: batch.Skipped,
		Stats: EncodeStats(batch.Stats),
	}
	if !batch.Fresh.IsZero() {
		message.FreshUnixNanos = batch.Fresh.UnixNano()
	}
	if batch.Last {
		message.Served = EncodeSpan(batch.Served)
	}
	return message
}

func decodeBatch(table cell.TableID, message *wire.ScanBatch) *partitionscan.Batch {
	stats := message.GetStats()
	batch := &partitionscan.Batch{
		Chunks: message.GetChunks(), Open: message.GetOpen(), Reset: message.GetResetRow(),
		Scanned: message.GetScanned(), Skipped: message.GetSkipped(),
		Stats: partitionscan.Stats{
			RowsSeen: stats.GetRowsSeen(), CellsSeen: stats.GetCellsSeen(),
			RowsReturned: stats.GetRowsReturned(), CellsReturned: stats.GetCellsReturned(),
		},
		Last: message.GetServed() != nil, Served: DecodeSpan(table, message.GetServed()),
	}
	if nanos := message.GetFreshUnixNanos(); nanos != 0 {
		batch.Fresh = time.Unix(0, nanos)
	}
	return batch
}

// EncodeStats converts stats for the wire.
func EncodeStats(stats partitionscan.Stats) *wire.ScanStats {
	return &wire.ScanStats{
		RowsSeen: stats.RowsSeen, CellsSeen: stats.CellsSeen, RowsReturned: stats.RowsReturned, CellsReturned: stats.CellsReturned,
	}
}

// EncodeSpan converts a range for the wire, without its table.
func EncodeSpan(rows partition.Range) *wire.RowSpan {
	return &wire.RowSpan{Start: []byte(rows.Start), End: []byte(rows.End)}
}

// DecodeSpan undoes EncodeSpan.
func DecodeSpan(table cell.TableID, span *wire.RowSpan) partition.Range {
	return partition.Range{Table: table, Start: string(span.GetStart()), End: string(span.GetEnd())}
}
