package main

import (
	"cmp"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/tools/progress"
)

// keysHelp ends the help of the commands that print or take row keys.
const keysHelp = `

In a key, \xNN stands for any byte and \\ for a backslash.`

func partitionsCommand() *cobra.Command {
	return withRemote(&cobra.Command{
		Use:   "partitions TABLE",
		Short: "List a table's partitions and their nodes",
		Long: `List a table's partitions in key order. Each holds the rows from its start up to its end.

"Stored" counts what is in segments, not what is still in a journal. "Depth" is the number of
layers of segments that a read may have to consult.` + keysHelp,
		Example: `  spillway partitions events
  spillway partitions projects/p/instances/i/tables/events --json`,
		Args: exactArgs("TABLE"),
	}, func(cmd *cobra.Command, r *remote, args []string) error {
		partitions, stale, err := r.Partitions(cmd.Context(), args[0])
		if err != nil {
			return err
		}
		return cmp.Or(noteStale(cmd, stale), show(r, partitions, printPartitions))
	})
}

func printPartitions(out *printer, partitions []admin.Partition) {
	rows := [][]string{{"START", "END", "NODE", "STORED", "DEPTH"}}
	for _, p := range partitions {
		start, end := p.Bounds()
		rows = append(rows, []string{start, end, p.Node, progress.Size(p.Bytes), strconv.Itoa(p.Depth)})
	}
	out.table(rows)
}

func noteStale(cmd *cobra.Command, stale bool) error {
	note := newPrinter(cmd.ErrOrStderr())
	if stale {
		note.printf("spillway: the metadata index does not answer, so this may be out of date; see 'spillway status'\n")
	}
	return note.err
}
