package main

import (
	"bytes"
	"cmp"
	"errors"
	"os"
	"runtime/debug"
	"strings"

	"github.com/spf13/cobra"

	"github.com/spillway-db/spillway/internal/tools/progress"
	"github.com/spillway-db/spillway/sim"
)

// simGCPercent trades memory for time: a large simulation keeps most of its heap alive throughout.
const simGCPercent = 200

type simFlags struct {
	sim.Options
	from, html  string
	json, print bool
	access      *access
}

func simCommand() *cobra.Command {
	var f simFlags
	cmd := &cobra.Command{
		Use:   "sim SCENARIO",
		Short: "Simulate a federation, and compare Spillway's policy with others",
		Long: `Play a workload against a model of a federation, on virtual time. Spillway's own planner and
balancer make the decisions, or else a model of bigdata's or HBase's.

SCENARIO is a file, which docs/guide/simulator.md describes, or one of:
  ` + strings.Join(sim.Builtins(), ", ") + `

With --from in its place, the scenario is a live federation's layout and load.`,
		Example: `  spillway sim zipfian --html report.html
  spillway sim uniform --policy spillway --sweep journal_size=32MiB,64MiB,128MiB
  spillway sim --from 127.0.0.1:8086 --policy spillway --set nodes=6
  spillway sim scale-out --print > mine.yaml`,
		ValidArgs: sim.Builtins(),
		Args: func(cmd *cobra.Command, args []string) error {
			if f.from != "" && len(args) > 0 {
				return errors.New("give a SCENARIO or --from, not both")
			} else if f.from != "" {
				return nil
			}
			return exactArgs("SCENARIO")(cmd, args)
		},
		RunE: f.run,
	}
	flags := cmd.Flags()
	flags.StringVar(&f.Policy, "policy", "", "run only the policy `NAME`: "+strings.Join(sim.Policies(), ", "))
	flags.Uint64Var(&f.Seed, "seed", 1, "the same seed `N` gives the same results")
	flags.StringArrayVar(&f.Settings, "set", nil, "change the scenario by `KEY=VALUE`; may be repeated")
	flags.StringVar(&f.Sweep, "sweep", "", "run once for each value in `KEY=VALUE,VALUE...`")
	flags.StringVar(&f.from, "from", "", "start from the federation of the node that listens on `HOST:PORT`")
	flags.BoolVar(&f.json, "json", false, "print JSON")
	flags.StringVar(&f.html, "html", "", "also write a report with plots to `FILE`")
	flags.BoolVar(&f.print, "print", false, "print the scenario file instead of running it")
	f.access = addAccessFlags(flags)
	for _, other := range []string{"policy", "seed", "set", "sweep", "json", "html"} {
		cmd.MarkFlagsMutuallyExclusive("print", other)
	}
	return cmd
}

func (f *simFlags) scenario(cmd *cobra.Command, args []string) ([]byte, error) {
	if f.from == "" {
		f.Name = args[0]
		return sim.Read(args[0])
	}
	credentials, err := f.access.credentials()
	if err != nil {
		return nil, err
	}
	client, err := credentials.Dial(cmd.Context(), f.from)
	if err != nil {
		return nil, err
	}
	f.Name = f.from
	text, err := client.Scenario(cmd.Context())
	return text, cmp.Or(f.access.explain(err), client.Close())
}

func (f *simFlags) run(cmd *cobra.Command, args []string) error {
	text, err := f.scenario(cmd, args)
	if err != nil {
		return err
	}
	if f.print {
		_, err := cmd.OutOrStdout().Write(text)
		return err
	}
	if os.Getenv("GOGC") == "" {
		defer debug.SetGCPercent(debug.SetGCPercent(simGCPercent))
	}
	bar := progress.Start(cmd.ErrOrStderr(), "simulating", 1000, "steps")
	f.Progress = func(thousandths int64) { bar.Set(thousandths, 1000) }
	results, err := sim.Run(cmd.Context(), text, f.Options)
	if bar.Close(); err != nil {
		return err
	}
	// The figures come first, so that they are not lost with a report that cannot be written.
	write := results.WriteTable
	if f.json {
		write = results.WriteJSON
	}
	if err := write(cmd.OutOrStdout()); err != nil || f.html == "" {
		return err
	}
	var page bytes.Buffer
	if err := results.WriteHTML(&page); err != nil {
		return err
	}
	return os.WriteFile(f.html, page.Bytes(), 0o666)
}
