package test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/spillway-db/spillway/internal/testing/testutil"
)

func TestCommandsSecureAFederationAndKeepItsSecrets(t *testing.T) {
	dir := t.TempDir()
	in := func(name string) string { return filepath.Join(dir, "certs", name) }
	_, err := spillway(t, "certs", "--dir", in(""))
	testutil.Must(t, err)
	reader, err := spillway(t, "token", "create", "reader", "--tables", "t", "--tokens", in("node/tokens"))
	testutil.Must(t, err)
	testutil.Must(t, os.WriteFile(in("reader.token"), []byte(reader), 0o600))

	f := startFederation(t, 0, "--certs", in("node"), "--tokens", in("node/tokens"), "--log-level", "debug")
	node, err := f.Define()
	testutil.Must(t, err)
	testutil.Must(t, node.Start())
	ca, asAdmin, asReader := "--ca="+in("ca.crt"), "--token-file="+in("admin.token"), "--token-file="+in("reader.token")
	testutil.Eventually(t, limit, func() error { _, err := f.try(node, ca, asAdmin, "table", "create", "t", "f"); return err })
	f.run(node, ca, asAdmin, "put", "t", "row", "f:q=hello")
	said := f.run(node, ca, asReader, "get", "t", "row") + f.run(node, ca, asAdmin, "status")
	if !strings.Contains(said, "hello") {
		t.Errorf("the reader got %s", said)
	}
	f.run(node, ca, asAdmin, "table", "create", "other", "f")
	if listed := f.run(node, ca, asReader, "table", "list"); !strings.Contains(listed, "/tables/t ") || strings.Contains(listed, "other") {
		t.Errorf("a token for one table is shown:\n%s", listed)
	}
	for want, args := range map[string][]string{
		"give --ca the":          {"status"},
		"needs a token":          {ca, "status"},
		"only over TLS":          {asAdmin, "status"},
		"not to be trusted":      {"--ca=system", asAdmin, "status"},
		"has scope read":         {ca, asReader, "put", "t", "row", "f:q=no"},
		"not the name of a file": {ca, "--token-file=" + reader, "status"},
	} {
		_, err := f.try(node, args...)
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Fatalf("got %v, want %q", err, want)
		}
		_, printed, _ := strings.Cut(err.Error(), "exit status")
		said += printed
	}

	// A token pasted into the file by mistake makes the file bad, and must not be logged.
	testutil.Must(t, os.WriteFile(in("node/tokens"), []byte(reader), 0o600))
	testutil.Eventually(t, limit, func() error {
		if !strings.Contains(node.LogTail(), "cannot reload the tokens") {
			return os.ErrNotExist
		}
		return nil
	})
	f.run(node, ca, asReader, "get", "t", "row")
	log, err := os.ReadFile(node.Log)
	testutil.Must(t, err)
	for _, name := range []string{"admin.token", "reader.token", "node/node.key"} {
		secret, err := os.ReadFile(in(name))
		testutil.Must(t, err)
		if middle := len(secret) * 2 / 3; strings.Contains(said+string(log), string(secret[middle:middle+12])) {
			t.Errorf("%s was printed or logged", name)
		}
	}
}
