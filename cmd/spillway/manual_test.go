package main

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"

	"github.com/spillway-db/spillway/internal/testing/testutil"
)

const commandsPage = "../../docs/guide/commands.md"

var (
	commandTable = regexp.MustCompile(`(?m)^\| Command \|.*\n(?:\|.*\n)+`)
	// commandWords matches the lower-case words that a code span starts with, before any argument or flag.
	commandWords = regexp.MustCompile("`(?:spillway )?([a-z][a-z-]*(?: [a-z][a-z-]*)*)[^`]*`")
)

// commandRows returns the commands named in the first column of a page's tables of commands.
func commandRows(t *testing.T, page string) (names []string) {
	t.Helper()
	text, err := os.ReadFile(page)
	testutil.Must(t, err)
	for row := range strings.Lines(strings.Join(commandTable.FindAllString(string(text), -1), "")) {
		for _, match := range commandWords.FindAllStringSubmatch(strings.Split(row, "|")[1], -1) {
			names = append(names, match[1])
		}
	}
	return names
}

// leafCommands returns the commands under parent that have none under them, as they are typed.
func leafCommands(parent *cobra.Command) (names []string) {
	for _, cmd := range parent.Commands() {
		// The shells under "completion" are cobra's, and share one description.
		if cmd.HasSubCommands() && cmd.Name() != "completion" {
			names = append(names, leafCommands(cmd)...)
		} else {
			names = append(names, strings.TrimPrefix(cmd.CommandPath(), "spillway "))
		}
	}
	return names
}

func TestEveryCommandHasOnePlaceInTheManual(t *testing.T) {
	root := rootCommand()
	root.InitDefaultHelpCmd()
	root.InitDefaultCompletionCmd()
	commands := leafCommands(root)

	pages, err := filepath.Glob("../../docs/*/*.md")
	testutil.Must(t, err)
	places := map[string][]string{}
	for _, page := range pages {
		for _, name := range commandRows(t, page) {
			places[name] = append(places[name], page)
			if page == commandsPage && !slices.Contains(commands, name) {
				t.Errorf("%s has a row for %q, which is not a command", page, name)
			}
		}
	}
	for _, name := range commands {
		if !slices.Equal(places[name], []string{commandsPage}) {
			t.Errorf("%q should have one row in %s and none elsewhere, but has rows in %q", name, commandsPage, places[name])
		}
	}
}
