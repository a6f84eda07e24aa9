package main

import (
	"fmt"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"
	"github.com/spf13/cobra"

	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/base/keytext"
	"github.com/spillway-db/spillway/internal/tools/progress"
)

func explainCommand() *cobra.Command {
	return withRemote(&cobra.Command{
		Use:   "explain TABLE [KEY]",
		Short: "Say why a partition is or is not being merged, split, joined or moved",
		Long: `Show the layers of the partition that holds KEY, or of every partition, and why its owner's
planner is or is not merging, splitting, joining or moving it.` + keysHelp,
		Example: `  spillway explain events
  spillway explain events user#1234`,
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) < 2 {
				return exactArgs("TABLE")(cmd, args)
			}
			return exactArgs("TABLE", "KEY")(cmd, args)
		},
	}, func(cmd *cobra.Command, r *remote, args []string) error {
		var row []byte
		if len(args) == 2 {
			key, err := keytext.Parse(args[1])
			if err != nil {
				return err
			}
			row = []byte(key)
		}
		var all []admin.Explanation
		out := newPrinter(cmd.OutOrStdout())
		err := r.Explain(cmd.Context(), args[0], row, func(explained admin.Explanation) error {
			if all = append(all, explained); !r.json {
				printExplanation(out, explained, len(all) == 1)
			}
			return out.err
		})
		if err != nil || !r.json {
			return err
		}
		return printJSON(cmd.OutOrStdout(), all)
	})
}

func printExplanation(out *printer, explained admin.Explanation, first bool) {
	if !first {
		out.printf("\n")
	}
	out.printf("%v on %s: %s stored, %s reads and %s writes a second\n",
		explained.Span, explained.Node, progress.Size(explained.Bytes), rate(explained.Reads), rate(explained.Writes))
	var rows [][]string
	for i, layer := range explained.Layers {
		rows = append(rows, []string{fmt.Sprintf("  layer %d", i+1), fmt.Sprintf("%s in %s; rows: %s, tombstones: %s", progress.Size(layer.Bytes),
			english.Plural(len(layer.Segments), "segment", ""), humanize.Comma(layer.Rows), humanize.Comma(layer.Tombstones))})
	}
	for _, verdict := range explained.Verdicts {
		answer := "no: "
		if verdict.Due {
			answer = "yes: "
		}
		rows = append(rows, []string{"  " + admin.ActionText(verdict.Action) + "?", answer + verdict.Reason})
	}
	out.table(rows)
}
