package memorybudget

import (
	"cmp"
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

	"github.com/spillway-db/spillway/internal/base/grant"
	"github.com/spillway-db/spillway/internal/testing/testutil"
)

const (
	poolBytes         = 8 << 20
	limit             = time.Minute
	scanResponseBytes = 512 << 10
)

// service echoes requests, and streams without end.
type service struct {
	grpc_testing.UnimplementedTestServiceServer
	gate     *Gate
	client   grpc_testing.TestServiceClient
	address  string
	received atomic.Int64
}

func (*service) UnaryCall(_ context.Context, request *grpc_testing.SimpleRequest) (*grpc_testing.SimpleResponse, error) {
	return &grpc_testing.SimpleResponse{Payload: request.GetPayload()}, nil
}

func (*service) StreamingOutputCall(_ *grpc_testing.StreamingOutputCallRequest, stream grpc_testing.TestService_StreamingOutputCallServer) error {
	for {
		err := stream.Send(&grpc_testing.StreamingOutputCallResponse{Payload: payload(scanResponseBytes)})
		account := grant.From(stream.Context())
		if err = cmp.Or(err, account.Yield()); errors.Is(err, grant.ErrShort) {
			err = account.Await(0, nil)
		}
		if err != nil {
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
	s := &service{gate: NewGate(Shares{Requests: poolBytes, LargestRequest: 3 << 20, Clients: poolBytes, Peers: poolBytes, LargestCall: 2 * poolBytes})}
	filter := Filter{Gate: s.gate, Services: []string{"grpc.testing.TestService"}, Scans: []string{"StreamingOutputCall"}, Unmarshal: func(data mem.BufferSlice, request any) (func(), error) {
		return nil, encoding.GetCodecV2("proto").Unmarshal(data, request)
	}}
	server := grpc.NewServer(filter.ServerOption(), grant.ServerOption(), grpc.StaticStreamWindowSize(64<<10))
	grpc_testing.RegisterTestServiceServer(filter.Wrap(server), s)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	testutil.Must(t, err)
	served := make(chan error, 1)
	go func() { served <- server.Serve(s.gate.Listener(listener)) }()
	t.Cleanup(func() {
		server.Stop()
		testutil.Must(t, <-served)
	})
	s.address = listener.Addr().String()
	s.client = s.dial(t)
	return s
}

// dial returns a client whose window is fixed, so that the server is held up as soon as it stops reading.
func (s *service) dial(t *testing.T) grpc_testing.TestServiceClient {
	conn, err := grpc.NewClient("passthrough:///"+s.address, grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithStaticStreamWindowSize(64<<10),
		grpc.WithContextDialer(func(_ context.Context, address string) (net.Conn, error) {
			conn, err := net.Dial("tcp", address)
			return countingConn{conn, &s.received}, err
		}))
	testutil.Must(t, err)
	t.Cleanup(func() { testutil.Must(t, conn.Close()) })
	return grpc_testing.NewTestServiceClient(conn)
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
		if requests, scans := s.gate.requests.used.Load(), s.gate.Clients.Stats().Held; requests != 0 || scans != 0 {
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

func TestStalledScansAreEvictedForAnotherClient(t *testing.T) {
	t.Parallel()
	s := start(t)
	stalled := make([]grpc_testing.TestService_StreamingOutputCallClient, 2*poolBytes/scanResponseBytes)
	for i := range stalled {
		var err error
		stalled[i], err = s.client.StreamingOutputCall(t.Context(), &grpc_testing.StreamingOutputCallRequest{})
		testutil.Must(t, err)
	}
	testutil.Eventually(t, limit, func() error {
		if stats := s.gate.Clients.Stats(); stats.Waits == 0 {
			return fmt.Errorf("the pool is at %+v", stats)
		}
		return nil
	})
	other := s.dial(t)
	_, err := other.UnaryCall(t.Context(), &grpc_testing.SimpleRequest{Payload: payload(256 << 10)})
	want(t, err, codes.OK)
	ctx, leave := context.WithTimeout(t.Context(), limit)
	defer leave()
	scan, err := other.StreamingOutputCall(ctx, &grpc_testing.StreamingOutputCallRequest{})
	for err == nil && s.gate.Clients.Stats().HungUp == 0 {
		_, err = scan.Recv()
		if held := s.gate.Clients.Stats().Held; held > poolBytes {
			t.Fatalf("%d bytes are held", held)
		}
	}
	want(t, err, codes.OK)
	_, err = scan.Recv()
	want(t, err, codes.OK)
	for _, stream := range stalled {
		for err = nil; err == nil; {
			_, err = stream.Recv()
		}
		want(t, err, codes.Unavailable)
	}
	if stats := s.gate.Clients.Stats(); stats.Paused == 0 || stats.HungUp != 1 {
		t.Errorf("the pool is at %+v", stats)
	}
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
