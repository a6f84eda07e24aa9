package partitionscan

import (
	"google.golang.org/grpc"
	"google.golang.org/grpc/encoding"
	"google.golang.org/grpc/encoding/proto"
	"google.golang.org/grpc/mem"
)

// ServerOption lets a gRPC server send responses that are already encoded. A server needs it for its
// streams to be given to a Responder.
func ServerOption() grpc.ServerOption {
	return grpc.ForceServerCodecV2(passThrough{encoding.GetCodecV2(proto.Name)})
}

// encoded is a message in wire form. Sending it hands its buffers over to gRPC.
type encoded mem.BufferSlice

// Len lets admission control charge for the message.
func (e encoded) Len() int { return mem.BufferSlice(e).Len() }

type passThrough struct{ encoding.CodecV2 }

func (c passThrough) Marshal(message any) (mem.BufferSlice, error) {
	if buffers, is := message.(encoded); is {
		return mem.BufferSlice(buffers), nil
	}
	return c.CodecV2.Marshal(message)
}

// responsePool has a tier for each power of two, because a pool clears the whole of what it lends.
var responsePool = mem.NewTieredBufferPool(2<<10, 4<<10, 8<<10, 16<<10, 32<<10, 64<<10, 128<<10, 256<<10, 512<<10, 1<<20, 2<<20)

// notifyingPool closes itself when gRPC has finished with the one buffer that is lent under it.
type notifyingPool chan struct{}

func (notifyingPool) Get(length int) *[]byte { return responsePool.Get(length) }

func (p notifyingPool) Put(buffer *[]byte) {
	responsePool.Put(buffer)
	close(p)
}

// copyNotifying copies data to a buffer, and returns a channel that is closed once that is freed.
func copyNotifying(data []byte) (mem.Buffer, <-chan struct{}) {
	pool := make(notifyingPool)
	buffer := pool.Get(len(data))
	copy(*buffer, data)
	// The pool's smallest tier is above the size under which NewBuffer would ignore its pool.
	return mem.NewBuffer(buffer, pool), pool
}
