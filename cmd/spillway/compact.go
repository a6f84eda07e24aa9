package main

import (
	"path"

	"github.com/dustin/go-humanize/english"
	"github.com/spf13/cobra"

	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/tools/progress"
)

func flushCommand() *cobra.Command {
	return withRemote(&cobra.Command{
		Use:   "flush TABLE",
		Short: "Put every earlier write to a table in segments",
		Long: `Return once every write that was acknowledged before the command is in segments, where scan
servers see it. Writes are durable without this, and writers are not paused.`,
		Example: "  spillway flush events",
		Args:    exactArgs("TABLE"),
	}, func(cmd *cobra.Command, r *remote, args []string) error {
		_, stop := startWaiting(r, "Flushing", progress.Time, "the journals to be built into segments in the segment store")
		stored, err := r.Flush(cmd.Context(), args[0])
		stop()
		if err != nil {
			return err
		}
		return show(r, stored, printStored("Flushed"))
	})
}

func compactCommand() *cobra.Command {
	return withRemote(&cobra.Command{
		Use:   "compact TABLE",
		Short: "Flush a table and merge each of its partitions fully",
		Long: `Flush a table and merge each of its partitions into one layer, which drops deleted and expired
cells. Reads and writes go on meanwhile. Merges also happen unasked; use this to get space back
at once after a large delete.`,
		Example: "  spillway compact events",
		Args:    exactArgs("TABLE"),
	}, func(cmd *cobra.Command, r *remote, args []string) error {
		bar, stop := startWaiting(r, "Compacting", "partitions", "a flush, and then a merge of each partition, to reach the segment store")
		stored, err := r.Compact(cmd.Context(), args[0], bar.Set)
		stop()
		if err != nil {
			return err
		}
		return show(r, stored, printStored("Compacted"))
	})
}

func printStored(done string) func(*printer, admin.Stored) {
	return func(out *printer, stored admin.Stored) {
		out.printf("%s %s: %s in %s.\n", done, path.Base(stored.Table), progress.Size(stored.Bytes), english.Plural(stored.Partitions, "partition", ""))
	}
}
