//go:build long

package main

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"cloud.google.com/go/bigtable"

	"github.com/spillway-db/spillway/internal/access/auth"
	"github.com/spillway-db/spillway/internal/access/certs"
	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/base/health"
	"github.com/spillway-db/spillway/internal/node"
	"github.com/spillway-db/spillway/internal/storage/objectstore"
	"github.com/spillway-db/spillway/internal/testing/nodetest"
	"github.com/spillway-db/spillway/internal/testing/s3test"
	"github.com/spillway-db/spillway/internal/testing/testutil"
)

// transcript is a stream that can be read while it is written.
type transcript struct {
	mu   sync.Mutex
	text strings.Builder
}

func (s *transcript) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.text.Write(p)
}

func (s *transcript) await(t *testing.T, phrases ...string) {
	t.Helper()
	testutil.Eventually(t, nodetest.Limit, func() error {
		s.mu.Lock()
		defer s.mu.Unlock()
		return lacking(s.text.String(), phrases)
	})
}

func lacking(text string, phrases []string) error {
	for _, phrase := range phrases {
		if !strings.Contains(text, phrase) {
			return fmt.Errorf("no %q in:\n%s", phrase, text)
		}
	}
	return nil
}

// begin runs a command in the background. finish waits for it, and returns its exit status.
func (f *operatedFederation) begin(args ...string) (stderr *transcript, finish func() int) {
	stderr, ended := new(transcript), make(chan int, 1)
	go func() {
		ended <- run(f.t.Context(), append([]string{"--addr=" + f.Nodes[0].ListenAddress()}, args...), strings.NewReader(""), io.Discard, stderr)
	}()
	return stderr, func() int { return <-ended }
}

// awaitWarning waits until status, through every node, has a warning of a kind with all of phrases.
func (f *operatedFederation) awaitWarning(access []string, kind health.Kind, phrases ...string) {
	f.t.Helper()
	for _, through := range f.Nodes {
		testutil.Eventually(f.t, nodetest.Limit, func() error {
			warnings := ask[admin.Status](f, append([]string{"status", "--addr=" + through.ListenAddress()}, access...)...).Warnings
			if !slices.ContainsFunc(warnings, func(w admin.Warning) bool {
				return w.Kind == kind && w.Error != "" && w.Remedy != "" && lacking(w.Problem, phrases) == nil
			}) {
				return fmt.Errorf("%s shows no %s warning with %q: %q", through.Name(), kind, phrases, warnings)
			}
			return nil
		})
	}
}

func (f *operatedFederation) awaitCure(access ...string) {
	f.t.Helper()
	testutil.Eventually(f.t, nodetest.Limit, func() error {
		if warnings := ask[admin.Status](f, append([]string{"status"}, access...)...).Warnings; len(warnings) > 0 {
			return fmt.Errorf("there is still %q", warnings)
		}
		return nil
	})
}

func requireServed(t *testing.T, from *node.Node, path string, phrases ...string) {
	t.Helper()
	response, err := http.Get("http://" + from.HTTPAddress() + path)
	testutil.Must(t, err)
	body, err := io.ReadAll(response.Body)
	testutil.Must(t, err)
	testutil.Must(t, response.Body.Close())
	testutil.Must(t, lacking(string(body), phrases))
}

func TestLongHealthOfADirectoryThatRefusesWrites(t *testing.T) {
	f, table := operated(t, 3)
	store := f.Configs[0].Segments
	// A file in the place of the uploads' directory stops even root.
	uploads := filepath.Join(store, ".uploads")
	testutil.Eventually(t, nodetest.Limit, func() error {
		if err := os.RemoveAll(uploads); err != nil {
			return err
		}
		return os.WriteFile(uploads, nil, 0o600)
	})
	f.do("table", "create", "another", "f").expect(0)
	flush, flushed := f.begin("flush", "t")

	large := bigtable.NewMutation()
	large.Set("f", "q", 0, make([]byte, 512<<10))
	var refusal error
	for row := 0; refusal == nil; row++ {
		refusal = table.Apply(t.Context(), fmt.Sprint(row), large)
	}
	testutil.Must(t, lacking(refusal.Error(), []string{"ResourceExhausted", "the segment store " + store, "not a directory"}))
	flush.await(t, "Waiting for the journals", store+" is failing", "not a directory")
	f.awaitWarning(nil, health.Store, store, "on n0, n1 and n2", "not a directory")
	f.awaitWarning(nil, health.Build, "not a directory")
	f.awaitWarning(nil, health.RecoverySnapshot, "not a directory")
	f.do("status").expect(0, "The segment store "+store+" is failing", "Work resumes by itself")
	requireServed(t, f.Nodes[1], "/metrics", `spillway_problems{kind="store"} 1`)
	requireServed(t, f.Nodes[1], "/api/status", `"kind":"store"`)

	testutil.Must(t, os.Remove(uploads))
	if status := flushed(); status != 0 {
		t.Errorf("the flush exited with %d", status)
	}
	f.awaitCure()
	requireServed(t, f.Nodes[1], "/metrics", `spillway_problems{kind="store"} 0`)
}

