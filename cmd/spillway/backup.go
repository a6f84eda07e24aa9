package main

import (
	"path/filepath"
	"strings"

	"github.com/dustin/go-humanize/english"
	"github.com/spf13/cobra"

	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/api/backupcopy"
	"github.com/spillway-db/spillway/internal/tools/progress"
)

func backupCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "backup",
		Short: "Copy a backup to or from another directory or bucket",
		Long: `Copy a backup to or from another directory or bucket. Bigtable clients create and restore backups.

The node at --addr does the copying, so LOCATION is a directory on its machine, or an
s3://BUCKET/PREFIX that its credentials reach.`,
		Example: `  spillway backup export nightly s3://vault/events/2026-03-01
  spillway backup import s3://vault/events/2026-03-01 --name march`,
		Args: exactArgs(),
		RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	cmd.AddCommand(exportBackupCommand(), importBackupCommand())
	return cmd
}

func exportBackupCommand() *cobra.Command {
	return withRemote(&cobra.Command{
		Use: "export BACKUP LOCATION", Short: "Copy a backup to an empty directory or prefix, and verify the copy",
		Example: "  spillway backup export nightly /mnt/vault/events", Args: exactArgs("BACKUP", "LOCATION"),
	}, func(cmd *cobra.Command, r *remote, args []string) error {
		return copyBackup(r, "Export", args[1], func(location string, bar *progress.Bar) (backupcopy.Copied, error) {
			return r.ExportBackup(cmd.Context(), args[0], location, bar.Set)
		})
	})
}

func importBackupCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "import LOCATION", Short: "Verify an exported backup, and add it to this federation's backups",
		Example: "  spillway backup import /mnt/vault/events", Args: exactArgs("LOCATION"),
	}
	name := cmd.Flags().String("name", "", "the backup's id, or its whole resource `NAME` (default the one that it had)")
	keep := 7 * admin.Day
	cmd.Flags().Var((*ageValue)(&keep), "keep", "how long until the backup expires, from 6h to 90d")
	return withRemote(cmd, func(cmd *cobra.Command, r *remote, args []string) error {
		return copyBackup(r, "Import", args[0], func(location string, bar *progress.Bar) (backupcopy.Copied, error) {
			return r.ImportBackup(cmd.Context(), location, *name, keep, bar.Set)
		})
	})
}

func copyBackup(r *remote, verb, location string, run func(string, *progress.Bar) (backupcopy.Copied, error)) (err error) {
	if location != "" && !strings.Contains(location, ":/") {
		if location, err = filepath.Abs(location); err != nil {
			return err
		}
	}
	bar, stop := startWaiting(r, verb+"ing", progress.Bytes, "the node to copy the backup between the segment store and "+location)
	copied, err := run(location, bar)
	stop()
	if err != nil {
		return err
	}
	return show(r, copied, func(out *printer, copied backupcopy.Copied) {
		out.printf("%sed %s (%s): %s in %s, complete up to %s.\n", verb, copied.Backup, copied.Location,
			english.Plural(int(copied.Rows), "row", ""), progress.Size(copied.Bytes), copied.Complete.Format(instantLayout))
	})
}
