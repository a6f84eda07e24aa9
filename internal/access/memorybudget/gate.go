// Package memorybudget keeps the memory that calls take within a node's budget. A call that does not fit
// is refused at once, before it has had any effect, with a code that clients retry.
package memorybudget

import (
	"strings"
	"sync/atomic"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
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
	// window, so one that is refused leaves nothing queued here.
	freeScanBytes = 48 << 10
	// scanBytes is for a scan's cursors, and for what another node may send ahead of its reader.
	scanBytes = 1<<20 + 256<<10
	// A scan is also charged for the response that it has queued and the one that it is making. A row
	// that is larger than maxResponseCharge is charged to a partitionscan.Budget instead.
	responseCopies    = 2
	maxResponseCharge = 2 << 20
)

const overloaded = "the node is overloaded: "

var (
	errRequests = status.Error(codes.Unavailable, overloaded+"requests in progress have filled their share of --memory")
	errScans    = status.Error(codes.Unavailable, overloaded+"scans in progress have filled their share of --memory")
	errHeap     = status.Error(codes.Unavailable, overloaded+"it is close to the limit set by --memory")
)

// IsOverload reports whether err is a gate's refusal, on this node or another.
func IsOverload(err error) bool {
	return status.Code(err) == codes.Unavailable && strings.HasPrefix(status.Convert(err).Message(), overloaded)
}

// Gate admits calls. Requests and long scans have a pool each, so that stalled scans do not keep out
// writes and short reads.
type Gate struct {
	requests, scans pool
	maxRequestBytes int64
	// Whatever the pools say, a crowded heap keeps out long scans, and a full one everything.
	crowded, full atomic.Bool
}

// NewGate returns a gate whose pools each hold poolBytes, and that takes no request over maxRequestBytes.
func NewGate(poolBytes, maxRequestBytes int64) *Gate {
	g := &Gate{maxRequestBytes: maxRequestBytes}
	g.requests.size, g.scans.size = poolBytes, poolBytes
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
	gate                *Gate
	unmarshal           Unmarshal
	releaseRequest      func()
	isScan              bool
	request, scan, sent int64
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

// admitResponse refuses a scan only as it becomes long. Its reader resumes after the last row received.
func (t *ticket) admitResponse(size int64) error {
	g := t.gate
	t.sent += size
	charge := scanBytes + responseCopies*min(size, maxResponseCharge)
	switch {
	case t.sent <= freeScanBytes || charge <= t.scan:
		return nil
	case t.scan > 0:
		g.scans.used.Add(charge - t.scan)
	case g.crowded.Load():
		return errHeap
	case !g.scans.take(charge):
		return errScans
	}
	t.scan = charge
	return nil
}

func (t *ticket) release() {
	if t.releaseRequest != nil {
		t.releaseRequest()
	}
	t.gate.requests.used.Add(-t.request)
	if t.scan > 0 {
		t.gate.scans.used.Add(-t.scan)
	}
}
