package memorybudget

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"io"
	"slices"
	"strings"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/encoding"
	"google.golang.org/grpc/mem"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
)

// Filter passes the calls of some gRPC services through a gate. A server needs both its ServerOption
// and its Wrap.
type Filter struct {
	Gate *Gate
	// Services are the full names of those services, and Scans those of their methods that can be
	// resumed after any response.
	Services, Scans []string
	Unmarshal       Unmarshal
}

// Unmarshal decodes a request that has been admitted. release, unless nil, is called when the call ends.
type Unmarshal func(data mem.BufferSlice, request any) (release func(), err error)

// ServerOption gates streaming calls. It must come before every other stream interceptor: the gate reads
// a request straight from the transport, so one that came before it would never see the request.
func (f Filter) ServerOption() grpc.ServerOption {
	return grpc.ChainStreamInterceptor(func(server any, stream grpc.ServerStream, info *grpc.StreamServerInfo, handler grpc.StreamHandler) error {
		service, method, _ := strings.Cut(strings.TrimPrefix(info.FullMethod, "/"), "/")
		if info.IsClientStream || !slices.Contains(f.Services, service) {
			return handler(server, stream)
		}
		gated := &gatedStream{ServerStream: stream, ticket: ticket{gate: f.Gate, unmarshal: f.Unmarshal, isScan: slices.Contains(f.Scans, method)}}
		defer gated.release()
		return handler(server, gated)
	})
}

// Wrap returns server, with the unary calls of the services that are registered through it gated.
func (f Filter) Wrap(server *grpc.Server) Server { return Server{server, f} }

// Server is a gRPC server behind a Filter.
type Server struct {
	*grpc.Server
	filter Filter
}

// RegisterService wraps the handlers, because an interceptor sees a unary request only once it is decoded.
func (s Server) RegisterService(service *grpc.ServiceDesc, implementation any) {
	gated := *service
	if slices.Contains(s.filter.Services, service.ServiceName) {
		gated.Methods = slices.Clone(service.Methods)
		for i, method := range service.Methods {
			gated.Methods[i].Handler = s.filter.unary(method.Handler)
		}
	}
	s.Server.RegisterService(&gated, implementation)
}

func (f Filter) unary(handler grpc.MethodHandler) grpc.MethodHandler {
	return func(server any, ctx context.Context, decode func(any) error, interceptor grpc.UnaryServerInterceptor) (any, error) {
		t := ticket{gate: f.Gate, unmarshal: f.Unmarshal}
		defer t.release()
		return handler(server, ctx, func(request any) error { return t.receive(ctx, request, decode) }, interceptor)
	}
}

type gatedStream struct {
	grpc.ServerStream
	ticket
}

func (s *gatedStream) RecvMsg(request any) error {
	return s.receive(s.Context(), request, s.ServerStream.RecvMsg)
}

func (s *gatedStream) SendMsg(response any) error {
	if s.isScan {
		if err := s.admitResponse(sizeOf(response)); err != nil {
			return err
		}
	}
	return s.ServerStream.SendMsg(response)
}

func sizeOf(message any) int64 {
	switch message := message.(type) {
	case interface{ Len() int }:
		return int64(message.Len())
	case proto.Message:
		return int64(proto.Size(message))
	}
	return 0
}

// wireStream is gRPC's own stream. Its public API reads a whole message into memory before it tells
// anyone the size, while here flow control leaves the body with the sender until Read asks for it.
// TestRefusedRequestIsNeverRead fails if an upgrade takes these methods away.
type wireStream interface {
	RecvCompress() string
	ReadMessageHeader(header []byte) error
	Read(size int) (mem.BufferSlice, error)
}

// receive admits and decodes a call's one request. ordinary is gRPC's way to decode it.
func (t *ticket) receive(ctx context.Context, request any, ordinary func(any) error) error {
	stream, direct := grpc.ServerTransportStreamFromContext(ctx).(wireStream)
	if !direct {
		if err := ordinary(request); err != nil {
			return err
		}
		return t.admitRequest(sizeOf(request), 0)
	}
	// A message starts with a flag for compression, and its size.
	var header [5]byte
	if err := stream.ReadMessageHeader(header[:]); err != nil {
		return unreadable(ctx, err)
	}
	size := int64(binary.BigEndian.Uint32(header[1:]))
	if err := t.admitRequest(size, 0); err != nil {
		return err
	}
	body, err := stream.Read(int(size))
	if err != nil {
		return unreadable(ctx, err)
	}
	if header[0] != 0 {
		if body, err = t.inflate(ctx, body, stream.RecvCompress()); err != nil {
			return err
		}
	}
	defer body.Free()
	if parts := partsOf(body, request); parts > 0 {
		if err := t.admitRequest(int64(body.Len()), parts); err != nil {
			return err
		}
	}
	t.releaseRequest, err = t.unmarshal(body, request)
	return unreadable(ctx, err)
}

// inflate frees a compressed body and returns what it held, which is admitted as it grows.
func (t *ticket) inflate(ctx context.Context, body mem.BufferSlice, name string) (inflated mem.BufferSlice, _ error) {
	const step = 256 << 10
	defer body.Free()
	compressor := encoding.GetCompressor(name)
	if compressor == nil {
		return nil, status.Error(codes.Internal, "the request is compressed, and names no encoding")
	}
	plain, err := compressor.Decompress(bytes.NewReader(body.Materialize()))
	if err != nil {
		return nil, unreadable(ctx, err)
	}
	if pooled, is := plain.(io.Closer); is {
		defer func() { _ = pooled.Close() }() // It can only repeat a failure that a read has reported.
	}
	for size := int64(0); ; {
		more, err := mem.ReadAll(io.LimitReader(plain, step), mem.DefaultBufferPool())
		inflated, size = append(inflated, more...), size+int64(more.Len())
		if err = cmp.Or(unreadable(ctx, err), t.admitRequest(size, 0)); err != nil {
			inflated.Free()
			return nil, err
		}
		if more.Len() < step {
			return inflated, nil
		}
	}
}

func partsOf(body mem.BufferSlice, request any) int64 {
	message, is := request.(proto.Message)
	if !is || body.Len() <= countedBytes {
		return 0
	}
	return countParts(body.Materialize(), message.ProtoReflect().Descriptor(), 0)
}

func unreadable(ctx context.Context, err error) error {
	switch {
	case err == nil:
		return nil
	case ctx.Err() != nil:
		return status.FromContextError(ctx.Err()).Err()
	default:
		return status.Errorf(codes.Internal, "cannot read the request: %v", err)
	}
}
