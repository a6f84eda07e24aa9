package main

import (
	"bufio"
	"cmp"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"google.golang.org/grpc"

	"github.com/spillway-db/spillway/client"
	"github.com/spillway-db/spillway/internal/base/keytext"
	"github.com/spillway-db/spillway/internal/tools/rowfile"
	"github.com/spillway-db/spillway/internal/tools/tablecmd"
)

const (
	escapesHelp = `In keys, qualifiers and values, \\ is a backslash and \xNN is any byte.`
	outputHelp  = `Each cell is a line of row key, column, time and value, separated by tabs. With --json it is a line
of JSON, as export writes.

` + escapesHelp
)

// withTable is withRemote for a command whose first argument is a table, which it opens.
func withTable(cmd *cobra.Command, run func(r *remote, table *client.Table, args []string) error) *cobra.Command {
	return withRemote(cmd, func(cmd *cobra.Command, r *remote, args []string) error {
		routing, err := client.New(r.Address, client.Options{
			TLS: r.Credentials.TLS, Token: r.Credentials.Token, DialOptions: []grpc.DialOption{grpc.WithNoProxy()},
		})
		if err != nil {
			return err
		}
		table, err := routing.Open(cmd.Context(), args[0])
		if err == nil {
			err = run(r, table, args[1:])
		}
		return cmp.Or(err, routing.Close())
	})
}

// leastArgs requires one argument for each name, and allows more.
func leastArgs(names ...string) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		return exactArgs(names...)(cmd, args[:min(len(args), len(names))])
	}
}

func putCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "put TABLE ROW FAMILY:QUALIFIER=VALUE...",
		Short:   "Write cells to a row",
		Long:    "Write cells to a row, all or none, and return once they are durable.\n\n" + escapesHelp,
		Example: `  spillway put users ada info:name='Ada Lovelace' info:born=1815`,
		Args:    leastArgs("TABLE", "ROW", "FAMILY:QUALIFIER=VALUE"),
	}
	timestamp := cmd.Flags().String("timestamp", "", "the cells' `TIME`, in RFC 3339 or microseconds since 1970 (default the server's)")
	return withTable(cmd, func(r *remote, table *client.Table, args []string) error {
		mutation, err := tablecmd.Put(args[0], args[1:], *timestamp)
		if err != nil {
			return err
		}
		return applyMutation(r, table, mutation)
	})
}

func deleteCommand() *cobra.Command {
	return withTable(&cobra.Command{
		Use:   "delete TABLE ROW [FAMILY[:QUALIFIER]...]",
		Short: "Delete a row, or some of its columns",
		Long:  "Delete a row, or every version of the columns and families named.\n\n" + escapesHelp,
		Example: `  spillway delete users ada info:born
  spillway delete users ada`,
		Args: leastArgs("TABLE", "ROW"),
	}, func(r *remote, table *client.Table, args []string) error {
		mutation, err := tablecmd.Delete(args[0], args[1:])
		if err != nil {
			return err
		}
		return applyMutation(r, table, mutation)
	})
}

func applyMutation(r *remote, table *client.Table, mutation *client.Mutation) error {
	if err := table.Apply(r.cmd.Context(), mutation); err != nil {
		return err
	}
	return show(r, map[string]string{"table": table.Name()}, func(*printer, map[string]string) {})
}

func getCommand() *cobra.Command {
	var read tablecmd.Read
	cmd := &cobra.Command{
		Use:     "get TABLE ROW [FAMILY[:QUALIFIER]...]",
		Short:   "Print a row",
		Long:    "Print a row, or the columns and families named. It fails if there is no such cell.\n\n" + outputHelp,
		Example: `  spillway get users ada info:name --versions 1`,
		Args:    leastArgs("TABLE", "ROW"),
	}
	addReadFlags(cmd, &read)
	return withTable(cmd, func(r *remote, table *client.Table, args []string) error {
		read.Rows, read.Columns = args[:1], args[1:]
		cells, err := printCells(r, table, read)
		switch {
		case err != nil || cells > 0:
			return err
		case len(read.Columns) > 0:
			return fmt.Errorf("row %q has no cell in %q", args[0], strings.Join(read.Columns, ","))
		default:
			return fmt.Errorf("row %q does not exist", args[0])
		}
	})
}