func TestLongHealthOfS3(t *testing.T) {
	s3 := s3test.Start(t)
	s3.Setenv(t)
	// A fault is a method and the start of a key. It hangs, or else is refused.
	type fault struct{ method, key string }
	var faults sync.Map
	s3.Intercept(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		for key, value := range faults.Range {
			if f, _ := key.(fault); r.Method != f.method || !strings.HasPrefix(r.URL.Path, "/"+s3test.Bucket+"/"+f.key) {
				continue
			}
			if hang, hangs := value.(context.Context); hangs {
				<-hang.Done()
				break
			}
			http.Error(w, "<Error><Code>AccessDenied</Code><Message>Access Denied</Message></Error>", http.StatusForbidden)
			return
		}
		next.ServeHTTP(w, r)
	})

	t.Run("the store hangs", func(t *testing.T) {
		f, _ := operated(t, 1, func(c *node.Config) { c.Segments = s3.Location("hung") })
		f.do("flush", "t").expect(0)
		hang, cure := context.WithCancel(t.Context())
		defer cure()
		faults.Store(fault{http.MethodPut, "hung/"}, hang)
		f.awaitWarning(nil, health.Store, s3.Location("hung")+" does not answer", "has had no answer for")
		cure()
		f.awaitCure()
	})
	t.Run("only segments are refused", func(t *testing.T) {
		f, _ := operated(t, 1, func(c *node.Config) { c.Segments = s3.Location("picky") })
		f.do("flush", "t").expect(0)
		uploads, deletes := fault{http.MethodPut, "picky/" + objectstore.SegmentPrefix}, fault{http.MethodDelete, "picky/" + objectstore.SegmentPrefix}
		faults.Store(uploads, nil)
		faults.Store(deletes, nil)
		compact, compacted := f.begin("compact", "t")
		f.awaitWarning(nil, health.Merge, "table t", "Access Denied")
		compact.await(t, "Waiting for a flush, and then a merge", "A merge keeps failing")
		faults.Delete(uploads)
		if status := compacted(); status != 0 {
			t.Errorf("the compaction exited with %d", status)
		}
		f.awaitWarning(nil, health.Collection, "Access Denied")
		faults.Delete(deletes)
		f.awaitCure()
	})
}

func TestLongHealthOfSettingsTokensAndCertificates(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	_, err := certs.Create(dir, nil, 365*24*time.Hour)
	testutil.Must(t, err)
	access := []string{"--ca", filepath.Join(dir, certs.AuthorityFile), "--token-file", filepath.Join(dir, certs.AdminTokenFile)}
	usual, odd := filepath.Join(dir, certs.NodeDir), filepath.Join(dir, "odd")
	testutil.Must(t, os.CopyFS(odd, os.DirFS(usual)))
	_, err = certs.Renew(dir, nil, 24*time.Hour)
	testutil.Must(t, err)
	oddTokens := filepath.Join(odd, certs.TokensFile)
	secret, err := auth.Create(oddTokens, auth.Grant{Name: "extra", Scope: auth.Read})
	testutil.Must(t, err)
	f := &operatedFederation{nodetest.Start(t, 2, func(c *node.Config) {
		if c.Replicas, c.Certs = 2, usual; c.Name == "n1" {
			c.Certs, c.Overflow.PartitionSize = odd, 8<<20
		}
		c.Tokens = filepath.Join(c.Certs, certs.TokensFile)
	}), t}
	testutil.Must(t, os.WriteFile(oddTokens, []byte("nonsense\n"), 0o600))
	testutil.Must(t, os.Remove(filepath.Join(odd, certs.KeyFile)))

	f.awaitWarning(access, health.Settings, "--partition-size", "4MiB on n0; 8MiB on n1")
	f.awaitWarning(access, health.Settings, "--tokens", "1 token (", "2 tokens (")
	f.awaitWarning(access, health.Reload, "tokens cannot be reloaded", "on n1,", "is not a tokens file")
	f.awaitWarning(access, health.Reload, "certificates cannot be reloaded", certs.KeyFile)
	f.awaitWarning(access, health.Certificate, "on n0,", "valid only until")
	if printed := f.do(append([]string{"status"}, access...)...).stdout.String(); strings.Contains(printed, secret) {
		t.Errorf("a token is in:\n%s", printed)
	}

	_, err = certs.Renew(dir, nil, 365*24*time.Hour)
	testutil.Must(t, err)
	for _, name := range []string{certs.TokensFile, certs.CertFile, certs.KeyFile} {
		good, err := os.ReadFile(filepath.Join(usual, name))
		testutil.Must(t, err)
		testutil.Must(t, os.WriteFile(filepath.Join(odd, name), good, 0o600))
	}
	testutil.Eventually(t, nodetest.Limit, func() error {
		if left := ask[admin.Status](f, append([]string{"status"}, access...)...).Warnings; len(left) != 1 {
			return fmt.Errorf("only the partition size should be left, of %q", left)
		}
		return nil
	})
	f.Configs[1].Overflow = f.Configs[0].Overflow
	f.Restart(1)
	f.awaitCure(access...)
}

func TestLongHealthOfOneNodeStartedAlone(t *testing.T) {
	f, _ := operated(t, 3)
	f.Restart(0)
	for _, running := range f.Nodes {
		testutil.Must(t, running.Close())
	}
	config, log := f.Configs[0], new(transcript)
	config.Logger = slog.New(slog.NewTextHandler(log, nil))
	alone, err := node.Start(t.Context(), config)
	testutil.Must(t, err)
	f.Nodes[0] = alone

	voters := fmt.Sprintf("Start n1 (--peer %s) and n2 (--peer %s)", f.Nodes[1].PeerAddress(), f.Nodes[2].PeerAddress())
	printed := f.do("status").expect(0, "Copies  unknown", "Tables  unknown", voters, "cut off", "spillway recover --from "+config.Data).stdout.String()
	if strings.Contains(printed, "remove") {
		t.Errorf("status advises a removal:\n%s", printed)
	}
	requireServed(t, alone, "/metrics", "spillway_federation_groups_without_quorum 1")
	f.do("partitions", "t").expect(exitFailure, "the tables are unknown")
	log.await(t, "not ready yet", voters)
	f.Restart(1, 2)
	f.awaitCure()
}
