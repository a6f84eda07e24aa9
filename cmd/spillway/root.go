package main

import "github.com/spf13/cobra"

func rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "spillway",
		Short: "A self-balancing sorted store that speaks the Bigtable API",
		Long: `Spillway is a self-balancing sorted store that speaks the Bigtable API.

"spillway serve" runs a node. Most other commands work against a running federation, through
the --addr of any of its nodes.`,
		Example: `  spillway demo
  spillway serve --data ./node1
  spillway status`,
		Version:       version(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.SetVersionTemplate("spillway {{.Version}}\n")
	addGroup(root, "Run:",
		demoCommand(),
		serveCommand(),
		simCommand(),
		certsCommand(),
		tokenCommand(),
	)
	addGroup(root, "Tables and rows:",
		tableCommand(),
		putCommand(),
		getCommand(),
		deleteCommand(),
		scanCommand(),
		grepCommand(),
		importCommand(),
		exportCommand(),
	)
	addGroup(root, "Inspect a federation:",
		statusCommand(),
		partitionsCommand(),
		tasksCommand(),
		scansCommand(),
		explainCommand(),
		checkCommand(),
		benchCommand(),
	)
	addGroup(root, "Operate a federation:",
		flushCommand(),
		compactCommand(),
		repairCommand(),
		splitCommand(),
		moveCommand(),
		joinCommand(),
		drainCommand(),
		removeCommand(),
		balancerCommand(),
		upgradeCommand(),
		backupCommand(),
		recoverCommand(),
	)
	root.AddCommand(versionCommand())
	return root
}

func addGroup(root *cobra.Command, title string, commands ...*cobra.Command) {
	root.AddGroup(&cobra.Group{ID: title, Title: title})
	for _, command := range commands {
		command.GroupID = title
		root.AddCommand(command)
	}
}
