package main

import (
	"github.com/spf13/cobra"

	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/base/keytext"
	"github.com/spillway-db/spillway/internal/tools/progress"
)

func splitCommand() *cobra.Command {
	return withReshape(&cobra.Command{
		Use:   "split TABLE KEY",
		Short: "Start a new partition at a key",
		Long: `Make KEY the start of a partition. No data is rewritten. Partitions also split unasked, by size
and by load; use this to get ahead of a load that you know is coming.` + keysHelp,
		Example: `  spillway split events user#5000
  spillway split events '\x80\x00'`,
		Args: exactArgs("TABLE", "KEY"),
	}, "Splitting", "the partition's other tasks to end, and the split to commit", func(r *remote, table, key string, _ []string) ([]admin.Partition, error) {
		return r.Split(r.cmd.Context(), table, key)
	})
}

func moveCommand() *cobra.Command {
	return withReshape(&cobra.Command{
		Use:   "move TABLE KEY NODE",
		Short: "Move the partition that holds a key to a node",
		Long: `Move the partition that holds KEY to NODE. Requests wait out a short fence and do not fail.
The load balancer may move it on again, unless it is paused.` + keysHelp,
		Example: `  spillway move events user#5000 n3

  # The table's first partition
  spillway move events '' n3`,
		Args: exactArgs("TABLE", "KEY", "NODE"),
	}, "Moving", "the partition's writes to reach the segment store, and the new owner to take it", func(r *remote, table, key string, rest []string) ([]admin.Partition, error) {
		return r.Move(r.cmd.Context(), table, key, rest[0])
	})
}

func joinCommand() *cobra.Command {
	return withReshape(&cobra.Command{
		Use:   "join TABLE KEY",
		Short: "Join the partition that holds a key with the next",
		Long: `Join the partition that holds KEY with its right sibling, first moving it to the sibling's node
if need be. If the result is over --partition-size, it splits again.` + keysHelp,
		Example: "  spillway join events user#4999",
		Args:    exactArgs("TABLE", "KEY"),
	}, "Joining", "both partitions to be on one node, with their writes in the segment store", func(r *remote, table, key string, _ []string) ([]admin.Partition, error) {
		return r.Join(r.cmd.Context(), table, key)
	})
}

// withReshape makes cmd change the partition that its first two arguments name, and print what results.
func withReshape(cmd *cobra.Command, doing, awaited string, change func(r *remote, table, key string, rest []string) ([]admin.Partition, error)) *cobra.Command {
	return withRemote(cmd, func(cmd *cobra.Command, r *remote, args []string) error {
		key, err := keytext.Parse(args[1])
		if err != nil {
			return err
		}
		_, stop := startWaiting(r, doing, progress.Time, awaited)
		partitions, err := change(r, args[0], key, args[2:])
		stop()
		if err != nil {
			return err
		}
		return show(r, partitions, printPartitions)
	})
}
