package main

import (
	"cmp"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/spillway-db/spillway/internal/access/auth"
	"github.com/spillway-db/spillway/internal/access/certs"
)

func tokenCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "token",
		Short: "Create, list and revoke the tokens in a tokens file",
		Long: `Create, list and revoke the tokens in a tokens file, which holds only their hashes.

A node follows its --tokens file without a restart. Copy a changed file to every node.`,
		Example: `  spillway token create dashboards --scope read > dashboards.token
  spillway token create ingest --scope write --tables events,clicks
  spillway token revoke ingest`,
		Args: exactArgs(),
		RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	path := cmd.PersistentFlags().String("tokens", filepath.Join("certs", certs.NodeDir, certs.TokensFile), "the tokens `FILE`; also SPILLWAY_TOKENS")
	allowEnvironment(cmd.PersistentFlags().Lookup("tokens"))
	cmd.AddCommand(createTokenCommand(path), listTokensCommand(path), revokeTokenCommand(path))
	return cmd
}

func revokeTokenCommand(path *string) *cobra.Command {
	return &cobra.Command{
		Use: "revoke NAME", Short: "Remove a token", Example: "  spillway token revoke ingest", Args: exactArgs("NAME"),
		RunE: func(cmd *cobra.Command, args []string) error {
			lastAdmin, err := auth.Revoke(*path, args[0])
			if err != nil {
				return err
			}
			out, note := newPrinter(cmd.OutOrStdout()), newPrinter(cmd.ErrOrStderr())
			out.printf("Revoked %s. It works on a node until that has the new %s.\n", args[0], *path)
			if lastAdmin {
				note.printf("Warning: that was the last admin token for all tables, so nobody can operate the federation now.\n"+
					"Make another with 'spillway token create NAME --scope admin --tokens %s'.\n", *path)
			}
			return cmp.Or(out.err, note.err)
		},
	}
}

func createTokenCommand(path *string) *cobra.Command {
	cmd := &cobra.Command{
		Use: "create NAME", Short: "Add a token and print it, this once",
		Example: "  spillway token create ingest --scope write --tables events,clicks > ingest.token", Args: exactArgs("NAME"),
	}
	scopes := cmd.Flags().String("scope", auth.Read.String(), "a `LIST` of read, write and admin")
	tables := cmd.Flags().StringArray("tables", nil, "limit the token to `TABLE,...`: whole names, or ids that match in every instance")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		scope, err := auth.ParseScope(*scopes)
		if err != nil {
			return err
		}
		grant := auth.Grant{Name: args[0], Scope: scope}
		// Split by hand, so that an empty list is an error and not a token for every table.
		for _, list := range *tables {
			grant.Tables = append(grant.Tables, strings.Split(list, ",")...)
		}
		token, err := auth.Create(*path, grant)
		if err != nil {
			return err
		}
		out := newPrinter(cmd.OutOrStdout())
		out.printf("%s\n", token)
		return out.err
	}
	return cmd
}

func listTokensCommand(path *string) *cobra.Command {
	return &cobra.Command{
		Use: "list", Short: "Show what each token allows", Example: "  spillway token list", Args: exactArgs(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			tokens, err := auth.Load(*path)
			if err != nil {
				return err
			}
			rows := [][]string{{"NAME", "SCOPE", "TABLES"}}
			for _, grant := range tokens.Get().Grants() {
				rows = append(rows, []string{grant.Name, grant.Scope.String(), cmp.Or(strings.Join(grant.Tables, ","), "(all)")})
			}
			out := newPrinter(cmd.OutOrStdout())
			out.table(rows)
			return out.err
		},
	}
}
