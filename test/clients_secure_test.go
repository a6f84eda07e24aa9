//go:build clients

package test

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/spillway-db/spillway/internal/access/auth"
	"github.com/spillway-db/spillway/internal/testing/testutil"
)

// This is the recipe of docs/guide/security.md. It keeps to commands on schemas, because cbt has no flag to
// stop the others from exporting metrics.
func TestClientCBTWithTLS(t *testing.T) {
	path, err := exec.LookPath("cbt")
	if err != nil {
		t.Skip("cbt is not installed")
	}
	dir := t.TempDir()
	_, err = spillway(t, "certs", "--dir", dir)
	testutil.Must(t, err)
	token, err := auth.ReadToken(filepath.Join(dir, "admin.token"))
	testutil.Must(t, err)
	node, err := startFederation(t, 0, "--certs", filepath.Join(dir, "node"), "--tokens", filepath.Join(dir, "node", "tokens")).Define()
	testutil.Must(t, err)
	testutil.Must(t, node.Start())
	environment := slices.DeleteFunc(clientEnvironment(t, node), func(variable string) bool {
		return strings.HasPrefix(variable, "BIGTABLE_EMULATOR_HOST=") || strings.HasPrefix(variable, "GOOGLE_APPLICATION_CREDENTIALS=")
	})
	cbt := func(token, want string, command ...string) error {
		cmd := exec.CommandContext(patience(t), path, append([]string{
			"-project", "p", "-instance", "i", "-data-endpoint", node.Listen, "-admin-endpoint", node.Listen,
			"-cert-file", filepath.Join(dir, "ca.crt"), "-access-token", token,
		}, command...)...)
		cmd.Env = environment
		if output, err := cmd.CombinedOutput(); !strings.Contains(string(output), want) {
			return fmt.Errorf("cbt %v should print %q, and ended with %w:\n%s", command, want, err, output)
		}
		return nil
	}
	testutil.Eventually(t, limit, func() error { return cbt("wrong", "does not know the token", "ls") })
	testutil.Eventually(t, limit, func() error { return cbt(token, "already exists", "createtable", "orders", "families=items") })
	testutil.Must(t, cbt(token, "items", "ls", "orders"))
}
