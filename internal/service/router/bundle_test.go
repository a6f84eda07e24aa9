package router

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/base/wire"
	"github.com/spillway-db/spillway/internal/testing/testutil"
)

type answers = grpc.ServerStreamingServer[wire.WriteBundleResponse]

type scriptedLeader struct {
	wire.UnimplementedDataServer
	serve func([]*wire.WriteRequest, answers) error
}

func (l scriptedLeader) WriteBundle(request *wire.WriteBundleRequest, stream answers) error {
	return l.serve(request.GetWrites(), stream)
}

func bundlerTo(t *testing.T, serve func([]*wire.WriteRequest, answers) error) *bundler {
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	testutil.Must(t, err)
	server := grpc.NewServer(grpc.WaitForHandlers(true))
	wire.RegisterDataServer(server, scriptedLeader{serve: serve})
	var serving errgroup.Group
	serving.Go(func() error { return server.Serve(listener) })
	conn, err := grpc.NewClient(listener.Addr().String(), grpc.WithTransportCredentials(insecure.NewCredentials()))
	testutil.Must(t, err)
	t.Cleanup(func() {
		testutil.Must(t, conn.Close())
		server.Stop()
		testutil.Must(t, serving.Wait())
	})
	return &bundler{ctx: t.Context(), client: wire.NewDataClient(conn)}
}

func echo(writes []*wire.WriteRequest, place int, stream answers) error {
	one := &wire.WriteAnswer{Place: uint32(place), Response: &wire.WriteResponse{Result: writes[place].GetBatch()}}
	return stream.Send(&wire.WriteBundleResponse{Answers: []*wire.WriteAnswer{one}})
}

func TestBundledWritesEachGetTheirOwnAnswer(t *testing.T) {
	const writers, each = 3 * maxBundled, 20
	var calls, delivered atomic.Int64
	b := bundlerTo(t, func(writes []*wire.WriteRequest, stream answers) error {
		calls.Add(1)
		if delivered.Add(int64(len(writes))); len(writes) > maxBundled {
			t.Errorf("a bundle of %d writes", len(writes))
		}
		for place := len(writes) - 1; place >= 0; place-- {
			if err := echo(writes, place, stream); err != nil {
				return err
			}
		}
		return nil
	})
	var group errgroup.Group
	for writer := range writers {
		group.Go(func() error {
			for i := range each {
				want := fmt.Sprint(writer, " ", i)
				if response, err := b.write(t.Context(), &wire.WriteRequest{Batch: []byte(want)}); string(response.GetResult()) != want {
					return fmt.Errorf("write %s got %v: %w", want, response, err)
				}
			}
			return nil
		})
	}
	testutil.Must(t, group.Wait())
	if delivered.Load() != writers*each || calls.Load() >= writers*each {
		t.Errorf("%d writes were delivered as %d, in %d calls", writers*each, delivered.Load(), calls.Load())
	}
}

func TestUnansweredWriteFails(t *testing.T) {
	for want, ending := range map[codes.Code]error{codes.Unavailable: nil, codes.Internal: status.Error(codes.Internal, "broken")} {
		b := bundlerTo(t, func([]*wire.WriteRequest, answers) error { return ending })
		if response, err := b.write(t.Context(), &wire.WriteRequest{}); response != nil || status.Code(err) != want {
			t.Errorf("got %v and %v, want %v", response, err, want)
		}
	}
}

func TestBundleIsCancelledOnlyWhenNobodyWaits(t *testing.T) {
	arrived, impatientLeft, cancelled := make(chan struct{}), make(chan struct{}), make(chan struct{})
	b := bundlerTo(t, func(writes []*wire.WriteRequest, stream answers) error {
		close(arrived)
		<-impatientLeft
		err := echo(writes, 0, stream)
		<-stream.Context().Done()
		close(cancelled)
		return err
	})
	// The bundle is held open until both have joined.
	ctx, cancel := context.WithCancel(b.ctx)
	shared := &bundle{cancel: cancel}
	b.open = shared
	patient := make(chan answer, 1)
	b.join(&wire.WriteRequest{Batch: []byte("patient")}, patient)
	impatient, giveUp := context.WithCancel(t.Context())
	var group errgroup.Group
	group.Go(func() error {
		defer close(impatientLeft)
		if _, err := b.write(impatient, &wire.WriteRequest{}); status.Code(err) != codes.Canceled {
			return fmt.Errorf("the caller that gave up got: %w", err)
		}
		return nil
	})
	testutil.Eventually(t, time.Minute, func() error {
		b.mu.Lock()
		defer b.mu.Unlock()
		if shared.waiting < 2 {
			return errors.New("the second write has not joined")
		}
		return nil
	})
	group.Go(func() error { b.send(ctx, shared); return nil })
	<-arrived
	giveUp()
	if got := <-patient; string(got.response.GetResult()) != "patient" {
		t.Errorf("the caller that waited got %+v", got)
	}
	<-cancelled
	testutil.Must(t, group.Wait())
}
