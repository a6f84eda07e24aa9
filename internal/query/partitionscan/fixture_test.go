package partitionscan_test

import (
	"cmp"
	"context"
	"encoding/base64"
	"errors"
	"io"
	"net"
	"testing"

	pb "cloud.google.com/go/bigtable/apiv2/bigtablepb"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/proto"

	"github.com/spillway-db/spillway/internal/base/grant"
	"github.com/spillway-db/spillway/internal/query/partitionscan"
	st "github.com/spillway-db/spillway/internal/testing/readtest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
)

// server answers ReadRows from one partition in memory, over real gRPC.
type server struct {
	pb.UnimplementedBigtableServer
	store  *st.Store
	runner *partitionscan.Runner
	pool   *grant.Pool
	maxRow int
	client pb.BigtableClient
}

func serve(t *testing.T, store *st.Store, config partitionscan.Config) *server {
	t.Helper()
	testutil.Must(t, store.Snapshot(st.Table.Range()).Close())
	s := &server{store: store, runner: partitionscan.NewRunner(config), maxRow: partitionscan.MaxRowBytes}
	s.pool = grant.NewPool(grant.Config{Size: 1 << 30, Most: 1 << 30})
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	testutil.Must(t, err)
	rpc := grpc.NewServer(grant.ServerOption(), grpc.WaitForHandlers(true))
	pb.RegisterBigtableServer(rpc, s)
	stopped := make(chan error, 1)
	go func() { stopped <- rpc.Serve(listener) }()
	// A fixed window makes a reader that stops hold the server up at once.
	conn, err := grpc.NewClient(listener.Addr().String(), grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithStaticStreamWindowSize(64<<10))
	testutil.Must(t, err)
	t.Cleanup(func() {
		testutil.Must(t, conn.Close())
		rpc.Stop()
		testutil.Must(t, <-stopped)
		if pins, held := store.Pins.Load(), s.pool.Stats().Held; pins != 0 || held != 0 {
			t.Errorf("%d pins and %d bytes of the budget were never released", pins, held)
		}
	})
	s.client = pb.NewBigtableClient(conn)
	return s
}

func (s *server) ReadRows(from *pb.ReadRowsRequest, stream pb.Bigtable_ReadRowsServer) error {
	request, err := partitionscan.NewRequest(st.Table, from)
	if err != nil {
		return err
	}
	account := &grant.Account{Context: stream.Context(), Call: s}
	responder := partitionscan.NewResponder(charged{stream, account}, s.maxRow, s.runner.Heartbeat(account, 0))
	err = responder.Finish(s.runner.Run(account, s.store.Snapshot(st.Table.Range()), &request, responder), from.GetRequestStatsView())
	account.LetGo()
	return cmp.Or(account.Drain(), err)
}

func (s *server) BecomeLarge() (*grant.Pool, grant.Client) { return s.pool, grant.Client{} }

// charged is a stream whose large responses are charged.
type charged struct {
	grpc.ServerStream
	account *grant.Account
}

func (c charged) Context() context.Context { return c.account }

func (c charged) SendMsg(response any) error {
	if encoded, is := response.(grant.Encoded); !is || encoded.Len() < grant.LargeBytes {
		return c.ServerStream.SendMsg(response)
	}
	prepared, err := c.account.Prepare(response)
	if err != nil {
		return err
	}
	return c.ServerStream.SendMsg(prepared)
}

// asks is what a caller negotiates.
type asks struct{ partialRows, cursors bool }

func (a asks) in(t *testing.T, ctx context.Context) context.Context {
	if a.partialRows {
		ctx = metadata.AppendToOutgoingContext(ctx, partitionscan.PartialRowsHeader, "true")
	}
	flags, err := proto.Marshal(&pb.FeatureFlags{ReverseScans: true, LastScannedRowResponses: a.cursors})
	testutil.Must(t, err)
	return metadata.AppendToOutgoingContext(ctx, partitionscan.FeaturesHeader, base64.URLEncoding.EncodeToString(flags))
}

type result struct {
	st.Reader
	responses, largest, endedInRow int
	stats                          *pb.ReadIterationStats
}

func (s *server) open(t *testing.T, ctx context.Context, caller asks, request *pb.ReadRowsRequest) pb.Bigtable_ReadRowsClient {
	t.Helper()
	stream, err := s.client.ReadRows(caller.in(t, ctx), request)
	testutil.Must(t, err)
	return stream
}

func (s *server) read(t *testing.T, caller asks, request *pb.ReadRowsRequest) *result {
	t.Helper()
	got, err := drain(s.open(t, t.Context(), caller, request), request.GetReversed())
	testutil.Must(t, err)
	if got.Open() || (!caller.partialRows && got.endedInRow > 0) || (!caller.cursors && got.Cursors > 0) || (caller == asks{} && got.Heartbeats > 0) {
		t.Fatalf("%+v got %d responses that end in a row, %d cursors and %d heartbeats", caller, got.endedInRow, got.Cursors, got.Heartbeats)
	}
	return got
}

func drain(stream pb.Bigtable_ReadRowsClient, reversed bool) (*result, error) {
	got := &result{Reader: st.Reader{Reversed: reversed}}
	for {
		response, err := stream.Recv()
		if errors.Is(err, io.EOF) {
			return got, nil
		}
		if err == nil {
			err = got.Read(response)
		}
		if err != nil {
			return got, err
		}
		got.responses++
		got.largest = max(got.largest, proto.Size(response))
		got.stats = response.GetRequestStats().GetFullReadStatsView().GetReadIterationStats()
		if got.Open() {
			got.endedInRow++
		}
	}
}
