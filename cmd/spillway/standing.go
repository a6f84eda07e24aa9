package main

import (
	"github.com/dustin/go-humanize/english"
	"github.com/spf13/cobra"

	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/metadata"
)

func drainCommand() *cobra.Command {
	var undo, noWait bool
	cmd := withRemote(&cobra.Command{
		Use:   "drain NODE",
		Short: "Move all partitions and replicas off a node",
		Long: `Move all partitions and raft replicas off a node, and return when it has none. The node goes on
routing requests. The drain continues if this command is interrupted, and lasts until --undo.

It is refused unless the other nodes can keep as many copies as --replicas asks for. A restart
needs no drain: a node that gets SIGTERM hands over what it leads.`,
		Example: `  spillway drain n3
  spillway drain --undo n3`,
		Args: exactArgs("NODE"),
	}, func(_ *cobra.Command, r *remote, args []string) error {
		if undo {
			return setStanding(r, args[0], metadata.Active, false)
		}
		return setStanding(r, args[0], metadata.Draining, !noWait)
	})
	cmd.Flags().BoolVar(&undo, "undo", false, "put the node back in service")
	cmd.Flags().BoolVar(&noWait, "no-wait", false, "return once the drain has begun")
	return cmd
}

func removeCommand() *cobra.Command {
	var noWait bool
	cmd := withRemote(&cobra.Command{
		Use:   "remove NODE",
		Short: "Remove a drained or dead node for good",
		Long: `Remove a node that has been drained, or that is down and will not be back, and return when the
others have taken over all that it had. A drained node then stops by itself.

This cannot be undone: the node can only join again with an empty data directory. It is refused
if the node is running and not drained, if a raft group has no quorum without it, or if the
segment store lies inside its --data.`,
		Example: "  spillway drain n3 && spillway remove n3",
		Args:    exactArgs("NODE"),
	}, func(_ *cobra.Command, r *remote, args []string) error {
		return setStanding(r, args[0], metadata.Removed, !noWait)
	})
	cmd.Flags().BoolVar(&noWait, "no-wait", false, "return once the removal is recorded")
	return cmd
}

func setStanding(r *remote, node string, standing metadata.Standing, wait bool) error {
	bar, stop := startWaiting(r, "Emptying "+node, "partitions and replicas", "the other nodes to take over the partitions and replicas of "+node)
	departure, err := r.SetStanding(r.cmd.Context(), node, standing, wait, bar.Set)
	stop()
	if err != nil {
		return err
	}
	return show(r, departure, printDeparture)
}

func printDeparture(out *printer, d admin.Departure) {
	switch {
	case d.Standing == metadata.Active:
		out.printf("%s is in service.\n", d.Node)
	case d.Partitions > 0 || d.Replicas > 0:
		out.printf("%s is %s, with %s and %s still to go.\n", d.Node, d.Standing, english.Plural(d.Partitions, "partition", ""), english.Plural(d.Replicas, "replica", ""))
	case d.Standing == metadata.Draining:
		out.printf("%s is drained. Next: 'spillway remove %[1]s', or 'spillway drain --undo %[1]s'.\n", d.Node)
	default:
		out.printf("%s is removed.\n", d.Node)
	}
}
