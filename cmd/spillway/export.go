package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/spillway-db/spillway/internal/base/keytext"
	"github.com/spillway-db/spillway/internal/tools/importexport"
	"github.com/spillway-db/spillway/internal/tools/progress"
	"github.com/spillway-db/spillway/internal/tools/rowfile"
)

func exportCommand() *cobra.Command {
	var options importexport.ExportOptions
	cmd := &cobra.Command{
		Use:   "export TABLE [FILE]",
		Short: "Write a table's cells as CSV or JSON Lines",
		Long: `Write a table's cells as CSV or JSON Lines, one on each line, to FILE or standard output.

"spillway import" reads the result back byte for byte, with every version. FILE appears only
once it is complete. In keys, write a backslash as \\ and any byte as \xNN.`,
		Example: `  spillway export people people.csv
  spillway export --format jsonl --prefix user# --versions 1 people | gzip > users.jsonl.gz`,
		Args: func(cmd *cobra.Command, args []string) error {
			return exactArgs([]string{"TABLE", "FILE"}[:min(max(len(args), 1), 2)]...)(cmd, args)
		},
	}
	flags := cmd.Flags()
	flags.StringVar((*string)(&options.Format), "format", "", "`csv|jsonl` (default by the file's name, or else csv)")
	flags.TextVar((*keytext.Key)(&options.Start), "start", keytext.Key(""), "the first row `KEY`")
	flags.TextVar((*keytext.Key)(&options.End), "end", keytext.Key(""), "the row `KEY` to stop before")
	flags.TextVar((*keytext.Key)(&options.Prefix), "prefix", keytext.Key(""), "only rows whose keys start with `KEY`")
	flags.Int32Var(&options.Versions, "versions", 0, "only the newest `N` cells of each column (default all)")
	flags.StringVar(&options.AppProfile, "app-profile", "", "the app `PROFILE` to read with; eventual uses scan servers")
	return withRemote(cmd, func(cmd *cobra.Command, r *remote, args []string) error {
		table, err := r.FindTable(cmd.Context(), args[0])
		if err != nil {
			return err
		}
		if len(args) == 1 || args[1] == standardStream {
			options.Format = cmp.Or(options.Format, rowfile.CSV)
			return exportToStdout(r, table, options)
		}
		options.Format = cmp.Or(options.Format, rowfile.FormatOf(args[1]), rowfile.CSV)
		var total importexport.Exported
		err = importexport.WriteFile(args[1], func(out io.Writer) (err error) {
			total, err = exportWithBar(r, table, out, options)
			return err
		})
		if err != nil {
			return err
		}
		return show(r, total, func(out *printer, total importexport.Exported) {
			out.printf("Wrote %s cells of %s rows to %s.\n", humanize.Comma(total.Cells), humanize.Comma(total.Rows), args[1])
		})
	})
}

func exportToStdout(r *remote, table string, options importexport.ExportOptions) (err error) {
	if r.json {
		return errors.New("--json prints a summary, so it needs a FILE; for cells as JSON, use --format jsonl")
	}
	var total importexport.Exported
	if out := r.cmd.OutOrStdout(); progress.Width(out) > 0 {
		// A bar would be drawn among the lines.
		total, err = importexport.Export(r.cmd.Context(), r.Conn, table, out, options)
	} else {
		total, err = exportWithBar(r, table, out, options)
	}
	if err != nil && total.Rows > 0 {
		return fmt.Errorf("the export stopped after %s rows: %w", humanize.Comma(total.Rows), err)
	}
	return err
}

func exportWithBar(r *remote, table string, out io.Writer, options importexport.ExportOptions) (importexport.Exported, error) {
	bar := progress.Start(r.cmd.ErrOrStderr(), "Exporting", 0, "rows")
	defer bar.Close()
	options.Progress = func(total importexport.Exported) { bar.Set(total.Rows, 0) }
	return importexport.Export(r.cmd.Context(), r.Conn, table, out, options)
}
