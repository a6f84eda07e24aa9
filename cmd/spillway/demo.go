package main

import (
	"os"

	"github.com/spf13/cobra"

	"github.com/spillway-db/spillway/internal/tools/demo"
)

func demoCommand() *cobra.Command {
	var keep bool
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Watch three nodes split, spread and join a table",
		Long: `Start three nodes on free loopback ports, load a table through Google's Go client, and print
each decision that the nodes make, with its reason. Then delete most rows so that joins follow,
verify every remaining row, and clean up.`,
		Example: `  spillway demo
  spillway demo --keep`,
		Args: exactArgs(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			binary, err := os.Executable()
			if err != nil {
				return err
			}
			return demo.Run(cmd.Context(), demo.Config{Binary: binary, Keep: keep, Out: cmd.OutOrStdout()})
		},
	}
	cmd.Flags().BoolVar(&keep, "keep", false, "leave the nodes running to explore, until Ctrl-C")
	return cmd
}
