package grant

import (
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/encoding"
	"google.golang.org/grpc/encoding/proto"
	"google.golang.org/grpc/mem"
	"google.golang.org/grpc/status"
)

const (
	// smallBytes is the size of a message that needs no grant, as a heartbeat.
	smallBytes = 8 << 10
	// leastCharge bounds how many calls can be left waiting for their readers.
	leastCharge = 64 << 10
	// stepBytes is how much of a message gRPC must write for its reader to count as moving.
	stepBytes = 64 << 10
)

// Encoded is a message in wire form. Sending it hands its buffers over to gRPC.
type Encoded mem.BufferSlice

// Len returns the size of the message.
func (e Encoded) Len() int { return mem.BufferSlice(e).Len() }

// ServerOption lets a gRPC server send messages that are Encoded.
func ServerOption() grpc.ServerOption { return grpc.ForceServerCodecV2(codec) }

var codec = passThrough{encoding.GetCodecV2(proto.Name)}

type passThrough struct{ encoding.CodecV2 }

func (c passThrough) Marshal(message any) (mem.BufferSlice, error) {
	if buffers, is := message.(Encoded); is {
		return mem.BufferSlice(buffers), nil
	}
	return c.CodecV2.Marshal(message)
}

// Prepare readies a message of a stream, which must then be sent. It stays charged until gRPC has written it,
// which a slow reader puts off long after SendMsg has returned.
//
// Prepare waits until the message before has been written. SendMsg then has no reason to wait, which matters
// because nothing could interrupt it. After ErrShort, the message has been dropped.
func (a *Account) Prepare(message any) (Encoded, error) {
	buffers, err := codec.Marshal(message)
	if err != nil {
		return nil, err
	}
	c := a.open()
	if size := buffers.Len(); size > smallBytes {
		err = a.Hold(response, footprint(buffers)+min(size, batchBytes))
	}
	if err == nil {
		err = a.Drain()
	}
	if a.Drop(response); err != nil {
		buffers.Free()
		return nil, err
	}
	return c.track(buffers), nil
}

// Finish readies the one response of a call that has had its effect, and so is charged whether it fits or not.
func (a *Account) Finish(message any) (Encoded, error) {
	defer a.LetGo()
	buffers, err := codec.Marshal(message)
	if err != nil {
		return nil, err
	}
	return a.open().track(buffers), nil
}

// IsBehind reports whether the reader has yet to take the last message.
func (a *Account) IsBehind() bool {
	if !a.IsLarge() {
		return false
	}
	a.claim.pool.mu.Lock()
	defer a.claim.pool.mu.Unlock()
	return a.claim.sending
}

// Drain waits until gRPC has written the last message. It returns ErrShort if the call is evicted meanwhile.
func (a *Account) Drain() error {
	if !a.IsLarge() {
		return nil
	}
	for c := a.claim; ; {
		if behind, err := c.pool.progress(c); !behind || err != nil {
			return err
		}
		select {
		case <-c.wake:
		case <-a.Done():
			// gRPC leaves the buffers of a broken connection to the collector.
			c.pool.written(c, true)
			return status.FromContextError(a.Err()).Err()
		}
	}
}

func (p *Pool) progress(c *claim) (behind bool, _ error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if c.sending && c.evicted {
		c.want, c.senior = c.room, false
		c.evictions++
		p.stats.Paused++
		return true, ErrShort
	}
	return c.sending, nil
}

// written notes that gRPC has written a part of c's message, or all of it.
func (p *Pool) written(c *claim, all bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if c.moved, c.evicted = time.Now(), false; all {
		c.sending = false
		p.set(c, c.room, 0)
		c.nudge()
		p.serve()
	}
}

func footprint(buffers mem.BufferSlice) (bytes int) {
	for _, buffer := range buffers {
		bytes += cap(buffer.ReadOnlyData())
	}
	return bytes
}

// track charges for buffers, and returns the same bytes with markers among them.
func (c *claim) track(buffers mem.BufferSlice) Encoded {
	p := c.pool
	p.mu.Lock()
	c.sending, c.moved = true, time.Now()
	p.set(c, c.room, int64(max(footprint(buffers), leastCharge)))
	p.watch()
	p.mu.Unlock()

	t, marked := &tracker{claim: c, buffers: buffers}, make(Encoded, 0, 2*(buffers.Len()/stepBytes+len(buffers))+1)
	for _, buffer := range buffers {
		for rest := buffer.ReadOnlyData(); len(rest) > 0; rest = rest[min(len(rest), stepBytes):] {
			marked = append(marked, t.marker(), mem.SliceBuffer(rest[:min(len(rest), stepBytes)]))
		}
	}
	return append(marked, t.marker())
}

// tracker follows a message through gRPC, which frees each buffer once it has written all that comes before.
// It is the pool of the message's markers, which are empty buffers.
type tracker struct {
	claim   *claim
	buffers mem.BufferSlice
	markers atomic.Int64
}

// markerRoom is never read or written. gRPC tells a pool only of buffers that have a capacity of over 1 KiB.
var markerRoom = make([]byte, 0, 2<<10)

func (t *tracker) marker() mem.Buffer {
	t.markers.Add(1)
	return mem.NewBuffer(&markerRoom, t)
}

func (*tracker) Get(length int) *[]byte { return new(make([]byte, length)) }

func (t *tracker) Put(*[]byte) {
	all := t.markers.Add(-1) == 0
	if all {
		t.buffers.Free()
	}
	t.claim.pool.written(t.claim, all)
}
