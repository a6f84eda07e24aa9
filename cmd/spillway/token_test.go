package main

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/spillway-db/spillway/internal/testing/testutil"
)

func TestRevokingTheLastAdminTokenWarns(t *testing.T) {
	tokens := "--tokens=" + filepath.Join(t.TempDir(), "tokens")
	invoke(t, "token", "create", "first", "--scope=admin", tokens).expect(0)
	invoke(t, "token", "create", "second", "--scope=admin", tokens).expect(0)
	invoke(t, "token", "create", "tenant", "--scope=admin", "--tables=events", tokens).expect(0)
	if revoked := invoke(t, "token", "revoke", "first", tokens).expect(0, "Revoked first"); revoked.stderr.Len() > 0 {
		t.Errorf("with another admin token left, it warned: %s", &revoked.stderr)
	}
	invoke(t, "token", "revoke", "second", tokens).expect(0, "Revoked second", "last admin token", "token create")
}

func TestEditedSecretsKeepTheirMode(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "certs")
	invoke(t, "certs", "--dir", dir).expect(0)
	files, err := filepath.Glob(filepath.Join(dir, "node", "*"))
	testutil.Must(t, err)
	for _, file := range files {
		testutil.Must(t, os.Chmod(file, 0o640))
	}
	tokens := "--tokens=" + filepath.Join(dir, "node", "tokens")
	invoke(t, "token", "create", "reader", tokens).expect(0)
	invoke(t, "token", "revoke", "reader", tokens).expect(0)
	invoke(t, "certs", "--dir", dir, "--renew").expect(0)
	files, err = filepath.Glob(filepath.Join(dir, "node", "*"))
	testutil.Must(t, err)
	for _, file := range files {
		info, err := os.Stat(file)
		if testutil.Must(t, err); info.Mode() != 0o640 {
			t.Errorf("%s has mode %v", file, info.Mode())
		}
	}
}
