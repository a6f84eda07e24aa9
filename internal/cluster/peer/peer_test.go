package peer_test

import (
	"context"
	"errors"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/spillway-db/spillway/internal/cluster/peer"
	"github.com/spillway-db/spillway/internal/testing/peertest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/metadata"
)

const patience = 60 * time.Second

// serveEcho answers /test/Echo with the request, and holds /test/Hold until release is closed.
func serveEcho(t *testing.T, listener net.Listener, release <-chan struct{}) *grpc.Server {
	server := grpc.NewServer(append(peer.ServerOptions(), grpc.UnknownServiceHandler(func(_ any, stream grpc.ServerStream) error {
		var message wrapperspb.BytesValue
		if err := stream.RecvMsg(&message); err != nil {
			return err
		}
		if method, _ := grpc.MethodFromServerStream(stream); method == "/test/Hold" {
			select {
			case <-release:
			case <-stream.Context().Done():
			}
		}
		return stream.SendMsg(&message)
	}))...)
	go func() {
		if err := server.Serve(listener); err != nil && !errors.Is(err, net.ErrClosed) && !errors.Is(err, grpc.ErrServerStopped) {
			t.Error(err)
		}
	}()
	t.Cleanup(server.Stop)
	return server
}

func call(t *testing.T, conn grpc.ClientConnInterface, method string, size int) error {
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	var answer wrapperspb.BytesValue
	err := conn.Invoke(ctx, method, wrapperspb.Bytes(make([]byte, size)), &answer)
	if err == nil && len(answer.Value) != size {
		t.Errorf("sent %d bytes and got %d back", size, len(answer.Value))
	}
	return err
}

func connected(t *testing.T, from *peer.Network, to metadata.NodeID) grpc.ClientConnInterface {
	t.Helper()
	conn, err := from.Conn(to)
	testutil.Must(t, err)
	testutil.Eventually(t, patience, func() error { return call(t, conn, "/test/Echo", 1) })
	return conn
}

func TestChannelsReachTheirOwnHandlerAndNameTheSender(t *testing.T) {
	t.Parallel()
	mesh := peertest.New(t, 2)
	for group, label := range map[metadata.ServiceID]string{0: "index", 5: "journal"} {
		handler := func(conn net.Conn, from metadata.NodeID) {
			defer peer.Discard(conn)
			if _, err := io.WriteString(conn, label+" "+string(from)); err != nil {
				t.Error(err)
			}
		}
		_, err := mesh.Network("n1").Handle(peer.Raft(group), handler)
		testutil.Must(t, err)
		if _, err := mesh.Network("n1").Handle(peer.Raft(group), handler); err == nil {
			t.Fatal("a channel got two handlers")
		}
		conn, err := mesh.Network("n0").Dial(t.Context(), "n1", peer.Raft(group))
		testutil.Must(t, err)
		got, err := io.ReadAll(conn)
		testutil.Must(t, errors.Join(err, conn.Close()))
		if string(got) != label+" n0" {
			t.Fatalf("group %d answered %q", group, got)
		}
	}
}

func TestMismatchesAreRefusedWithAReason(t *testing.T) {
	t.Parallel()
	mesh := peertest.New(t, 2)
	address := mesh.Network("n1").Address("n1")
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	testutil.Must(t, err)
	stranger := peer.New(listener, peer.Config{Federation: "other", Node: "s"})
	defer func() { testutil.Must(t, stranger.Close()) }()
	stranger.SetAddress("n1", address)
	mesh.Network("n0").SetAddress("gone", address)

	for _, test := range []struct {
		from *peer.Network
		to   metadata.NodeID
		want string
	}{
		{stranger, "n1", "belongs to federation test-federation, not other"},
		{mesh.Network("n0"), "gone", "is node n1, not gone"},
		{mesh.Network("n0"), "n1", "does not serve raft group 9"},
	} {
		var refusal *peer.Refusal
		if _, err := test.from.Dial(t.Context(), test.to, peer.Raft(9)); !errors.As(err, &refusal) || !strings.Contains(err.Error(), test.want) {
			t.Errorf("got error %v, want a refusal because it %s", err, test.want)
		}
	}
	if id, err := stranger.Identify(t.Context(), address); err == nil {
		t.Errorf("a stranger identified %s", id)
	}
	conn, err := stranger.Conn("n1")
	testutil.Must(t, err)
	testutil.Eventually(t, patience, func() error {
		if err := call(t, conn, "/test/Echo", 1); err == nil || !strings.Contains(err.Error(), "belongs to federation") {
			return errors.Join(errors.New("gRPC hides the reason"), err)
		}
		return nil
	})
}

