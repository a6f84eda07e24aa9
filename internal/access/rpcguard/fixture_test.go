package rpcguard_test

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/encoding/prototext"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"
	"google.golang.org/protobuf/types/dynamicpb"

	"github.com/spillway-db/spillway/internal/access/auth"
	"github.com/spillway-db/spillway/internal/access/certs"
	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/node"
	"github.com/spillway-db/spillway/internal/testing/nodetest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
)

// locked is a federation with certificates and tokens.
type locked struct {
	*nodetest.Federation
	dir, tokensFile string
	tls             *tls.Config
	tokens          map[string]string
}

func startLocked(t *testing.T, nodes int, grants ...auth.Grant) *locked {
	t.Helper()
	l := &locked{dir: t.TempDir(), tokens: make(map[string]string)}
	l.tokensFile = filepath.Join(l.dir, certs.NodeDir, certs.TokensFile)
	_, err := certs.Create(l.dir, nil, 365*24*time.Hour)
	testutil.Must(t, err)
	l.tls, err = certs.Client(filepath.Join(l.dir, certs.AuthorityFile))
	testutil.Must(t, err)
	l.tokens["admin"], err = auth.ReadToken(filepath.Join(l.dir, certs.AdminTokenFile))
	testutil.Must(t, err)
	for _, grant := range grants {
		l.tokens[grant.Name], err = auth.Create(l.tokensFile, grant)
		testutil.Must(t, err)
	}
	l.Federation = nodetest.Start(t, nodes, func(c *node.Config) { c.Certs, c.Tokens = filepath.Dir(l.tokensFile), l.tokensFile })
	return l
}

// as connects to the first node with the token of that name, or with none.
func (l *locked) as(t *testing.T, name string) *admin.Client {
	t.Helper()
	client, err := admin.Credentials{TLS: l.tls, Token: l.tokens[name]}.Dial(t.Context(), l.Nodes[0].ListenAddress())
	testutil.Must(t, err)
	t.Cleanup(func() { testutil.Must(t, client.Close()) })
	return client
}

func describe(t *testing.T, name string) protoreflect.Descriptor {
	t.Helper()
	found, err := protoregistry.GlobalFiles.FindDescriptorByName(protoreflect.FullName(name))
	testutil.Must(t, err)
	return found
}

// call sends any method one request, given as text, and returns the first response as text.
func call(t *testing.T, conn *grpc.ClientConn, method, text string) (string, error) {
	t.Helper()
	described := describe(t, strings.ReplaceAll(method[1:], "/", ".")).(protoreflect.MethodDescriptor)
	request, response := dynamicpb.NewMessage(described.Input()), dynamicpb.NewMessage(described.Output())
	testutil.Must(t, prototext.Unmarshal([]byte(text), request))
	ctx, cancel := context.WithTimeout(t.Context(), nodetest.Limit)
	defer cancel()
	stream, err := conn.NewStream(ctx, &grpc.StreamDesc{ServerStreams: true}, method)
	testutil.Must(t, err)
	testutil.Must(t, stream.SendMsg(request))
	if err := stream.RecvMsg(response); !errors.Is(err, io.EOF) {
		return prototext.Format(response), err
	}
	return "", nil
}

func expect(t *testing.T, conn *grpc.ClientConn, want codes.Code, method, text string) string {
	t.Helper()
	response, err := call(t, conn, method, text)
	if status.Code(err) != want {
		t.Errorf("%s {%s}: got %v, want %v", method, text, err, want)
	}
	return response
}
