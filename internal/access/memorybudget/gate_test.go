package memorybudget

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"runtime"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/encoding"
	"google.golang.org/grpc/encoding/gzip"
	"google.golang.org/grpc/interop/grpc_testing"
	"google.golang.org/grpc/mem"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/testing/testutil"
)

const (
	poolBytes = 8 << 20
	limit     = time.Minute
)

// service echoes requests, and streams without end.
type service struct {
	grpc_testing.UnimplementedTestServiceServer
	gate     *Gate
	client   grpc_testing.TestServiceClient
	received atomic.Int64
}

func (*service) UnaryCall(_ context.Context, request *grpc_testing.SimpleRequest) (*grpc_testing.SimpleResponse, error) {
	return &grpc_testing.SimpleResponse{Payload: request.GetPayload()}, nil
}

func (*service) StreamingOutputCall(_ *grpc_testing.StreamingOutputCallRequest, stream grpc_testing.TestService_StreamingOutputCallServer) error {
	for {
		if err := stream.Send(&grpc_testing.StreamingOutputCallResponse{Payload: payload(freeScanBytes)}); err != nil {
			return err
		}
	}
}

func payload(size int) *grpc_testing.Payload { return &grpc_testing.Payload{Body: make([]byte, size)} }

type countingConn struct {
	net.Conn
	written *atomic.Int64
}

func (c countingConn) Write(p []byte) (int, error) {
	c.written.Add(int64(len(p)))
	return c.Conn.Write(p)
}

func start(t *testing.T) *service {
	s := &service{gate: NewGate(poolBytes, 3<<20)}
	filter := Filter{s.gate, []string{"grpc.testing.TestService"}, []string{"StreamingOutputCall"}, func(data mem.BufferSlice, request any) (func(), error) {
		return nil, encoding.GetCodecV2("proto").Unmarshal(data, request)
	}}
	server := grpc.NewServer(filter.ServerOption(), grpc.StaticStreamWindowSize(64<<10))
	grpc_testing.RegisterTestServiceServer(filter.Wrap(server), s)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	testutil.Must(t, err)
	served := make(chan error, 1)
	go func() { served <- server.Serve(listener) }()
	conn, err := grpc.NewClient("passthrough:///"+listener.Addr().String(), grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithContextDialer(func(_ context.Context, address string) (net.Conn, error) {
			conn, err := net.Dial("tcp", address)
			return countingConn{conn, &s.received}, err
		}))
	testutil.Must(t, err)
	t.Cleanup(func() {
		server.Stop()
		testutil.Must(t, errors.Join(conn.Close(), <-served))
	})
	s.client = grpc_testing.NewTestServiceClient(conn)
	return s
}

func (s *service) echo(t *testing.T, size int, options ...grpc.CallOption) error {
	response, err := s.client.UnaryCall(t.Context(), &grpc_testing.SimpleRequest{Payload: payload(size)}, options...)
	if got := len(response.GetPayload().GetBody()); err == nil && got != size {
		t.Fatalf("%d bytes came back as %d", size, got)
	}
	return err
}

func (s *service) awaitIdle(t *testing.T) {
	testutil.Eventually(t, limit, func() error {
		if requests, scans := s.gate.requests.used.Load(), s.gate.scans.used.Load(); requests != 0 || scans != 0 {
			return fmt.Errorf("requests hold %d bytes and scans %d", requests, scans)
		}
		return nil
	})
}

func want(t *testing.T, err error, code codes.Code) {
	t.Helper()
	if status.Code(err) != code {
		t.Fatalf("got %v, want %v", err, code)
	}
}

func TestRefusedRequestIsNeverRead(t *testing.T) {
	s := start(t)
	s.gate.requests.used.Add(poolBytes / 2)
	want(t, s.echo(t, 2<<20), codes.Unavailable)
	want(t, s.echo(t, 7<<19), codes.ResourceExhausted)
	want(t, s.echo(t, 0), codes.OK)
	if received := s.received.Load(); received > 1<<20 {
		t.Fatalf("%d bytes of refused requests crossed the wire", received)
	}
	want(t, s.echo(t, 2<<20, grpc.UseCompressor(gzip.Name)), codes.Unavailable)

	s.gate.requests.used.Add(-poolBytes / 2)
	want(t, s.echo(t, 2<<20), codes.OK)
	want(t, s.echo(t, 2<<20, grpc.UseCompressor(gzip.Name)), codes.OK)
	s.awaitIdle(t)
}

func TestRequestIsChargedForWhatItBecomes(t *testing.T) {
	s := start(t)
	want(t, s.echo(t, 7<<19, grpc.UseCompressor(gzip.Name)), codes.ResourceExhausted)
	many := func(parts int, options ...grpc.CallOption) error {
		stream, err := s.client.StreamingOutputCall(t.Context(), &grpc_testing.StreamingOutputCallRequest{
			Payload: payload(countedBytes), ResponseParameters: slices.Repeat([]*grpc_testing.ResponseParameters{{}}, parts),
		}, options...)
		if err == nil {
			_, err = stream.Recv()
		}
		return err
	}
	want(t, many(poolBytes/partBytes), codes.ResourceExhausted)
	want(t, many(poolBytes/partBytes, grpc.UseCompressor(gzip.Name)), codes.ResourceExhausted)
	s.awaitIdle(t)
	// The payload is a part too.
	want(t, many(poolBytes/partBytes-1), codes.OK)
}

func TestStalledScansKeepOutOnlyOtherScans(t *testing.T) {
	s := start(t)
	ctx, leave := context.WithCancel(t.Context())
	defer leave()
	scan := func() error {
		stream, err := s.client.StreamingOutputCall(ctx, &grpc_testing.StreamingOutputCallRequest{})
		for received := 0; err == nil && received < 2; received++ {
			_, err = stream.Recv()
		}
		return err
	}
	for range poolBytes / (scanBytes + responseCopies*freeScanBytes) {
		want(t, scan(), codes.OK)
	}
	want(t, scan(), codes.Unavailable)
	want(t, s.echo(t, 1<<20), codes.OK)
	leave()
	s.awaitIdle(t)
}

func TestGateIsShutWhileTheHeapIsFull(t *testing.T) {
	s, ballast := start(t), make([]byte, 128<<20)
	go s.gate.WatchHeap(t.Context(), int64(len(ballast)), slog.New(slog.DiscardHandler))
	runtime.GC()
	testutil.Eventually(t, limit, func() error {
		if err := s.echo(t, 1); status.Code(err) != codes.Unavailable {
			return fmt.Errorf("got %w", err)
		}
		return nil
	})
	runtime.KeepAlive(ballast)
	testutil.Eventually(t, limit, func() error { return s.echo(t, 1) })
}

func TestGarbageStaysNearAFixedSize(t *testing.T) {
	for _, test := range []struct{ liveMiB, peakMiB, want int }{
		{0, 0, 40}, {100, 100, 200}, {250, 250, 100}, {400, 400, 60}, {1 << 20, 1 << 20, 40},
		// A release leaves the goal where it was, within reason.
		{50, 150, 720}, {1, 150, 1000},
	} {
		if got := gcPercent(float64(test.liveMiB<<20), float64(test.peakMiB<<20)); got != test.want {
			t.Errorf("%+v gives GOGC=%d", test, got)
		}
	}
}
