package partitionscan

import (
	"context"
	"encoding/base64"
	"strings"
	"time"

	"cloud.google.com/go/bigtable/apiv2/bigtablepb"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/mem"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/spillway-db/spillway/internal/base/grant"
)

// The gRPC metadata of a ReadRows call.
const (
	// PartialRowsHeader, set to "true", lets responses end inside a row or a value.
	PartialRowsHeader = "spillway-partial-rows"
	// FeaturesHeader holds a FeatureFlags message in URL-safe base64.
	FeaturesHeader = "bigtable-features"
	// FreshTrailer holds, in RFC 3339, a time before which an eventual scan saw every write.
	FreshTrailer = "spillway-fresh-as-of"
)

// MaxRowBytes is the largest message that Google's clients take, and so the largest row to send whole.
const MaxRowBytes = 256 << 20

// responsePool has a tier for each power of two, because a pool clears the whole of what it lends.
var responsePool = mem.NewTieredBufferPool(2<<10, 4<<10, 8<<10, 16<<10, 32<<10, 64<<10, 128<<10, 256<<10, 512<<10, 1<<20, 2<<20)

// Responder is the Sink that answers a ReadRows call. It gives the caller only what the caller's
// headers ask for: otherwise it puts rows back together, and keeps heartbeats to itself.
type Responder struct {
	stream grpc.ServerStream
	maxRow int
	pulse  time.Duration

	started, sent time.Time
	stats         Stats
	fresh         time.Time
	// cursor is the last row scanned, if the caller has heard of neither it nor any after it.
	cursor []byte

	// Most calls never need their headers, so they are read on first use.
	negotiated           bool
	partialRows, cursors bool

	// open says that the caller has a part of a row. held is the parts that it has not been sent.
	open      bool
	held      mem.BufferSlice
	heldBytes int
	// heldMemory is what the buffers of those parts take.
	heldMemory int
}

// NewResponder returns a responder for stream, whose server must have grant.ServerOption. It holds rows of up
// to maxRow bytes whole. Finish must end it.
func NewResponder(stream grpc.ServerStream, maxRow int, heartbeat time.Duration) *Responder {
	now := time.Now()
	return &Responder{stream: stream, maxRow: maxRow, pulse: pulseFor(heartbeat), started: now, sent: now}
}

// Send passes a batch on, or holds it until its row is whole. After grant.ErrShort it has done neither.
func (r *Responder) Send(batch *Batch) error {
	if err := r.pass(batch); err != nil {
		return err
	}
	// Only now may the cursor move: a caller that resumed from it sooner would miss these rows.
	r.note(batch)
	if len(batch.Chunks) == 0 || r.heldBytes > 0 {
		return r.beat()
	}
	return nil
}

func (r *Responder) pass(batch *Batch) error {
	switch {
	case batch.Reset && r.open:
		// A scan that is evicted here sends the reset again.
		err := r.send(grant.Encoded{mem.SliceBuffer(resetChunk)})
		r.open = err != nil
		return err
	case batch.Reset:
		r.dropHeld()
		return nil
	case len(batch.Chunks) == 0:
		return nil
	case batch.Open && !r.negotiate().partialRows:
		return r.hold(batch.Chunks)
	case r.heldBytes > 0:
		return r.sendHeld(batch.Chunks)
	default:
		err := r.send(grant.Encoded{mem.Copy(batch.Chunks, responsePool)})
		if err == nil {
			r.open = batch.Open
		}
		return err
	}
}

func (r *Responder) note(batch *Batch) {
	r.stats.Add(batch.Stats)
	r.fresh = Stalest(r.fresh, batch.Fresh)
	if len(batch.Scanned) > 0 {
		if r.cursor = r.cursor[:0]; batch.Skipped {
			r.cursor = append(r.cursor, batch.Scanned...)
		}
	}
}

// Stalest returns the earlier of two values of Batch.Fresh.
func Stalest(a, b time.Time) time.Time {
	if a.IsZero() || (!b.IsZero() && b.Before(a)) {
		return b
	}
	return a
}

