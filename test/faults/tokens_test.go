package faults

import (
	"context"
	"errors"
	"math"
	"path/filepath"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/access/auth"
	"github.com/spillway-db/spillway/internal/access/certs"
	"github.com/spillway-db/spillway/internal/testing/nodetest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/internal/tools/launch"
)

// secure has the nodes that are defined from now on use TLS, and require bearer tokens. It returns tokens
// that must not let their holders write: none, a reader's, another table's and a revoked one.
func (c *cluster) secure() (unfit []string) {
	dir := filepath.Join(c.t.TempDir(), "certs")
	_, err := certs.Create(dir, []string{"127.0.0.1"}, 2*365*24*time.Hour)
	testutil.Must(c.t, err)
	c.credentials.TLS, err = certs.Client(filepath.Join(dir, certs.AuthorityFile))
	testutil.Must(c.t, err)
	c.credentials.Token, err = auth.ReadToken(filepath.Join(dir, certs.AdminTokenFile))
	testutil.Must(c.t, err)

	tokens := filepath.Join(dir, certs.NodeDir, certs.TokensFile)
	c.Flags = append(c.Flags, "--certs", filepath.Dir(tokens), "--tokens", tokens)
	unfit = []string{""}
	for _, grant := range []auth.Grant{
		{Name: "reader", Scope: auth.Read}, {Name: "neighbour", Scope: auth.Write, Tables: []string{"other"}}, {Name: "revoked", Scope: auth.Write},
	} {
		token, err := auth.Create(tokens, grant)
		testutil.Must(c.t, err)
		unfit = append(unfit, token)
	}
	_, err = auth.Revoke(tokens, "revoked")
	testutil.Must(c.t, err)
	return unfit
}

// bearer sends the token in a call's context, or else itself.
type bearer string

type tokenKey struct{}

func (b bearer) GetRequestMetadata(ctx context.Context, _ ...string) (map[string]string, error) {
	token, chosen := ctx.Value(tokenKey{}).(string)
	if !chosen {
		token = string(b)
	}
	headers := map[string]string{}
	if token != "" {
		headers["authorization"] = "Bearer " + token
	}
	return headers, nil
}

func (bearer) RequireTransportSecurity() bool { return true }

func (c *cluster) dial(address string, option grpc.DialOption) *grpc.ClientConn {
	if c.credentials.TLS == nil {
		return nodetest.Dial(c.t, address, option)
	}
	conn, err := grpc.NewClient("passthrough:///"+address, option, grpc.WithNoProxy(), grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(math.MaxInt32)),
		grpc.WithTransportCredentials(credentials.NewTLS(c.credentials.TLS)), grpc.WithPerRPCCredentials(bearer(c.credentials.Token)))
	testutil.Must(c.t, err)
	c.t.Cleanup(func() { testutil.Must(c.t, conn.Close()) })
	return conn
}

const tokenRefusal = "refusal of a bearer token"

var errLetIn = errors.New("a write was acknowledged whose token does not allow it")

// writeWithAny returns a client that writes with unfit tokens. Whatever it hears, its rows must never appear.
func (tb *table) writeWithAny(unfit []string) turn {
	return func(ctx context.Context, node *launch.Node) error {
		l, write := &tb.ledger, change{key: tb.anyKey()}
		l.mu.Lock()
		l.begin(write, tb.now())
		l.rows[write.key].refused = true
		l.mu.Unlock()
		err := tb.submit(context.WithValue(ctx, tokenKey{}, unfit[tb.random.IntN(len(unfit))]), node, []change{write})
		switch status.Code(err) {
		case codes.OK:
			tb.violate("%w: %s", errLetIn, write.key)
		case codes.Unauthenticated, codes.PermissionDenied:
			tb.count(tokenRefusal)
			return nil
		}
		return err
	}
}