func scanCommand() *cobra.Command {
	var read tablecmd.Read
	cmd := &cobra.Command{
		Use:   "scan TABLE",
		Short: "Print rows in key order",
		Long:  "Print rows in key order.\n\n" + outputHelp,
		Example: `  spillway scan users --prefix a --limit 10
  spillway scan users --consistency eventual --json`,
		Args: exactArgs("TABLE"),
	}
	addScanFlags(cmd, &read)
	return withTable(cmd, func(r *remote, table *client.Table, _ []string) error {
		_, err := printCells(r, table, read)
		return err
	})
}

func grepCommand() *cobra.Command {
	read := tablecmd.Read{Search: &tablecmd.Search{}}
	cmd := &cobra.Command{
		Use:   "grep TABLE TEXT",
		Short: "Print the cells that contain some text",
		Long:  "Print the cells that have TEXT in their row key, qualifier or value. The servers do the searching.\n\n" + outputHelp,
		Example: `  spillway grep users -i lovelace
  spillway grep users -E '^18[0-9]{2}$' --columns info:born --consistency eventual`,
		Args: exactArgs("TABLE", "TEXT"),
	}
	cmd.Flags().BoolVarP(&read.Search.Regexp, "regexp", "E", false, "read TEXT as an RE2 expression over bytes")
	cmd.Flags().BoolVarP(&read.Search.IgnoreCase, "ignore-case", "i", false, "ignore letter case; with -E, dependable only for ASCII")
	addScanFlags(cmd, &read)
	return withTable(cmd, func(r *remote, table *client.Table, args []string) error {
		read.Search.Text = args[0]
		_, err := printCells(r, table, read)
		return err
	})
}

func addReadFlags(cmd *cobra.Command, read *tablecmd.Read) {
	flags := cmd.Flags()
	flags.Int32Var(&read.Versions, "versions", 0, "read the newest `N` versions of each column (default all)")
	flags.StringVar(&read.Consistency, "consistency", "immediate", "the `LEVEL`: immediate reads from the owners, and eventual from scan servers")
	flags.StringVar(&read.Group, "group", "", "use the scan servers that have this --scan-group `NAME`")
}

func addScanFlags(cmd *cobra.Command, read *tablecmd.Read) {
	flags := cmd.Flags()
	flags.StringVar(&read.Start, "start", "", "the lowest row `KEY` to read")
	flags.StringVar(&read.End, "end", "", "read only rows below this `KEY`")
	flags.StringVar(&read.Prefix, "prefix", "", "read only rows whose keys start with `TEXT`")
	flags.BoolVar(&read.Reversed, "reversed", false, "go from the last row to the first")
	flags.Int64Var(&read.Limit, "limit", 0, "stop after `N` rows")
	flags.StringSliceVar(&read.Columns, "columns", nil, "read only these, as `FAMILY[:QUALIFIER],...`")
	cmd.MarkFlagsMutuallyExclusive("prefix", "start")
	cmd.MarkFlagsMutuallyExclusive("prefix", "end")
	addReadFlags(cmd, read)
}

// printCells prints what read finds, and tells on standard error how fresh an eventual read was.
func printCells(r *remote, table *client.Table, read tablecmd.Read) (cells int64, err error) {
	ctx, format := r.cmd.Context(), rowfile.Encoder{Append: appendCellLine}
	if r.json {
		format, err = rowfile.NewEncoder(rowfile.JSONL)
	}
	if err := cmp.Or(err, tablecmd.NewTables(r.Conn).CheckColumns(ctx, table.Name(), read.Columns)); err != nil {
		return 0, err
	}
	out := bufio.NewWriter(r.cmd.OutOrStdout())
	progress, err := read.Run(ctx, table, func(row []rowfile.Cell) error {
		for _, c := range row {
			cells++
			if _, err := out.Write(format.Append(out.AvailableBuffer(), c)); err != nil {
				return err
			}
		}
		// The next row may be long in coming.
		return out.Flush()
	})
	note := newPrinter(r.cmd.ErrOrStderr())
	if fresh := progress.FreshAsOf; err == nil && !fresh.IsZero() {
		note.printf("Saw every write made before %s, %v ago.\n", fresh.UTC().Format(time.RFC3339), max(time.Since(fresh), 0).Round(time.Second))
	}
	return cells, cmp.Or(err, note.err)
}

func appendCellLine(line []byte, c rowfile.Cell) []byte {
	line = fmt.Appendf(line, "%s\t%s:%s\t", keytext.Format(c.Row), c.Family, keytext.Format(c.Qualifier))
	line = time.UnixMicro(c.Timestamp).UTC().AppendFormat(line, "2006-01-02T15:04:05.000000Z")
	return append(append(append(line, '\t'), keytext.Format(c.Value)...), '\n')
}
