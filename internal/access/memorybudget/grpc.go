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

	"github.com/spillway-db/spillway/internal/base/grant"
)

// Filter passes the calls of some gRPC services through a gate. A server needs its ServerOption, its
// Wrap and grant.ServerOption.
type Filter struct {
	Gate *Gate
	// Services are the full names of those services, and Scans those of their methods that can be
	// resumed after any response.
	Services, Scans []string
	Unmarshal       Unmarshal
	// Forwarded are the full names of unary methods whose requests another node has admitted. Such a call is
	// never refused, and pays only for large values.
	Forwarded []string
	// Peers says that the calls come from other nodes.
	Peers bool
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
		gated := &gatedStream{ServerStream: stream, ticket: ticket{isScan: slices.Contains(f.Scans, method)}}
		gated.open(stream.Context(), &f)
		defer gated.end()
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
	gated.Methods = slices.Clone(service.Methods)
	for i, method := range service.Methods {
		forwarded := slices.Contains(s.filter.Forwarded, "/"+service.ServiceName+"/"+method.MethodName)
		if forwarded || slices.Contains(s.filter.Services, service.ServiceName) {
			gated.Methods[i].Handler = s.filter.unary(method.Handler, forwarded)
		}
	}
	s.Server.RegisterService(&gated, implementation)
}

func (f Filter) unary(handler grpc.MethodHandler, forwarded bool) grpc.MethodHandler {
	return func(server any, ctx context.Context, decode func(any) error, interceptor grpc.UnaryServerInterceptor) (any, error) {
		t, receive := new(ticket), decode
		t.open(ctx, &f)
		defer t.release()
		if !forwarded {
			receive = func(request any) error { return t.receive(ctx, request, decode) }
		}
		response, err := handler(server, &t.account, receive, interceptor)
		if err != nil || !t.account.IsLarge() {
			return response, err
		}
		// A compressed copy could not be followed through gRPC. This fails only if the call has ended.
		_ = grpc.SetSendCompressor(ctx, encoding.Identity)
		return t.account.Finish(response)
	}
}

type gatedStream struct {
	grpc.ServerStream
	ticket
	sent int64
}

func (s *gatedStream) Context() context.Context { return &s.account }

func (s *gatedStream) RecvMsg(request any) error {
	err := s.receive(s.account.Context, request, s.ServerStream.RecvMsg)
	// A relay waits for other nodes as a client's call does, even on the peer port.
	if relayed, can := request.(interface{ GetRelay() bool }); can && relayed.GetRelay() {
		s.fromPeer = false
	}
	return err
}

func (s *gatedStream) SendMsg(response any) error {
	if s.isScan {
		s.sent += headerBytes + sizeOf(response)
	}
	if s.sent <= freeScanBytes {
		return s.ServerStream.SendMsg(response)
	}
	prepared, err := s.account.Prepare(response)
	if err != nil {
		return err
	}
	stream, direct := grpc.ServerTransportStreamFromContext(s.account.Context).(wireStream)
	if _, rows := response.(grant.Encoded); !rows || !direct || stream.SendCompress() == "" {
		return s.ServerStream.SendMsg(prepared)
	}
	// gRPC would free the last marker once it had compressed the rows. It leaves an empty message as it is.
	last := len(prepared) - 1
	if err := s.ServerStream.SendMsg(prepared[:last]); err != nil {
		prepared[last].Free()
		return err
	}
	return s.ServerStream.SendMsg(prepared[last:])
}

// end keeps the call until gRPC has written its last response, since only the call hears if the connection breaks.
func (s *gatedStream) end() {
	s.account.LetGo()
	_ = s.account.Drain() // It fails only if nobody is left to tell.
	s.release()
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

// A message starts with a flag for compression, and its size.
const headerBytes = 5

// wireStream is gRPC's own stream. Its public API reads a whole message into memory before it tells
// anyone the size, while here flow control leaves the body with the sender until Read asks for it.
// TestRefusedRequestIsNeverRead fails if an upgrade takes these methods away.
type wireStream interface {
	RecvCompress() string
	SendCompress() string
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
	var header [headerBytes]byte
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