// Finish ends the call after a scan that returned err, and returns what the call should.
func (r *Responder) Finish(err error, view bigtablepb.ReadRowsRequest_RequestStatsView) error {
	r.dropHeld()
	if !r.fresh.IsZero() {
		r.stream.SetTrailer(metadata.Pairs(FreshTrailer, r.fresh.UTC().Format(time.RFC3339Nano)))
	}
	if err != nil || view != bigtablepb.ReadRowsRequest_REQUEST_STATS_FULL {
		return err
	}
	// With nothing to give up, the call cannot be evicted at its very end.
	r.account().LetGo()
	return r.stream.SendMsg(&bigtablepb.ReadRowsResponse{RequestStats: &bigtablepb.RequestStats{
		StatsView: &bigtablepb.RequestStats_FullReadStatsView{FullReadStatsView: &bigtablepb.FullReadStatsView{
			ReadIterationStats: &bigtablepb.ReadIterationStats{
				RowsSeenCount: r.stats.RowsSeen, RowsReturnedCount: r.stats.RowsReturned,
				CellsSeenCount: r.stats.CellsSeen, CellsReturnedCount: r.stats.CellsReturned,
			},
			RequestLatencyStats: &bigtablepb.RequestLatencyStats{FrontendServerLatency: durationpb.New(time.Since(r.started))},
		}},
	}})
}

func (r *Responder) send(response grant.Encoded) error {
	err := r.stream.SendMsg(response)
	r.sent = time.Now()
	return err
}

// beat sends a heartbeat if one is due and wanted. Clients disagree on whether a cursor comes before
// or after the chunks of its response, so it never shares one with them.
func (r *Responder) beat() error {
	if time.Since(r.sent) < r.pulse || (!r.negotiate().cursors && !r.partialRows) || r.account().IsBehind() {
		return nil
	}
	var response []byte
	if r.cursors && !r.open && len(r.cursor) > 0 {
		response = appendField(nil, tagLastScanned, r.cursor)
		r.cursor = r.cursor[:0]
	}
	return r.send(grant.Encoded{mem.SliceBuffer(response)})
}

func (r *Responder) account() *grant.Account { return grant.From(r.stream.Context()) }

func (r *Responder) hold(part []byte) error {
	if r.heldBytes+len(part) > r.maxRow {
		return status.Errorf(codes.FailedPrecondition,
			"a row is over the limit of %d MiB for one response: filter it, or read it in parts with the header %s: true",
			r.maxRow>>20, PartialRowsHeader)
	}
	// The part counts twice, since the batch has it too.
	if err := r.account().Hold(grant.Row, r.heldMemory+2*len(part)); err != nil {
		return err
	}
	copied := mem.Copy(part, responsePool)
	r.held, r.heldBytes, r.heldMemory = append(r.held, copied), r.heldBytes+len(part), r.heldMemory+cap(copied.ReadOnlyData())
	return nil
}

// sendHeld sends the held row with its last part. From then on it is charged as a response.
func (r *Responder) sendHeld(part []byte) error {
	if err := r.hold(part); err != nil {
		return err
	}
	response := grant.Encoded(r.held)
	r.held = nil
	r.dropHeld()
	return r.send(response)
}

func (r *Responder) dropHeld() {
	if r.heldBytes > 0 {
		r.held.Free()
		r.held, r.heldBytes, r.heldMemory = nil, 0, 0
		r.account().Drop(grant.Row)
	}
}

func (r *Responder) negotiate() *Responder {
	if !r.negotiated {
		ctx := r.stream.Context()
		r.negotiated = true
		r.partialRows = strings.EqualFold(header(ctx, PartialRowsHeader), "true")
		r.cursors = features(header(ctx, FeaturesHeader)).GetLastScannedRowResponses()
	}
	return r
}

func header(ctx context.Context, name string) string {
	if values := metadata.ValueFromIncomingContext(ctx, name); len(values) > 0 {
		return values[len(values)-1]
	}
	return ""
}

// features takes a header that cannot be read to ask for nothing.
func features(header string) *bigtablepb.FeatureFlags {
	var flags bigtablepb.FeatureFlags
	data, err := base64.RawURLEncoding.DecodeString(strings.TrimRight(header, "="))
	if err != nil || proto.Unmarshal(data, &flags) != nil {
		return nil
	}
	return &flags
}
