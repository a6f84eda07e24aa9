package main

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/dustin/go-humanize/english"
	"github.com/spf13/cobra"

	"github.com/spillway-db/spillway/internal/node"
	"github.com/spillway-db/spillway/internal/storage/objectstore"
	"github.com/spillway-db/spillway/internal/storage/recovery"
	"github.com/spillway-db/spillway/internal/tools/progress"
)

// instantLayout rounds down, so what is complete up to a time is complete up to the one printed.
const instantLayout = "2006-01-02 15:04:05.000 MST"

// recoverer is the flags of the recover command.
type recoverer struct {
	recovery.Options
	segments, data    string
	yes, dryRun, json bool
}

func recoverCommand() *cobra.Command {
	r := &recoverer{}
	cmd := &cobra.Command{
		Use:   "recover --segments LOCATION --data DIR --yes",
		Short: "Rebuild a federation from its segment store alone",
		Long: `Rebuild a federation from its segment store alone, after its nodes' data directories are lost.

It verifies the segments, says up to what time each table is complete, and gives the store to a
new federation whose first node is --data. The old nodes can then never use the store again, and
writes that only their journals held are given up. If it is interrupted, run it again.`,
		Example: `  spillway recover --segments /mnt/shared/spillway --dry-run
  spillway recover --segments /mnt/shared/spillway --data ./node1 --yes
  spillway serve --data ./node1`,
		Args: exactArgs(),
		RunE: func(cmd *cobra.Command, _ []string) error { return r.run(cmd) },
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.StringVar(&r.segments, "segments", "", "the segment store: a `DIR` or s3://BUCKET/PREFIX")
	flags.StringVar(&r.data, "data", node.DefaultConfig().Data, "a new `DIR` for the first node")
	flags.BoolVar(&r.yes, "yes", false, "confirm that the old federation's nodes are stopped for good")
	flags.BoolVar(&r.dryRun, "dry-run", false, "only report; safe while the federation runs")
	flags.BoolVar(&r.Quick, "quick", false, "check that the segments exist, without reading them")
	flags.BoolVar(&r.AllowDamage, "allow-damage", false, "go on without missing or damaged segments; reads that need them will fail")
	flags.BoolVar(&r.json, "json", false, "print JSON")
	allowEnvironment(flags.Lookup("segments"))
	allowEnvironment(flags.Lookup("data"))
	cmd.MarkFlagsOneRequired("segments")
	return cmd
}

func (r *recoverer) run(cmd *cobra.Command) error {
	if !r.yes && !r.dryRun {
		return errors.New("recovery shuts the old federation out of its store for good; stop its nodes and give --yes, or give --dry-run to see what would be recovered")
	}
	store, err := objectstore.Open(cmd.Context(), r.segments, objectstore.Options{})
	if err != nil {
		return err
	}
	bar := progress.Start(cmd.ErrOrStderr(), "Verifying", 0, progress.Bytes)
	r.Progress = bar.Set
	var plan *recovery.Plan
	if !r.dryRun {
		plan, err = node.Recover(cmd.Context(), r.data, store, r.Options)
	} else if plan, err = recovery.Inspect(cmd.Context(), store, r.Options); err == nil {
		err = plan.Check()
	}
	bar.Close()
	if err = errors.Join(err, store.Close()); err != nil && !errors.Is(err, recovery.ErrDamage) {
		return err
	}
	if r.json {
		return cmp.Or(err, printJSON(cmd.OutOrStdout(), plan.Report))
	}
	out := newPrinter(cmd.OutOrStdout())
	printRecovery(out, plan.Report)
	if err == nil && !r.dryRun {
		out.printf("\nRecovered. Start the first node with 'spillway serve --data %s', and --join others to it with empty data directories.\n", r.data)
	}
	return cmp.Or(err, out.err)
}

func printRecovery(out *printer, report recovery.Report) {
	out.printf("The snapshot of %s has %s and %s, in %s (%s).\n", report.Taken.Format(instantLayout),
		english.Plural(len(report.Tables), "table", ""), english.Plural(report.Backups, "backup", ""),
		english.Plural(report.Segments, "segment", ""), progress.Size(report.Bytes))
	if len(report.Tables) > 0 {
		rows := [][]string{{"TABLE", "PARTITIONS", "STORED", "COMPLETE UP TO"}}
		for _, table := range report.Tables {
			complete := table.Complete.Format(instantLayout)
			if table.Damaged {
				complete += ", but for the damage below"
			}
			rows = append(rows, []string{table.Name, fmt.Sprint(table.Partitions), progress.Size(table.Bytes), complete})
		}
		out.table(rows)
		out.printf("Every write acknowledged before that time is there. Later ones may or may not be.\n")
	}
	for _, note := range report.Notes {
		out.printf("Note: %s.\n", note)
	}
	for _, problem := range report.Problems {
		out.printf("! %s\n", problem)
	}
}
