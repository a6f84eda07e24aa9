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

// maxMemoryWait is how long a row waits for room in the Budget.
const maxMemoryWait = 30 * time.Second

// Responder is the Sink that answers a ReadRows call. It gives the caller only what the caller's
// headers ask for: otherwise it puts rows back together, and keeps heartbeats to itself.
type Responder struct {
	stream grpc.ServerStream
	budget *Budget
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
}

// NewResponder returns a responder for stream, whose server must have ServerOption. Finish must end it.
func NewResponder(stream grpc.ServerStream, budget *Budget, heartbeat time.Duration) *Responder {
	now := time.Now()
	return &Responder{stream: stream, budget: budget, pulse: pulseFor(heartbeat), started: now, sent: now}
}

// Send passes a batch on, or holds it until its row is whole.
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
		r.open = false
		return r.send(encoded{mem.SliceBuffer(resetChunk)})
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
		r.open = batch.Open
		return r.send(encoded{mem.Copy(batch.Chunks, responsePool)})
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

func (r *Responder) send(response encoded) error {
	err := r.stream.SendMsg(response)
	r.sent = time.Now()
	return err
}

// beat sends a heartbeat if one is due and wanted. Clients disagree on whether a cursor comes before
// or after the chunks of its response, so it never shares one with them.
func (r *Responder) beat() error {
	if time.Since(r.sent) < r.pulse || (!r.negotiate().cursors && !r.partialRows) {
		return nil
	}
	var response []byte
	if r.cursors && !r.open && len(r.cursor) > 0 {
		response = appendField(nil, tagLastScanned, r.cursor)
		r.cursor = r.cursor[:0]
	}
	return r.send(encoded{mem.SliceBuffer(response)})
}

func (r *Responder) hold(part []byte) error {
	if err := r.reserve(len(part)); err != nil {
		return err
	}
	r.held = append(r.held, mem.Copy(part, responsePool))
	return nil
}

// sendHeld sends the held row with its last part. The row takes memory until gRPC has written it
// out, which a slow reader puts off long after SendMsg has returned.
func (r *Responder) sendHeld(part []byte) error {
	if err := r.reserve(len(part)); err != nil {
		return err
	}
	defer r.dropHeld()
	last, written := copyNotifying(part)
	response := encoded(append(r.held, last))
	r.held = nil
	if err := r.send(response); err != nil {
		return err
	}
	select {
	case <-written:
		return nil
	case <-r.stream.Context().Done():
		return r.stream.Context().Err()
	}
}

func (r *Responder) reserve(size int) error {
	if r.heldBytes+size > r.budget.maxRow {
		return status.Errorf(codes.FailedPrecondition,
			"a row is over the limit of %d MiB for one response: filter it, or read it in parts with the header %s: true",
			r.budget.maxRow>>20, PartialRowsHeader)
	}
	ctx := r.stream.Context()
	for giveUp := time.Now().Add(maxMemoryWait); ; {
		freed := r.budget.grow(r, size)
		if freed == nil {
			r.heldBytes += size
			return nil
		}
		if time.Now().After(giveUp) {
			return status.Errorf(codes.ResourceExhausted,
				"other large rows have filled the server's memory: try again, or read in parts with the header %s: true", PartialRowsHeader)
		}
		select {
		case <-freed:
		case <-time.After(max(r.pulse, time.Millisecond)):
		case <-ctx.Done():
			return ctx.Err()
		}
		if err := r.beat(); err != nil {
			return err
		}
	}
}

func (r *Responder) dropHeld() {
	if r.heldBytes > 0 {
		r.held.Free()
		r.held, r.heldBytes = nil, 0
		r.budget.release(r)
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
