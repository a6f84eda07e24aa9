package rpcguard_test

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net/http"
	"path/filepath"
	"testing"
	"time"

	"cloud.google.com/go/bigtable"
	"golang.org/x/oauth2"
	"google.golang.org/api/option"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/oauth"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/client"
	"github.com/spillway-db/spillway/internal/access/auth"
	"github.com/spillway-db/spillway/internal/access/certs"
	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/testing/nodetest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
)

// googleClients is the recipe of docs/guide/security.md.
func googleClients(t *testing.T, address, authorityFile, token string) (*bigtable.Client, *bigtable.AdminClient) {
	trust, err := credentials.NewClientTLSFromFile(authorityFile, "")
	testutil.Must(t, err)
	bearer := oauth.TokenSource{TokenSource: oauth2.StaticTokenSource(&oauth2.Token{AccessToken: token})}
	conn, err := grpc.NewClient(address, grpc.WithTransportCredentials(trust), grpc.WithPerRPCCredentials(bearer),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(256<<20)), grpc.WithNoProxy())
	testutil.Must(t, err)
	t.Cleanup(func() { testutil.Must(t, conn.Close()) })
	options := []option.ClientOption{option.WithGRPCConn(conn), option.WithEndpoint(address), option.WithoutAuthentication(), option.WithTelemetryDisabled()}
	config := bigtable.ClientConfig{MetricsProvider: bigtable.NoopMetricsProvider{}, DisableDirectAccess: true, DisableSession: true}
	rows, err := bigtable.NewClientWithConfig(t.Context(), nodetest.Project, nodetest.Instance, config, options...)
	testutil.Must(t, err)
	schemas, err := bigtable.NewAdminClient(t.Context(), nodetest.Project, nodetest.Instance, options...)
	testutil.Must(t, err)
	return rows, schemas
}

func TestClientsWorkThroughEveryNodeOfALockedFederation(t *testing.T) {
	t.Parallel()
	l := startLocked(t, 2, auth.Grant{Name: "app", Scope: auth.Read | auth.Write, Tables: []string{"t"}})
	authority, ctx := filepath.Join(l.dir, certs.AuthorityFile), t.Context()
	_, schemas := googleClients(t, l.Nodes[0].ListenAddress(), authority, l.tokens["admin"])
	for _, id := range []string{"t", "other"} {
		testutil.Must(t, schemas.CreateTableFromConf(ctx, &bigtable.TableConf{TableID: id, ColumnFamilies: map[string]bigtable.Family{"f": {}}}))
	}
	// Each table has one owner, so one of the nodes forwards.
	for _, through := range l.Nodes {
		rows, _ := googleClients(t, through.ListenAddress(), authority, l.tokens["app"])
		write := bigtable.NewMutation()
		write.Set("f", "q", 0, []byte("v"))
		testutil.Must(t, rows.Open("t").Apply(ctx, through.Name(), write))
		if row, err := rows.Open("t").ReadRow(ctx, through.Name()); err != nil || len(row["f"]) != 1 {
			t.Errorf("read %v through %s: %v", row, through.Name(), err)
		}
		if err := rows.Open("other").Apply(ctx, "r", write); status.Code(err) != codes.PermissionDenied {
			t.Errorf("a write to another table through %s: %v", through.Name(), err)
		}

		own, err := client.New(through.ListenAddress(), client.Options{TLS: l.tls, Token: l.tokens["app"], DialOptions: []grpc.DialOption{grpc.WithNoProxy()}})
		testutil.Must(t, err)
		_, err = own.Open(ctx, "t")
		if _, refusal := own.Open(ctx, "other"); status.Code(refusal) != codes.PermissionDenied {
			t.Errorf("opening another table: %v", refusal)
		}
		testutil.Must(t, errors.Join(err, own.Close()))
	}
	if _, err := client.New(l.Nodes[0].ListenAddress(), client.Options{Token: l.tokens["app"]}); err == nil {
		t.Error("a token would be sent in the clear")
	}
}

func TestCertificatesAndTokensChangeWithoutARestart(t *testing.T) {
	t.Parallel()
	l := startLocked(t, 1, auth.Grant{Name: "old", Scope: auth.Read})
	old, following, ended := l.as(t, "old"), make(chan struct{}, 1), make(chan error, 1)
	ctx, cancel := context.WithTimeout(t.Context(), nodetest.Limit)
	defer cancel()
	go func() {
		ended <- old.Tasks(ctx, 0, true, func([]admin.Task, bool) error { following <- struct{}{}; return nil })
	}()
	<-following

	_, revokeErr := auth.Revoke(l.tokensFile, "old")
	testutil.Must(t, revokeErr)
	var err error
	l.tokens["new"], err = auth.Create(l.tokensFile, auth.Grant{Name: "new", Scope: auth.Admin})
	testutil.Must(t, err)
	_, err = certs.Renew(l.dir, []string{"renewed.example"}, 365*24*time.Hour)
	testutil.Must(t, err)

	// Only the name that is checked changes. The address is still loopback.
	l.tls.ServerName = "renewed.example"
	probes := &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: l.tls.RootCAs, ServerName: l.tls.ServerName}, DisableKeepAlives: true}}
	testutil.Eventually(t, nodetest.Limit, func() error {
		response, err := probes.Get("https://" + l.Nodes[0].HTTPAddress() + "/readyz")
		if err == nil && (response.Body.Close() != nil || response.StatusCode != http.StatusOK) {
			err = fmt.Errorf("/readyz answers %s", response.Status)
		}
		return err
	})
	current := l.as(t, "new")
	testutil.Eventually(t, nodetest.Limit, func() error { _, err := current.Status(ctx); return err })
	expect(t, old.Conn, codes.Unauthenticated, operator+"Status", "")

	// A build gives the stream that was opened with the old token something to send.
	for _, r := range requests {
		if r.method == tables+"CreateTable" || r.method == data+"MutateRow" || r.method == operator+"FlushTable" {
			expect(t, current.Conn, codes.OK, r.method, l.fill(r.text, "t"))
		}
	}
	if err := <-ended; status.Code(err) != codes.Unauthenticated || len(following) > 0 {
		t.Errorf("the revoked token's stream got %d more reports, and then: %v", len(following), err)
	}
}