func TestOtherVersionsAndProtocolsAreTurnedAway(t *testing.T) {
	t.Parallel()
	network := peertest.New(t, 1).Network("n0")
	for greeting, want := range map[string]string{"SPWY\x02\x00\x00": "versions 1 and 2 do not match", "GET / H": "", "SPWY\x01\x00\x01\xff": ""} {
		conn, err := net.Dial("tcp", network.Address("n0"))
		testutil.Must(t, err)
		_, err = io.WriteString(conn, greeting)
		testutil.Must(t, err)
		got, err := io.ReadAll(conn)
		testutil.Must(t, errors.Join(err, conn.Close()))
		if !strings.Contains(string(got), want) || (want == "" && len(got) > 0) {
			t.Errorf("%q got %q, want %q", greeting, got, want)
		}
	}
}

func TestJoinNeedsNoFederation(t *testing.T) {
	t.Parallel()
	network := peertest.New(t, 1).Network("n0")
	serveEcho(t, network.JoinListener(), nil)
	conn, err := peer.DialJoin(network.Address("n0"), nil)
	testutil.Must(t, err)
	testutil.Must(t, errors.Join(call(t, conn, "/test/Echo", 1), conn.Close()))
}

func TestConnCarriesLargeMessagesAndFollowsANodeThatMoves(t *testing.T) {
	t.Parallel()
	mesh := peertest.New(t, 2)
	caller := mesh.Network("n0")
	server := serveEcho(t, mesh.Network("n1").RPCListener(), nil)
	conn := connected(t, caller, "n1")
	testutil.Must(t, call(t, conn, "/test/Echo", 20<<20))
	if !caller.Ready(t.Context(), "n1") || caller.Ready(t.Context(), "unknown") {
		t.Fatal("Ready is wrong")
	}

	server.Stop()
	serveEcho(t, mesh.Move("n1").RPCListener(), nil)
	testutil.Eventually(t, patience, func() error {
		if caller.Ready(t.Context(), "n1") {
			return errors.New("a node that has gone is still ready")
		}
		return nil
	})
	mesh.Announce("n1")
	testutil.Eventually(t, patience, func() error { return call(t, conn, "/test/Echo", 1) })
}

func TestCallsFailWhenAPeerFallsSilentButNotWhenItIsSlow(t *testing.T) {
	t.Parallel()
	mesh := peertest.New(t, 3)
	release := make(chan struct{})
	serveEcho(t, mesh.Network("n1").RPCListener(), release)
	serveEcho(t, mesh.Network("n2").RPCListener(), nil)
	slow, silent := connected(t, mesh.Network("n0"), "n1"), connected(t, mesh.Network("n0"), "n2")
	held := make(chan error, 1)
	go func() { held <- call(t, slow, "/test/Hold", 1) }()

	mesh.Silence("n2")
	if err := call(t, silent, "/test/Echo", 1); status.Code(err) != codes.Unavailable {
		t.Fatalf("got error %v, want UNAVAILABLE", err)
	}
	mesh.Heal()
	connected(t, mesh.Network("n0"), "n2")
	close(release)
	testutil.Must(t, <-held)
}
