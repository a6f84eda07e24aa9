package gate

import (
	"context"
	"encoding/binary"
	"slices"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/encoding"
	protocodec "google.golang.org/grpc/encoding/proto"
	"google.golang.org/grpc/mem"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
)

// Server is a gRPC server that passes the calls of some services through a gate.
type Server struct {
	*grpc.Server
	Gate *Gate
	// Services are the full names of those services, and Scans those of their methods that can be
	// resumed after any response.
	Services, Scans []string
}

// RegisterService wraps the handlers, because an interceptor sees a unary request only once it is decoded.
func (s Server) RegisterService(service *grpc.ServiceDesc, implementation any) {
	gated := *service
	if slices.Contains(s.Services, service.ServiceName) {
		gated.Methods, gated.Streams = slices.Clone(service.Methods), slices.Clone(service.Streams)
		for i, method := range service.Methods {
			gated.Methods[i].Handler = s.Gate.unary(method.Handler)
		}
		for i, method := range service.Streams {
			if !method.ClientStreams {
				gated.Streams[i].Handler = s.Gate.streaming(method.Handler, slices.Contains(s.Scans, method.StreamName))
			}
		}
	}
	s.Server.RegisterService(&gated, implementation)
}

func (g *Gate) unary(handler grpc.MethodHandler) grpc.MethodHandler {
	return func(server any, ctx context.Context, decode func(any) error, interceptor grpc.UnaryServerInterceptor) (any, error) {
		t := ticket{gate: g}
		defer t.release()
		return handler(server, ctx, func(request any) error { return t.receive(ctx, request, decode) }, interceptor)
	}
}

func (g *Gate) streaming(handler grpc.StreamHandler, isScan bool) grpc.StreamHandler {
	return func(server any, stream grpc.ServerStream) error {
		gated := &gatedStream{ServerStream: stream, ticket: ticket{gate: g, isScan: isScan}}
		defer gated.release()
		return handler(server, gated)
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

var codec = encoding.GetCodecV2(protocodec.Name)

// receive admits and decodes a call's one request. ordinary is gRPC's way to decode it.
func (t *ticket) receive(ctx context.Context, request any, ordinary func(any) error) error {
	stream, direct := grpc.ServerTransportStreamFromContext(ctx).(wireStream)
	if !direct || stream.RecvCompress() != "" {
		if err := ordinary(request); err != nil {
			return err
		}
		return t.admitRequest(sizeOf(request))
	}
	// A message starts with a flag for compression, and its size.
	var header [5]byte
	if err := stream.ReadMessageHeader(header[:]); err != nil {
		return unreadable(ctx, err)
	}
	if header[0] != 0 {
		return status.Error(codes.Internal, "the request is compressed, and names no encoding")
	}
	size := int64(binary.BigEndian.Uint32(header[1:]))
	if err := t.admitRequest(size); err != nil {
		return err
	}
	body, err := stream.Read(int(size))
	if err == nil {
		defer body.Free()
		err = codec.Unmarshal(body, request)
	}
	return unreadable(ctx, err)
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
