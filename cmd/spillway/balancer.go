package main

import (
	"github.com/spf13/cobra"

	"github.com/spillway-db/spillway/internal/api/admin"
)

func balancerCommand() *cobra.Command {
	return withRemote(&cobra.Command{
		Use:   "balancer pause|resume",
		Short: "Stop or resume the moves that even out load",
		Long: `Stop or resume the moves that even out load and that bring siblings together to join.

While the balancer is paused, partitions still split, and still leave a node that is draining,
dead or short of disk. A pause lasts across restarts.`,
		Example: `  spillway balancer pause
  spillway balancer resume`,
		ValidArgs: []string{"pause", "resume"},
		Args:      cobra.MatchAll(exactArgs("pause or resume"), cobra.OnlyValidArgs),
	}, func(cmd *cobra.Command, r *remote, args []string) error {
		balancer, err := r.PauseBalancer(cmd.Context(), args[0] == "pause")
		if err != nil {
			return err
		}
		return show(r, balancer, func(out *printer, balancer admin.Balancer) { out.printf("Balancer: %s.\n", balancerText(balancer)) })
	})
}
