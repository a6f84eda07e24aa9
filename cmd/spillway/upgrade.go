package main

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/api/admin"
)

func upgradeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "upgrade",
		Short: "Follow an upgrade, and finish it",
		Long: `Follow an upgrade, and finish it.

Restart the nodes with the new binary, one at a time. The federation stays at its level, so any
node can go back to the old binary. "upgrade finish" then raises the level, which turns on the
new release's formats and features.`,
		Example: `  spillway upgrade status
  spillway upgrade finish`,
		// Without these two, a mistyped subcommand would print the help and succeed.
		Args: exactArgs(),
		RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	cmd.AddCommand(upgradeStatusCommand(), upgradeFinishCommand())
	return cmd
}

func upgradeStatusCommand() *cobra.Command {
	return withRemote(&cobra.Command{
		Use:   "status",
		Short: "Show each node's version, and the federation's level",
		Example: `  spillway upgrade status
  spillway upgrade status --json | jq .can_finish`,
		Args: exactArgs(),
	}, func(cmd *cobra.Command, r *remote, _ []string) error {
		upgrade, err := r.UpgradeStatus(cmd.Context())
		if err != nil {
			return err
		}
		return show(r, upgrade, printUpgrade)
	})
}

func upgradeFinishCommand() *cobra.Command {
	return withRemote(&cobra.Command{
		Use:   "finish",
		Short: "Raise the federation's level, after which no node can go back",
		Long: `Raise the federation to the newest level of this release.

Every node must be up and run this release. Afterwards an older binary refuses the data
directories and the segment store, and cannot join. This cannot be undone. It is safe to repeat,
and requests go on meanwhile.`,
		Example: "  spillway upgrade finish",
		Args:    exactArgs(),
	}, func(cmd *cobra.Command, r *remote, _ []string) error {
		upgrade, err := r.FinishUpgrade(cmd.Context())
		if err != nil {
			return err
		}
		return show(r, upgrade, func(out *printer, upgrade admin.Upgrade) {
			if upgrade.Raised {
				out.printf("The upgrade is finished: the federation is at level %d.\n", upgrade.Level)
			} else {
				out.printf("The federation is at level %d already.\n", upgrade.Level)
			}
		})
	})
}

func printUpgrade(out *printer, upgrade admin.Upgrade) {
	nodes := [][]string{{"NODE", "STATE", "VERSION", "MAX LEVEL"}}
	for _, node := range upgrade.Nodes {
		level := "-"
		if node.MaxLevel > 0 {
			level = strconv.Itoa(int(node.MaxLevel))
		}
		nodes = append(nodes, []string{node.Name, string(node.State), node.Version, level})
	}
	out.table(nodes)
	if upgrade.Stale {
		out.printf("\nThe metadata index does not answer, so this is only what one node knows.\n")
	}
	out.printf("\nThe federation is at level %d", upgrade.Level)
	switch {
	case upgrade.CanFinish:
		out.printf(", and every node supports level %d.\nRun 'spillway upgrade finish' to raise it. After that no node can go back.\n", upgrade.NewestLevel)
	case len(upgrade.Obstacles) > 0:
		out.printf(", and cannot rise to level %d yet:\n  %s\n", upgrade.NewestLevel, strings.Join(upgrade.Obstacles, "\n  "))
	default:
		out.printf(", the newest of this release. There is nothing to finish.\n")
	}
}

func levelText(of admin.Status) string {
	if of.CanFinishUpgrade {
		return fmt.Sprintf("%d; every node is upgraded, so 'spillway upgrade finish' can raise it", of.Level)
	}
	return strconv.Itoa(int(of.Level))
}

// explainOlderNode rewords the refusal of a call that the node's release does not have. With tokens, a
// node refuses such a call before gRPC can.
func explainOlderNode(cmd *cobra.Command, address string, err error) error {
	code, message := status.Code(err), status.Convert(err).Message()
	unknown := code == codes.Unimplemented && (strings.HasPrefix(message, "unknown method") || strings.HasPrefix(message, "unknown service spillway."))
	if unknown || (code == codes.PermissionDenied && strings.HasPrefix(message, "no token allows")) {
		return fmt.Errorf("the node at %s runs an older release, which does not have '%s'; restart it with this release, or give --addr a node that runs it",
			address, cmd.CommandPath())
	}
	return err
}
