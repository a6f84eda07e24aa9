package main

import (
	"cmp"
	"context"

	"github.com/spf13/cobra"

	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/node"
)

// remote is a command's connection to a running federation.
type remote struct {
	*admin.Client
	// json says that the user asked for --json.
	json bool
	cmd  *cobra.Command
}

// withRemote gives cmd the flags --addr and --json and those for access, and makes it run with a connection.
func withRemote(cmd *cobra.Command, run func(cmd *cobra.Command, r *remote, args []string) error) *cobra.Command {
	address := cmd.Flags().String("addr", node.DefaultConfig().Listen, "the `HOST:PORT` that any node listens on; also SPILLWAY_ADDR")
	asJSON := cmd.Flags().Bool("json", false, "print JSON")
	allowEnvironment(cmd.Flags().Lookup("addr"))
	access := addAccessFlags(cmd.Flags())
	dial := func(ctx context.Context) (*admin.Client, error) {
		credentials, err := access.credentials()
		if err != nil {
			return nil, err
		}
		return credentials.Dial(ctx, *address)
	}
	if cmd.ValidArgs == nil {
		cmd.ValidArgsFunction = completeArguments(dial)
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		client, err := dial(cmd.Context())
		if err != nil {
			return err
		}
		err = run(cmd, &remote{Client: client, json: *asJSON, cmd: cmd}, args)
		return cmp.Or(access.explain(explainOlderNode(cmd, *address, err)), client.Close())
	}
	return cmd
}

// show prints a command's result: as JSON if the user asked for that, and otherwise through forPeople.
func show[T any](r *remote, result T, forPeople func(*printer, T)) error {
	if r.json {
		return printJSON(r.cmd.OutOrStdout(), result)
	}
	out := newPrinter(r.cmd.OutOrStdout())
	forPeople(out, result)
	return out.err
}
