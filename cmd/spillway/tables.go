package main

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/spillway-db/spillway/internal/tools/tablecmd"
)

func tableCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "table",
		Short: "Create, list, change and delete tables",
		Example: `  spillway table create users info
  spillway table list`,
		// Without these two, a mistyped subcommand would print the help and succeed.
		Args: exactArgs(),
		RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	cmd.AddCommand(
		createTableCommand(), listTablesCommand(), deleteTableCommand(), dropFamilyCommand(),
		withSchema(&cobra.Command{Use: "describe TABLE", Short: "Show a table's column families", Example: "  spillway table describe users", Args: exactArgs("TABLE")},
			func(ctx context.Context, tables tablecmd.Tables, name string, _ []string) (tablecmd.Table, error) {
				return tables.Describe(ctx, name)
			}),
		familyCommand("add-family", "Add a column family", tablecmd.Tables.AddFamily),
		familyCommand("set-gc", "Replace a column family's GC rule; with no flag, keep every cell", tablecmd.Tables.SetRetention),
	)
	return cmd
}

// withSchema is withRemote for a command that takes a table first, and prints its schema.
func withSchema(cmd *cobra.Command, run func(ctx context.Context, tables tablecmd.Tables, name string, args []string) (tablecmd.Table, error)) *cobra.Command {
	return withRemote(cmd, func(cmd *cobra.Command, r *remote, args []string) error {
		name, err := r.FindTable(cmd.Context(), args[0])
		if err != nil {
			return err
		}
		table, err := run(cmd.Context(), tablecmd.NewTables(r.Conn), name, args[1:])
		if err != nil {
			return err
		}
		return show(r, table, printSchema)
	})
}

func addRetentionFlags(cmd *cobra.Command) *tablecmd.Retention {
	var keep tablecmd.Retention
	cmd.Flags().Int32Var(&keep.Versions, "max-versions", 0, "let merges discard all but the newest `N` versions of a column")
	cmd.Flags().Var((*ageValue)(&keep.Age), "max-age", "let merges discard the cells that are older than this, such as 36h or 30d")
	return &keep
}

func createTableCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "create TABLE FAMILY...",
		Short: "Create a table",
		Long: `Create a table with some column families.

TABLE is projects/P/instances/I/tables/T, or a bare id, which goes in ` + tablecmd.DefaultNamespace + `.`,
		Example: `  spillway table create users info --max-versions 1
  spillway table create projects/shop/instances/main/tables/orders items totals --splits g,n,t`,
		Args: leastArgs("TABLE", "FAMILY"),
	}
	keep := addRetentionFlags(cmd)
	splits := cmd.Flags().StringSlice("splits", nil, "start partitions at these rows, as `KEY,...`")
	return withRemote(cmd, func(cmd *cobra.Command, r *remote, args []string) error {
		table, err := tablecmd.NewTables(r.Conn).Create(cmd.Context(), tablecmd.NewTableName(args[0]), args[1:], *keep, *splits)
		if err != nil {
			return err
		}
		return show(r, table, printSchema)
	})
}

func listTablesCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "list", Short: "List the tables of every project and instance", Example: "  spillway table list", Args: exactArgs()}
	return withRemote(cmd, func(cmd *cobra.Command, r *remote, _ []string) error {
		tables, err := tablecmd.NewTables(r.Conn).List(cmd.Context())
		if err != nil {
			return err
		}
		return show(r, tables, printTables)
	})
}

// confirmed adds --yes, and returns a check that refuses to destroy something without it.
func confirmed(cmd *cobra.Command) func(what string) error {
	yes := cmd.Flags().Bool("yes", false, "confirm; this cannot be undone")
	return func(what string) error {
		if !*yes {
			return fmt.Errorf("this would delete %s for good; add --yes to do so", what)
		}
		return nil
	}
}

func deleteTableCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "delete TABLE --yes", Short: "Delete a table and its rows", Example: "  spillway table delete users --yes", Args: exactArgs("TABLE")}
	confirm := confirmed(cmd)
	return withRemote(cmd, func(cmd *cobra.Command, r *remote, args []string) error {
		name, err := r.FindTable(cmd.Context(), args[0])
		if err := cmp.Or(err, confirm(name+" and all its rows")); err != nil {
			return err
		}
		if err := tablecmd.NewTables(r.Conn).Delete(cmd.Context(), name); err != nil {
			return err
		}
		return show(r, map[string]string{"deleted": name}, func(out *printer, _ map[string]string) { out.printf("Deleted %s.\n", name) })
	})
}

func familyCommand(verb, short string, change func(tablecmd.Tables, context.Context, string, string, tablecmd.Retention) (tablecmd.Table, error)) *cobra.Command {
	cmd := &cobra.Command{Use: verb + " TABLE FAMILY", Short: short, Example: "  spillway table " + verb + " users visits --max-versions 3", Args: exactArgs("TABLE", "FAMILY")}
	keep := addRetentionFlags(cmd)
	return withSchema(cmd, func(ctx context.Context, tables tablecmd.Tables, name string, args []string) (tablecmd.Table, error) {
		return change(tables, ctx, name, args[0], *keep)
	})
}

func dropFamilyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "drop-family TABLE FAMILY --yes", Short: "Delete a column family and its cells",
		Example: "  spillway table drop-family users visits --yes", Args: exactArgs("TABLE", "FAMILY"),
	}
	confirm := confirmed(cmd)
	return withSchema(cmd, func(ctx context.Context, tables tablecmd.Tables, name string, args []string) (tablecmd.Table, error) {
		if err := confirm(fmt.Sprintf("column family %q of %s and all its cells", args[0], name)); err != nil {
			return tablecmd.Table{}, err
		}
		return tables.DropFamily(ctx, name, args[0])
	})
}

func printSchema(out *printer, table tablecmd.Table) {
	out.printf("%s\n", table.Name)
	if table.Protected {
		out.printf("It is protected against deletion.\n")
	}
	rows := [][]string{{"FAMILY", "DISCARDS"}}
	for _, family := range table.Families {
		rows = append(rows, []string{family.Name, cmp.Or(family.GC, "nothing")})
	}
	out.table(rows)
}

func printTables(out *printer, tables []tablecmd.Table) {
	if len(tables) == 0 {
		out.printf("There are no tables. 'spillway table create' makes one.\n")
		return
	}
	rows := [][]string{{"TABLE", "FAMILIES"}}
	for _, table := range tables {
		var families []string
		for _, family := range table.Families {
			families = append(families, family.Name)
		}
		rows = append(rows, []string{table.Name, strings.Join(families, ", ")})
	}
	out.table(rows)
}
