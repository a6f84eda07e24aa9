// Package rpcguard checks the token of every call to the client port against one table of rules.
package rpcguard

import (
	"context"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/grpc/tap"

	"github.com/spillway-db/spillway/internal/access/auth"
	"github.com/spillway-db/spillway/metadata"
)

// maxHeaderBytes bounds what a stranger can make the node hold.
const maxHeaderBytes = 64 << 10

// Index is the node's client of the metadata index.
type Index interface {
	State() *metadata.State
	Sync(ctx context.Context) error
}

// ServerOptions makes a server refuse every call that its token does not allow. They must come before
// any interceptor that acts on a request, and after one that reads it in gRPC's place.
func ServerOptions(tokens *auth.Keyring, index Index) []grpc.ServerOption {
	g := &guard{tokens, index}
	return []grpc.ServerOption{
		grpc.MaxHeaderListSize(maxHeaderBytes), grpc.InTapHandle(g.open),
		grpc.ChainUnaryInterceptor(g.unary), grpc.ChainStreamInterceptor(g.stream),
	}
}

type guard struct {
	tokens *auth.Keyring
	index  Index
}

var (
	errNoToken  = status.Error(codes.Unauthenticated, "this node needs a token, in the header \"authorization: Bearer TOKEN\"")
	errBadToken = status.Error(codes.Unauthenticated, "this node does not know the token; it may have been revoked")
)

// admit decides all that does not depend on a call's request.
func admit(tokens *auth.Tokens, method string, authorization []string) (*auth.Grant, error) {
	if len(authorization) != 1 {
		return nil, errNoToken
	}
	grant := tokens.Check(auth.FromHeader(authorization[0]))
	switch rule, listed := byMethod[method]; {
	case grant == nil:
		return nil, errBadToken
	case !listed:
		return nil, status.Errorf(codes.PermissionDenied, "no token allows %.200q", method)
	case rule.unsupported:
		return nil, status.Errorf(codes.Unimplemented, "Spillway does not support %s", method)
	case !grant.Has(rule.scope):
		return nil, status.Errorf(codes.PermissionDenied, "token %s has scope %s, and %s needs %s", grant.Name, grant.Scope, method, rule.scope)
	case grant.Limited() && rule.subject == nil:
		return nil, status.Errorf(codes.PermissionDenied, "token %s is limited to named tables, and %s is about the whole federation", grant.Name, method)
	default:
		return grant, nil
	}
}

// open runs on a call's headers, so a stranger's request is never read.
func (g *guard) open(ctx context.Context, info *tap.Info) (context.Context, error) {
	grant, err := admit(g.tokens.Get(), info.FullMethodName, info.Header["authorization"])
	if err != nil {
		return ctx, err
	}
	return auth.NewContext(ctx, grant), nil
}

// judge checks the request of a call that has been admitted.
func (g *guard) judge(ctx context.Context, method string, request any) error {
	switch grant := auth.FromContext(ctx); {
	case grant == nil:
		return errNoToken
	case !grant.Limited():
		return nil
	default:
		return byMethod[method].subject(caller{ctx, grant, g.index}, request)
	}
}

func (g *guard) unary(ctx context.Context, request any, info *grpc.UnaryServerInfo, handler grpc.UnaryHandler) (any, error) {
	if err := g.judge(ctx, info.FullMethod, request); err != nil {
		return nil, err
	}
	return handler(ctx, request)
}

func (g *guard) stream(server any, stream grpc.ServerStream, info *grpc.StreamServerInfo, handler grpc.StreamHandler) error {
	return handler(server, &guardedStream{ServerStream: stream, guard: g, method: info.FullMethod})
}

// guardedStream judges each request, and sends nothing more once its token has been revoked or changed.
type guardedStream struct {
	grpc.ServerStream
	guard  *guard
	method string
	// checked is the tokens under which the last response was sent.
	checked *auth.Tokens
}

func (s *guardedStream) RecvMsg(request any) error {
	if err := s.ServerStream.RecvMsg(request); err != nil {
		return err
	}
	return s.guard.judge(s.Context(), s.method, request)
}

func (s *guardedStream) SendMsg(response any) error {
	if tokens := s.guard.tokens.Get(); tokens != s.checked {
		if !tokens.Holds(auth.FromContext(s.Context())) {
			return errBadToken
		}
		s.checked = tokens
	}
	return s.ServerStream.SendMsg(response)
}
