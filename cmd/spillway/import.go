package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/tools/importexport"
	"github.com/spillway-db/spillway/internal/tools/progress"
	"github.com/spillway-db/spillway/internal/tools/rowfile"
	"github.com/spillway-db/spillway/internal/tools/tablecmd"
)

// standardStream is the FILE that stands for standard input or output.
const standardStream = "-"

func importCommand() *cobra.Command {
	var (
		options   importexport.ImportOptions
		timestamp string
	)
	cmd := &cobra.Command{
		Use:   "import TABLE FILE",
		Short: "Write a CSV or JSON Lines file to a table",
		Long: `Write a CSV or JSON Lines file to a table. A FILE of - is standard input.

The file has one cell on each line, as "spillway export" writes it, or one row on each line,
under names such as family:qualifier. The CSV layout of "cbt import" works too.

Values are stored exactly as they are written. A file is checked whole before anything is
written, and it is always safe to run an import again.`,
		Example: `  spillway import --create --family info people people.csv
  spillway export people | spillway import --create people-copy -`,
		Args: exactArgs("TABLE", "FILE"),
	}
	flags, file := cmd.Flags(), &options.File
	flags.BoolVar(&options.Create, "create", false, "create the table and column families that are missing")
	flags.BoolVar(&options.DryRun, "dry-run", false, "check the file and write nothing")
	flags.StringVar(&timestamp, "timestamp", "", "the `TIME` of cells that have none: microseconds, RFC 3339, or value-encoded for value@microseconds (default now)")
	flags.StringVar((*string)(&file.Format), "format", "", "`csv|jsonl` (default by the file's name, or else its contents)")
	flags.StringVar(&file.Family, "family", "", "the `FAMILY` of columns whose names give none")
	flags.StringVar(&file.Key, "key", "", "the `COLUMN` that holds row keys (default the first in CSV, and row in JSON)")
	flags.StringVar(&file.Encoding, "encoding", "", "the `NAME` of the file's encoding, such as windows-1252, or binary (default UTF-8 or UTF-16)")
	flags.StringVar(&file.Delimiter, "delimiter", "", "the `CHARACTER` between fields, or tab (default detected)")
	flags.IntVar(&file.HeaderLine, "header-line", 0, "the `LINE` that the header is on (default detected)")
	flags.StringVar(&file.HeaderCase, "header-case", "", "`keep|lower` the letter case of column names")
	flags.StringVar(&file.Spaces, "spaces", "", "`keep|trim` the spaces around unquoted fields")
	flags.BoolVar(&file.Ragged, "ragged", false, "accept records that leave their last fields out")
	return withRemote(cmd, func(cmd *cobra.Command, r *remote, args []string) error {
		if file.ValueTimestamps = timestamp == "value-encoded"; !file.ValueTimestamps && timestamp != "" && timestamp != "now" {
			micros, err := rowfile.ParseTimestamp(timestamp)
			if err != nil {
				return fmt.Errorf("--timestamp: %w", err)
			}
			options.Timestamp = &micros
		}
		table, err := r.FindTable(cmd.Context(), args[0])
		if status.Code(err) == codes.NotFound {
			table, err = tablecmd.NewTableName(args[0]), nil
		}
		if err != nil {
			return err
		}
		if args[1] == standardStream {
			return runImport(r, table, cmd.InOrStdin(), options)
		}
		in, err := os.Open(args[1])
		if err != nil {
			return err
		}
		file.Format = cmp.Or(file.Format, rowfile.FormatOf(args[1]))
		return errors.Join(runImport(r, table, in, options), in.Close())
	})
}

func runImport(r *remote, table string, in io.Reader, options importexport.ImportOptions) error {
	size, regular := regularSize(in)
	if !regular {
		// Some terminals and devices let themselves be rewound, and yet do not repeat their contents.
		in = struct{ io.Reader }{in}
	}
	stderr, checking := r.cmd.ErrOrStderr(), regular || options.DryRun
	labels := map[bool]string{true: "Checking", false: "Importing"}
	bar := progress.Start(stderr, labels[checking], size, progress.Bytes)
	options.File.Note = func(text string) { newPrinter(bar).printf("%s\n", text) }
	options.Progress = func(stillChecking bool, bytes int64) {
		if stillChecking != checking {
			bar.Close()
			checking, bar = stillChecking, progress.Start(stderr, labels[stillChecking], size, progress.Bytes)
		}
		bar.Set(bytes, size)
	}
	total, err := importexport.Import(r.cmd.Context(), r.Conn, table, in, options)
	bar.Close()
	if failure, ok := errors.AsType[*importexport.ImportError](err); ok && r.cmd.Context().Err() != nil {
		newPrinter(stderr).printf("%s\n", failure.Outcome)
	}
	if err != nil {
		return err
	}
	return show(r, total, func(out *printer, total importexport.Imported) {
		verb := map[bool]string{true: "Would write", false: "Wrote"}[options.DryRun]
		out.printf("%s %s cells from %s records to %s.\n", verb, humanize.Comma(total.Cells), humanize.Comma(total.Records), table)
		if total.Unchanged > 0 {
			out.printf("Cells that the table already had: %s.\n", humanize.Comma(total.Unchanged))
		}
		if total.Empty > 0 {
			out.printf("Records with no values, which make no row: %s.\n", humanize.Comma(total.Empty))
		}
	})
}

func regularSize(in io.Reader) (size int64, regular bool) {
	if file, ok := in.(*os.File); ok {
		if info, err := file.Stat(); err == nil && info.Mode().IsRegular() {
			return info.Size(), true
		}
	}
	return 0, false
}
