package main

import (
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"go.yaml.in/yaml/v3"

	"github.com/spillway-db/spillway/internal/testing/nodetest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
)

// understand parses a command line without running it, and returns the command that it names.
func understand(t *testing.T, line string) *cobra.Command {
	t.Helper()
	var words []string
	for _, word := range regexp.MustCompile(`(?:'[^']*'|"[^"]*"|\S)+`).FindAllString(line, -1) {
		if strings.ContainsAny(word[:1], "|><#&") {
			break
		}
		words = append(words, strings.Trim(word, `'"`))
	}
	cmd, rest, err := rootCommand().Find(words)
	if err == nil {
		err = cmd.ParseFlags(rest)
	}
	if err == nil {
		err = cmd.ValidateArgs(cmd.Flags().Args())
	}
	if err != nil {
		t.Errorf("spillway %s: %v", line, err)
	}
	return cmd
}

func TestEveryCommandHasAnExampleThatParses(t *testing.T) {
	var check func(*cobra.Command)
	check = func(cmd *cobra.Command) {
		shown := false
		for _, line := range regexp.MustCompile(`(?m)(?:^|[|&]) *spillway ([^|&\n]*)`).FindAllStringSubmatch(strings.ReplaceAll(cmd.Example, "\\\n", ""), -1) {
			shown = strings.HasPrefix(understand(t, line[1]).CommandPath(), cmd.CommandPath()) || shown
		}
		if !shown || cmd.Short == "" {
			t.Errorf("the help of %s lacks an example or a summary", cmd.CommandPath())
		}
		for _, sub := range cmd.Commands() {
			check(sub)
		}
	}
	check(rootCommand())
}

func TestDeploymentFilesUseRealSettings(t *testing.T) {
	var compose struct {
		Services map[string]struct{ Command string }
	}
	text, err := os.ReadFile("../../deploy/compose.yaml")
	testutil.Must(t, err)
	testutil.Must(t, yaml.Unmarshal(text, &compose))
	if len(compose.Services) != 3 {
		t.Errorf("the Compose file has the services %v", compose.Services)
	}
	for _, service := range compose.Services {
		understand(t, service.Command)
	}
	for _, file := range []string{"Dockerfile", "deploy/spillway.service", "deploy/spillway.env"} {
		text, err := os.ReadFile(filepath.Join("../..", file))
		testutil.Must(t, err)
		for _, variable := range regexp.MustCompile(`SPILLWAY_(\w+)`).FindAllStringSubmatch(string(text), -1) {
			if serveCommand().Flag(strings.ToLower(strings.ReplaceAll(variable[1], "_", "-"))) == nil {
				t.Errorf("%s sets %s, which stands for no flag", file, variable[0])
			}
		}
	}
}

func TestShellsCompleteCommandsTablesAndNodes(t *testing.T) {
	for _, name := range []string{"bash", "zsh", "fish", "powershell"} {
		invoke(t, "completion", name).expect(0, "__complete")
	}
	invoke(t, "__complete", "par").expect(0, "partitions\t")
	t.Setenv("SPILLWAY_ADDR", nodetest.Start(t, 1).Nodes[0].ListenAddress())
	for _, table := range []string{"events", "twin", nodetest.TableName("twin")} {
		invoke(t, "table", "create", table, "f").expect(0)
	}
	invoke(t, "__complete", "explain", "").expect(0, "events\n", nodetest.TableName("twin")+"\n")
	invoke(t, "__complete", "move", "events", "key", "").expect(0, "n0\n")
}

func TestMistakenAddressesAndDirectoriesSayWhatToDo(t *testing.T) {
	f := nodetest.Start(t, 1)
	running, config := f.Nodes[0], f.Configs[0]
	serve := func(flags ...string) *invocation {
		return invoke(t, append([]string{"serve", "--data", t.TempDir(), "--listen=127.0.0.1:0", "--peer=127.0.0.1:0", "--http=127.0.0.1:0"}, flags...)...)
	}
	for _, flag := range []string{"--listen", "--peer", "--http"} {
		serve(flag, running.HTTPAddress()).expect(exitFailure, "is in use", "choose another "+flag)
	}
	serve("--data", config.Data).expect(exitFailure, "give this one its own --data")
	serve("--data", filepath.Dir(config.Data)).expect(exitFailure, "give --data "+config.Data)
	serve("--data", config.Segments).expect(exitFailure, "is a segment store", "--segments")
	serve("--data", filepath.Join(config.Data, "IDENTITY")).expect(exitFailure, "give --data a directory")

	invoke(t, "status", "--addr", running.HTTPAddress()).expect(exitFailure, "--addr takes a node's --listen address")
	// The near end of a connection has a port that is taken, and on which nothing listens.
	conn, err := net.Dial("tcp", running.HTTPAddress())
	testutil.Must(t, err)
	invoke(t, "status", "--addr", conn.LocalAddr().String()).expect(exitFailure, "no node answers", "spillway serve")
	testutil.Must(t, conn.Close())
}
