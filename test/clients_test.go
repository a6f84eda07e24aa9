//go:build clients

package test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/internal/tools/launch"
)

// clientEnvironment points Google's clients at node, and keeps them from finding the user's
// credentials. Whatever they would send to Google goes to a local server, and fails the test.
func clientEnvironment(t *testing.T, node *launch.Node) []string {
	trap := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		t.Errorf("a client tried to %s %s%s", request.Method, request.Host, request.URL.Path)
		w.WriteHeader(http.StatusForbidden)
	}))
	t.Cleanup(trap.Close)
	home := t.TempDir()
	credentials := filepath.Join(home, "credentials.json")
	unused := fmt.Sprintf(`{"type":"authorized_user","client_id":"none","client_secret":"none","refresh_token":"none","token_uri":%q}`, trap.URL)
	testutil.Must(t, os.WriteFile(credentials, []byte(unused), 0o600))
	return []string{
		"BIGTABLE_EMULATOR_HOST=" + node.Listen, "HOME=" + home, "GOOGLE_APPLICATION_CREDENTIALS=" + credentials,
		"GCE_METADATA_HOST=" + trap.Listener.Addr().String(), "METADATA_SERVER_DETECTION=none",
		"https_proxy=" + trap.URL, "http_proxy=" + trap.URL, "no_proxy=127.0.0.1",
	}
}

func TestClientNode(t *testing.T) {
	f := startFederation(t, 3)
	cmd := exec.CommandContext(patience(t), "node", "--test", "--test-reporter=spec", "node.test.js")
	cmd.Dir, cmd.Env, cmd.Stdout, cmd.Stderr = "clients", clientEnvironment(t, f.Nodes[1]), t.Output(), t.Output()
	testutil.Must(t, cmd.Run())
	f.run(f.Nodes[0], "check")
}

func TestClientCBT(t *testing.T) {
	path, err := exec.LookPath("cbt")
	if err != nil {
		t.Skip("cbt is not installed")
	}
	f := startFederation(t, 3)
	environment := clientEnvironment(t, f.Nodes[2])
	cbt := func(command, want string) string {
		t.Helper()
		cmd := exec.CommandContext(patience(t), path, append([]string{"-project", "p", "-instance", "i"}, strings.Fields(command)...)...)
		cmd.Env = environment
		output, err := cmd.CombinedOutput()
		if err != nil || !regexp.MustCompile("(?s)"+want).Match(output) {
			t.Fatalf("cbt %s: %v, and its output should match %s:\n%s", command, err, want, output)
		}
		return string(output)
	}
	cbt("createtable t families=f:maxversions=2,n:never:intsum splits=g,p", "")
	cbt("createfamily t g", "")
	cbt("setgcpolicy t g maxage=30d or maxversions=1", "")
	cbt("ls t", `f\s+versions\(\) > 2.*g\s+\(age\(\) > 30d \|\| versions\(\) > 1\).*n\s+<never>.*sum`)
	cbt("set t apple f:colour=red@1000 f:taste=sweet", "")
	cbt("set t pear f:colour=green", "")
	cbt("addtocell t pear n:stock=5@1000", "")
	cbt("addtocell t pear n:stock=2@1000", "")
	cbt("lookup t pear", `f:colour.*"green".*n:stock.*\\x00\\a"`)
	cbt("read t reversed=true columns=f:colour", `pear.*"green".*apple.*"red"`)
	cbt("deletecolumn t apple f taste", "")
	cbt("deleterow t pear", "")
	cbt("count t", `(?m)^1$`)
	cbt("waitforreplication t", "")
	cbt("createappprofile i app reports route-any", "")
	cbt("listappprofile i", `app.*reports.*default.*eventual`)
	cbt("lookup t apple app-profile=app", `"red"`)
	cbt("listinstances", `(?m)^i\s`)
	cbt("listclusters", `spillway\s+local\s+READY`)
	cbt("deleteallrows t", "")

	// Both importers make the same table of the same file.
	file := filepath.Join(t.TempDir(), "fruit.csv")
	testutil.Must(t, os.WriteFile(file, []byte(",f,,h\n,Colour,taste,origin\nfig,purple@1000,,\"Izmir, TR@2000\"\nquince,,sour@3000,\n"), 0o600))
	cbt("createfamily t h", "")
	cbt("import t "+file+" timestamp=value-encoded", "")
	f.run(f.Nodes[0], "import", "--create", "--timestamp=value-encoded", "ours", file)
	if theirs, ours := f.run(f.Nodes[0], "export", "t"), f.run(f.Nodes[1], "export", "ours"); theirs != ours || strings.Count(ours, "\n") != 4 {
		t.Errorf("cbt imported\n%sand spillway\n%s", theirs, ours)
	}
	cbt("deletetable t", "")
}
