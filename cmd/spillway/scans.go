package main

import (
	"cmp"
	"path"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/spillway-db/spillway/internal/api/admin"
)

func scansCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "scans",
		Short: "List the running scans, or cancel one",
		Long: `List the scans that are running on data services and scan servers, or cancel one.

A scan keeps its id from one partition to the next. Its age and counts start again in each.`,
		Example: `  spillway scans
  spillway scans --cancel 3f9c0a7d5e21b864`,
		Args: exactArgs(),
	}
	cancel := cmd.Flags().String("cancel", "", "stop the scan with this `ID`")
	return withRemote(cmd, func(cmd *cobra.Command, r *remote, _ []string) error {
		if cmd.Flags().Changed("cancel") {
			if err := admin.CancelScan(cmd.Context(), r.Conn, *cancel); err != nil {
				return err
			}
			return show(r, map[string]string{"cancelled": *cancel}, func(out *printer, _ map[string]string) { out.printf("Cancelled scan %s.\n", *cancel) })
		}
		scans, silent, err := admin.ListScans(cmd.Context(), r.Conn)
		if err != nil {
			return err
		}
		note := newPrinter(cmd.ErrOrStderr())
		if len(silent) > 0 {
			note.printf("No answer from %s; any scans there are not listed.\n", strings.Join(silent, ", "))
		}
		return cmp.Or(show(r, scans, printScans), note.err)
	})
}

func printScans(out *printer, scans []admin.Scan) {
	if len(scans) == 0 {
		out.printf("No scan is running.\n")
		return
	}
	rows := [][]string{{"ID", "NODE", "CONSISTENCY", "STATE", "AGE", "ROWS SEEN", "ROWS SENT", "BYTES SENT", "TABLE", "PARTITION"}}
	for _, s := range scans {
		rows = append(rows, []string{
			s.ID, s.Node, s.Consistency, s.State, time.Duration(s.Seconds * float64(time.Second)).Round(100 * time.Millisecond).String(),
			strconv.FormatInt(s.RowsSeen, 10), strconv.FormatInt(s.RowsSent, 10), humanize.IBytes(uint64(s.BytesSent)),
			path.Base(s.Table), "[" + cmp.Or(s.Start.String(), "start") + ", " + cmp.Or(s.End.String(), "end") + ")",
		})
	}
	out.table(rows)
}
