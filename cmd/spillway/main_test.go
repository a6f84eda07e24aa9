package main

import (
	"os"
	"strings"
	"testing"

	"github.com/spf13/pflag"

	"github.com/spillway-db/spillway/internal/testing/nodetest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
)

// invocation is a command line that has run.
type invocation struct {
	t              *testing.T
	args           []string
	status         int
	stdout, stderr strings.Builder
}

func invoke(t *testing.T, args ...string) *invocation {
	i := &invocation{t: t, args: args}
	i.status = run(t.Context(), args, strings.NewReader(""), &i.stdout, &i.stderr)
	return i
}

// expect requires an exit status, and that each of phrases was printed on either stream.
func (i *invocation) expect(status int, phrases ...string) *invocation {
	i.t.Helper()
	printed := i.stdout.String() + i.stderr.String()
	if i.status != status {
		i.t.Fatalf("%q exited with %d, want %d:\n%s", i.args, i.status, status, printed)
	}
	for _, phrase := range phrases {
		if !strings.Contains(printed, phrase) {
			i.t.Errorf("%q did not print %q:\n%s", i.args, phrase, printed)
		}
	}
	return i
}

func TestBadCommandLinesSayWhatIsWrong(t *testing.T) {
	invoke(t, "stats").expect(exitUsage, "Did you mean this?", "status")
	invoke(t, "move", "t").expect(exitUsage, "missing KEY and NODE", "Usage: spillway move TABLE KEY NODE")
	invoke(t, "version", "now").expect(exitUsage, `unexpected argument "now"`)
	invoke(t, "status", "--addr", "nowhere").expect(exitFailure, "is not HOST:PORT")
}

func TestFlagWinsOverItsVariable(t *testing.T) {
	// An empty --data makes the node refuse to start, whatever else it accepts.
	t.Setenv("SPILLWAY_JOURNAL_SIZE", "lots")
	invoke(t, "serve", "--data=").expect(exitUsage, "SPILLWAY_JOURNAL_SIZE", "such as 512KiB")
	invoke(t, "serve", "--data=", "--journal-size=1KiB").expect(exitFailure, "--journal-size must be from 1MiB")
}

func TestSizes(t *testing.T) {
	for text, want := range map[string]string{"64MiB": "64MiB", "1.5 gib": "1536MiB", "2kB": "2000", "4096": "4KiB", "0": "0"} {
		var size sizeValue
		if err := size.Set(text); err != nil || size.String() != want {
			t.Errorf("%q is %v (%v), want %s", text, &size, err, want)
		}
	}
	for _, text := range []string{"", "MiB", "-1", "1,5GiB", "9EiB", "12 parsecs"} {
		var size sizeValue
		if size.Set(text) == nil {
			t.Errorf("%q was taken as %v", text, &size)
		}
	}
}

func TestAnAgeIsPrintedAsItWasGiven(t *testing.T) {
	t.Setenv("SPILLWAY_ADDR", nodetest.Start(t, 1).Nodes[0].ListenAddress())
	invoke(t, "table", "create", "t", "f", "--max-age", "720h", "--max-versions", "2").expect(0, "(versions() > 2 || age() > 30d)\n")
	for _, age := range []string{"400d", "36h", "5m", "90s", "500ms", "1.5ms"} {
		invoke(t, "table", "set-gc", "t", "f", "--max-age", age).expect(0, "age() > "+age+"\n")
	}
	for _, age := range []string{"30", "d", "-1d", "1.5d", "200000d"} {
		invoke(t, "table", "set-gc", "t", "f", "--max-age", age).expect(exitUsage, "such as 90s")
	}
}

func TestEveryFlagOfServeIsDocumented(t *testing.T) {
	page, err := os.ReadFile("../../docs/guide/configuration.md")
	testutil.Must(t, err)
	serveCommand().Flags().VisitAll(func(flag *pflag.Flag) {
		if !strings.Contains(string(page), "\n| `--"+flag.Name) {
			t.Errorf("docs/guide/configuration.md has no row for --%s", flag.Name)
		}
	})
}
