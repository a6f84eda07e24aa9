package router

import (
	"context"
	"errors"
	"io"
	"runtime"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/spillway-db/spillway/internal/base/wire"
)

const (
	// maxBundledBytes is the size up to which a write gains by sharing a call.
	maxBundledBytes = 32 << 10
	maxBundled      = 64
	// maxYields bounds how often a bundle lets other goroutines go first.
	maxYields = 8
)

var errUnanswered = status.Error(codes.Unavailable, "a bundle of writes ended without an answer to this one")

// bundles reports whether a write should share a call. A conditional one may be answered with a whole row.
func bundles(request *wire.WriteRequest) bool {
	return len(request.GetProgram()) == 0 && len(request.GetBatch()) <= maxBundledBytes
}

// bundler sends the writes that are made at about the same time in one gRPC call, which costs more than
// several of them do. None waits for another's answer.
type bundler struct {
	// ctx cancels the calls.
	ctx    context.Context
	client wire.DataClient

	mu sync.Mutex
	// open is the bundle that still takes writes, if there is one.
	open *bundle
}

// bundle is guarded by its bundler's mu, though its writes do not change once it is sealed.
type bundle struct {
	writes []*wire.WriteRequest
	// callers has a place for each write, which is nil once that is answered or given up.
	callers []chan<- answer
	waiting int
	// abandoned says that some caller has given up. The call is then cancelled when no other waits.
	abandoned bool
	cancel    context.CancelFunc
}

type answer struct {
	response *wire.WriteResponse
	err      error
}

// write is like wire.DataClient's: an error leaves the write's fate unknown.
func (b *bundler) write(ctx context.Context, request *wire.WriteRequest) (*wire.WriteResponse, error) {
	if err := ctx.Err(); err != nil {
		return nil, status.FromContextError(err).Err()
	}
	answered := make(chan answer, 1)
	// A caller that gives up may use its request's memory again before the bundle has gone.
	request = proto.CloneOf(request)
	if deadline, has := ctx.Deadline(); has {
		request.PatienceNanos = int64(max(time.Until(deadline), 1))
	}
	joined, place := b.join(request, answered)
	select {
	case got := <-answered:
		return got.response, got.err
	case <-ctx.Done():
		b.mu.Lock()
		defer b.mu.Unlock()
		joined.abandoned = true
		b.settle(joined, place, answer{})
		return nil, status.FromContextError(ctx.Err()).Err()
	}
}

func (b *bundler) join(request *wire.WriteRequest, answered chan<- answer) (_ *bundle, place int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.open == nil || len(b.open.writes) == maxBundled {
		ctx, cancel := context.WithCancel(b.ctx)
		b.open = &bundle{cancel: cancel}
		go b.send(ctx, b.open)
	}
	one := b.open
	one.writes, one.callers, one.waiting = append(one.writes, request), append(one.callers, answered), one.waiting+1
	return one, len(one.writes) - 1
}

// settle gives a caller its answer, unless it has had one. It needs mu.
func (b *bundler) settle(one *bundle, place int, got answer) {
	if place < len(one.callers) && one.callers[place] != nil {
		one.callers[place] <- got
		one.callers[place], one.waiting = nil, one.waiting-1
	}
	if one.waiting == 0 && one.abandoned {
		b.seal(one)
		one.cancel()
	}
}

func (b *bundler) seal(one *bundle) {
	if b.open == one {
		b.open = nil
	}
}

// gather lets the writers that are already running join a bundle, which fills it under load without
// delaying any on an idle node.
func (b *bundler) gather(one *bundle) {
	for yields, before, growing := 0, 0, true; growing; yields++ {
		runtime.Gosched()
		b.mu.Lock()
		if growing = len(one.writes) > before && yields < maxYields; !growing {
			b.seal(one)
		}
		before = len(one.writes)
		b.mu.Unlock()
	}
}

func (b *bundler) send(ctx context.Context, one *bundle) {
	defer one.cancel()
	b.gather(one)
	stream, err := b.client.WriteBundle(ctx, &wire.WriteBundleRequest{Writes: one.writes})
	for err == nil {
		var some *wire.WriteBundleResponse
		some, err = stream.Recv()
		b.mu.Lock()
		for _, got := range some.GetAnswers() {
			b.settle(one, int(got.GetPlace()), answer{response: got.GetResponse()})
		}
		b.mu.Unlock()
	}
	if errors.Is(err, io.EOF) {
		err = errUnanswered
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	for place := range one.callers {
		b.settle(one, place, answer{err: err})
	}
}
