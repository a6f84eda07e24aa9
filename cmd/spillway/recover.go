package main

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/dustin/go-humanize/english"
	"github.com/spf13/cobra"

	"github.com/spillway-db/spillway/internal/node"
	"github.com/spillway-db/spillway/internal/storage/recovery"
	"github.com/spillway-db/spillway/internal/tools/progress"
	"github.com/spillway-db/spillway/partition"
)

// instantLayout rounds down, so what is complete up to a time is complete up to the one printed.
const instantLayout = "2006-01-02 15:04:05.000 MST"

// recoverer is the flags of the recover command.
type recoverer struct {
	node.Recovery
	yes, json bool
}

func recoverCommand() *cobra.Command {
	r := &recoverer{}
	cmd := &cobra.Command{
		Use:   "recover [--segments LOCATION] [--from DIR]... --data DIR --yes",
		Short: "Rebuild a federation from its segment store and what is left of its nodes",
		Long: `Rebuild a federation that has lost its quorum for good, or whose only node will not start.

It verifies the segments, adds every write that the --from directories hold, says what may still
be missing, and gives the store to a new federation whose first node is --data. The old nodes can
then never use the store again. It refuses while they show signs of life.

A --from directory is only read, and may be damaged or an older copy. Give all that survive:
writes that only the others held are given up. If it is interrupted, run it again.`,
		Example: `  spillway recover --segments /mnt/shared/spillway --dry-run
  spillway recover --segments /mnt/shared/spillway --data ./node1 --yes
  spillway recover --from ./survivor --data ./node1 --yes
  spillway serve --data ./node1`,
		Args: exactArgs(),
		RunE: func(cmd *cobra.Command, _ []string) error { return r.run(cmd) },
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.StringVar(&r.Segments, "segments", "", "the segment store: a `DIR` or s3://BUCKET/PREFIX (default the one that --from names)")
	flags.StringArrayVar(&r.From, "from", nil, "also keep what this stopped node's data `DIR` holds; may be repeated")
	flags.StringVar(&r.Data, "data", node.DefaultConfig().Data, "a new `DIR` for the first node")
	flags.BoolVar(&r.yes, "yes", false, "confirm that the old federation's nodes are stopped for good")
	flags.BoolVar(&r.Force, "force", false, "go on even if the old federation shows signs of life; its nodes then stop for good")
	flags.BoolVar(&r.DryRun, "dry-run", false, "only report; safe while the federation runs")
	flags.BoolVar(&r.Quick, "quick", false, "check that the segments exist, without reading them")
	flags.BoolVar(&r.AllowDamage, "allow-damage", false, "go on without missing or damaged segments; reads that need them will fail")
	flags.StringVar(&r.Certs, "certs", "", "ask a node that requires TLS for its federation, with the node certificates in `DIR`")
	flags.BoolVar(&r.json, "json", false, "print JSON")
	allowEnvironment(flags.Lookup("segments"))
	allowEnvironment(flags.Lookup("data"))
	cmd.MarkFlagsOneRequired("segments", "from")
	return cmd
}

func (r *recoverer) run(cmd *cobra.Command) error {
	if !r.yes && !r.DryRun {
		return errors.New("recovery shuts the old federation out of its store for good; stop its nodes and give --yes, or give --dry-run to see what would be recovered")
	}
	// The bar starts with the reading, so that it is not shown during a wait.
	var bar *progress.Bar
	r.Progress = func(done, total int64) {
		if bar == nil {
			bar = progress.Start(cmd.ErrOrStderr(), "Verifying", total, progress.Bytes)
		}
		bar.Set(done, total)
	}
	r.Waiting = func(why string) { newPrinter(cmd.ErrOrStderr()).printf("%s\n", why) }
	plan, err := r.Run(cmd.Context())
	if bar != nil {
		bar.Close()
	}
	if err != nil && !errors.Is(err, recovery.ErrDamage) {
		return err
	}
	if r.json {
		return cmp.Or(err, printJSON(cmd.OutOrStdout(), plan.Report))
	}
	out := newPrinter(cmd.OutOrStdout())
	printRecovery(out, plan.Report, len(r.From) > 0)
	if err == nil && !r.DryRun {
		out.printf("\nRecovered. Start the first node with 'spillway serve --data %s', and --join others to it with empty data directories.\n", r.Data)
	}
	return cmp.Or(err, out.err)
}

func printRecovery(out *printer, report recovery.Report, salvaged bool) {
	subject := "The snapshot of " + report.Taken.Format(instantLayout)
	if salvaged {
		subject = "The newest copy of the metadata index"
	}
	out.printf("%s has %s and %s, in %s (%s).\n", subject,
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
	if salvaged {
		printSalvage(out, report)
	} else {
		out.printf("If a node's data directory survives, --from keeps the later writes in it too.\n")
	}
	if len(report.Signs) > 0 {
		out.printf("The old federation is still running, so a recovery from its own store would be refused without --force:\n  %s\n", strings.Join(report.Signs, "\n  "))
	}
	for _, note := range report.Notes {
		out.printf("Note: %s.\n", note)
	}
	for _, problem := range report.Problems {
		out.printf("! %s\n", problem)
	}
}

func printSalvage(out *printer, report recovery.Report) {
	out.printf("\nThe journals add %s. Writes that were logged but never acknowledged may be among them.\n",
		english.Plural(int(report.Salvaged), "cell or deletion", "cells and deletions"))
	if len(report.Missing) == 0 {
		out.printf("Nothing that was acknowledged is missing, provided that no node ran on after these directories were last written.\n")
		return
	}
	out.printf("This may still be missing:\n")
	for _, loss := range report.Missing {
		out.printf("  %s: %s.\n", describeLoss(loss), loss.Why)
	}
	out.printf("Where a write or a deletion is missing, an older value or a deleted row shows in its place.\n")
}

func describeLoss(loss recovery.Loss) string {
	var what string
	switch {
	case loss.Backup != "":
		return "Backup " + loss.Backup
	case loss.Table == "":
		what = "New tables with their rows, and changes to schemas, backups and dropped ranges"
	case loss.Start == "" && loss.End == "":
		what = "Writes to any row of " + loss.Table
	default:
		what = fmt.Sprintf("Writes to the rows %v of %s", partition.Range{Start: string(loss.Start), End: string(loss.End)}, loss.Table)
	}
	if !loss.After.IsZero() {
		what += ", made after " + loss.After.Format(instantLayout)
	}
	if !loss.Before.IsZero() {
		what += " and before " + loss.Before.Add(time.Millisecond).Format(instantLayout)
	}
	return what
}
