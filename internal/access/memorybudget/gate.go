// Package memorybudget keeps the memory that calls take within a node's budget. A request that does not
// fit is refused at once, before it has had any effect, with a code that clients retry. A call that turns out
// to need more, for a large value or a long scan, waits its turn in a grant.Pool.
package memorybudget

import (
	"context"
	"strings"
	"sync/atomic"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/base/grant"
)

// What calls are charged.
const (
	// callBytes is for a call's goroutine, stream and headers.
	callBytes = 16 << 10
	// readBytes is for the cursors and the first batch of a read.
	readBytes = 128 << 10
	// requestCopies covers a request on the wire, decoded, as a batch, as a parcel and as a log entry.
	requestCopies = 5
	// partBytes is for each message in a request of over countedBytes. A smaller one can take 50 MiB at worst.
	partBytes    = 100
	countedBytes = 1 << 20
	// A scan counts as long before it sends more than freeScanBytes. That much fits in any client's
	// window, so until then it leaves nothing queued here.
	freeScanBytes = 48 << 10
	// The calls that wait in one pool's line may take this part of the requests' pool.
	waitingShare = 4
)

var (
	errRequests = status.Error(codes.Unavailable, grant.Overloaded+"requests in progress have filled their share of --memory")
	errHeap     = status.Error(codes.Unavailable, grant.Overloaded+"it is close to the limit set by --memory")
)

// IsOverload reports whether err is a gate's refusal, on this node or another.
func IsOverload(err error) bool {
	return status.Code(err) == codes.Unavailable && strings.HasPrefix(status.Convert(err).Message(), grant.Overloaded)
}

// Shares are the parts of a node's budget that calls take, in bytes.
type Shares struct {
	Requests, LargestRequest int64
	// Clients and Peers are for the large reads of each. LargestCall is the most that one of them may take.
	Clients, Peers, LargestCall int64
}

// Gate admits calls. Large reads have pools of their own, so that they never keep out writes and short reads.
type Gate struct {
	// A client's call may wait for another node while it holds a grant. If that node's calls waited for the same
	// pool, two nodes could wait for each other.
	Clients, Peers *grant.Pool

	requests        pool
	maxRequestBytes int64
	connections     connections
	// Whatever the pools say, a crowded heap lets in few large reads, and a full one nothing.
	crowded, full atomic.Bool
}

// NewGate returns a gate that nothing has passed.
func NewGate(shares Shares) *Gate {
	g := &Gate{maxRequestBytes: shares.LargestRequest}
	g.requests.size = shares.Requests
	newPool := func(size int64) *grant.Pool {
		return grant.NewPool(grant.Config{
			Size: size, Most: shares.LargestCall, MaxWaiting: int(shares.Requests / waitingShare / callBytes), Crowded: g.crowded.Load,
		})
	}
	g.Clients, g.Peers = newPool(shares.Clients), newPool(shares.Peers)
	return g
}

type pool struct {
	size int64
	used atomic.Int64
}

func (p *pool) take(bytes int64) bool {
	for {
		used := p.used.Load()
		if used+bytes > p.size {
			return false
		}
		if p.used.CompareAndSwap(used, used+bytes) {
			return true
		}
	}
}

// ticket is what one call has been charged.
type ticket struct {
	// account is also the context that the call's handler gets.
	account          grant.Account
	gate             *Gate
	unmarshal        Unmarshal
	releaseRequest   func()
	isScan, fromPeer bool
	request          int64
}

func (t *ticket) open(ctx context.Context, f *Filter) {
	t.account.Context, t.account.Call = ctx, t
	t.gate, t.unmarshal, t.fromPeer = f.Gate, f.Unmarshal, f.Peers
}

// admitRequest may be called again as more is known of the request.
func (t *ticket) admitRequest(size, parts int64) error {
	g := t.gate
	charge := callBytes + requestCopies*size + partBytes*parts
	if t.isScan {
		charge += readBytes
	}
	// The cap lets the largest request in without waiting for the node to be idle.
	charge = min(charge, g.requests.size*3/4)
	switch {
	case size > g.maxRequestBytes:
		return status.Errorf(codes.ResourceExhausted, "the request has %d bytes, and this node takes at most %d", size, g.maxRequestBytes)
	case partBytes*parts > g.requests.size:
		return status.Errorf(codes.ResourceExhausted, "the request has %d parts, and this node takes at most %d", parts, g.requests.size/partBytes)
	case g.full.Load():
		return errHeap
	case !g.requests.take(charge - t.request):
		return errRequests
	}
	t.request = charge
	return nil
}

// BecomeLarge implements grant.Call. Only a call that is no scan may have branches, since for it this changes nothing.
func (t *ticket) BecomeLarge() (*grant.Pool, grant.Client) {
	if t.isScan {
		// From now on its cursors are part of its grant, and while it waits it has none.
		t.request -= readBytes
		t.gate.requests.used.Add(-readBytes)
	}
	var client grant.Client
	if from, known := peer.FromContext(t.account.Context); known {
		client = grant.Client{Key: from.Addr, HangUp: t.gate.connections.hangUp(from.Addr)}
	}
	if t.fromPeer {
		return t.gate.Peers, client
	}
	return t.gate.Clients, client
}

func (t *ticket) release() {
	if t.releaseRequest != nil {
		t.releaseRequest()
	}
	t.account.LetGo()
	t.gate.requests.used.Add(-t.request)
}
