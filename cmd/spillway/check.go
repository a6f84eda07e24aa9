package main

import (
	"cmp"
	"fmt"
	"path"
	"time"

	"github.com/dustin/go-humanize/english"
	"github.com/spf13/cobra"

	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/tools/progress"
)

func checkCommand() *cobra.Command {
	return withRemote(&cobra.Command{
		Use:   "check",
		Short: "Audit the metadata, the owners and every segment's checksums",
		Long: `Audit the invariants of the metadata index, have each partition's owner open a consistent read
of it, and read every segment in use from the store, past all caches, to verify its checksums.
Then list the reservations that scan servers hold.

It is safe under load, and exits with status 1 if it finds a problem.`,
		Example: `  spillway check
  spillway check --json | jq .problems`,
		Args: exactArgs(),
	}, func(cmd *cobra.Command, r *remote, _ []string) error {
		bar := progress.Start(cmd.ErrOrStderr(), "Checking", 0, progress.Bytes)
		checkup, err := r.Check(cmd.Context(), bar.Set)
		bar.Close()
		if err == nil {
			err = show(r, checkup, printCheckup)
		}
		if err == nil && len(checkup.Problems) > 0 {
			err = fmt.Errorf("the check found %s", english.Plural(len(checkup.Problems), "problem", ""))
		}
		return err
	})
}

func printCheckup(out *printer, checkup admin.Checkup) {
	out.printf("Checked %s, %s and %s (%s).\n", english.Plural(checkup.Tables, "table", ""),
		english.Plural(checkup.Partitions, "partition", ""), english.Plural(checkup.Segments, "segment", ""), progress.Size(checkup.Bytes))
	if len(checkup.Reservations) == 0 {
		out.printf("No reservations.\n")
	} else {
		rows := [][]string{{"RESERVATION", "HOLDER", "TABLE", "ROWS", "STORED", "EXPIRES"}}
		for _, held := range checkup.Reservations {
			rows = append(rows, []string{
				fmt.Sprint(held.ID), held.Holder, path.Base(cmp.Or(held.Table, "(deleted)")), held.String(),
				progress.Size(held.Bytes), held.Expires.Local().Format(time.TimeOnly),
			})
		}
		out.table(rows)
	}
	if len(checkup.Problems) == 0 {
		out.printf("No problems.\n")
	}
	for _, problem := range checkup.Problems {
		out.printf("! %s\n", problem)
	}
}
