package main

import (
	"context"
	"errors"
	"path"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/tools/tablecmd"
)

// completionLimit keeps a node that does not answer from hanging the shell.
const completionLimit = 5 * time.Second

// completeArguments offers what a command's usage line has next: a TABLE, a NODE or a FILE.
func completeArguments(dial func(context.Context) (*admin.Client, error)) cobra.CompletionFunc {
	return func(cmd *cobra.Command, args []string, _ string) ([]cobra.Completion, cobra.ShellCompDirective) {
		var wanted string
		if places := strings.Fields(cmd.Use)[1:]; len(args) < len(places) {
			wanted = strings.Trim(places[len(args)], "[]")
		}
		if wanted == "FILE" {
			return nil, cobra.ShellCompDirectiveDefault
		}
		list := map[string]func(context.Context, *admin.Client) ([]string, error){"TABLE": tableNames, "NODE": nodeNames}[wanted]
		if list == nil || applyEnvironment(cmd.Flags()) != nil {
			return nil, cobra.ShellCompDirectiveNoFileComp
		}
		ctx, cancel := context.WithTimeout(cmd.Context(), completionLimit)
		defer cancel()
		client, err := dial(ctx)
		var names []string
		if err == nil {
			names, err = list(ctx, client)
			err = errors.Join(err, client.Close())
		}
		if err != nil {
			// The command itself will say what is wrong.
			cobra.CompDebugln(err.Error(), false)
		}
		return names, cobra.ShellCompDirectiveNoFileComp
	}
}

// tableNames returns bare ids, and whole names where an id is ambiguous.
func tableNames(ctx context.Context, client *admin.Client) ([]string, error) {
	tables, err := tablecmd.NewTables(client.Conn).List(ctx)
	sharing := make(map[string]int)
	for _, table := range tables {
		sharing[path.Base(table.Name)]++
	}
	names := make([]string, len(tables))
	for i, table := range tables {
		if names[i] = path.Base(table.Name); sharing[names[i]] > 1 {
			names[i] = table.Name
		}
	}
	return names, err
}

func nodeNames(ctx context.Context, client *admin.Client) ([]string, error) {
	status, err := client.Status(ctx)
	names := make([]string, len(status.Nodes))
	for i, node := range status.Nodes {
		names[i] = node.Name
	}
	return names, err
}
