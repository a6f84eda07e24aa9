package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/spillway-db/spillway/internal/tools/progress"
	"github.com/spillway-db/spillway/internal/tools/ycsb"
)

// benchNamespace is the project and the instance of the table that bench makes.
const benchNamespace = "bench"

func benchCommand() *cobra.Command {
	var (
		runner  ycsb.Runner
		chosen  []ycsb.Workload
		listing strings.Builder
	)
	for _, w := range ycsb.All {
		fmt.Fprintf(&listing, "\n  %-6s %s", w.Name, w.Summary)
	}
	cmd := withRemote(&cobra.Command{
		Use:   "bench [WORKLOAD...]",
		Short: "Measure throughput and latency with YCSB's workloads",
		Long: `Make a table of rows with ten 100-byte fields, run workloads on it through Google's Go client,
and delete it. The load always comes first. With no WORKLOAD, all are run:
` + listing.String(),
		Example: "  spillway bench\n  spillway bench a c --rows 1000000 --duration 1m\n  spillway bench write --rate 5000",
		Args: func(_ *cobra.Command, names []string) (err error) {
			if runner.Rows < 1 || runner.Callers < 1 || runner.Callers > 10_000 || runner.Duration <= 0 || !(runner.Rate >= 0) {
				return errors.New("--rows and --duration must be positive, --callers from 1 to 10000, and --rate not negative")
			}
			chosen, err = benchWorkloads(names)
			return err
		},
	}, func(cmd *cobra.Command, r *remote, _ []string) error {
		results, err := runBench(cmd, r, &runner, chosen)
		if err != nil {
			return err
		}
		return show(r, results, printBench)
	})
	flags := cmd.Flags()
	flags.Int64Var(&runner.Rows, "rows", 100_000, "rows to load")
	flags.IntVar(&runner.Callers, "callers", 64, "requests in flight")
	flags.DurationVar(&runner.Duration, "duration", 5*time.Second, "how long each workload runs")
	flags.Float64Var(&runner.Rate, "rate", 0, "operations a second to offer, with latency counted from when each was due (default: as many as it takes)")
	flags.Uint64Var(&runner.Seed, "seed", 1, "seed of the keys and values")
	return cmd
}

func benchWorkloads(names []string) ([]ycsb.Workload, error) {
	if len(names) == 0 {
		return ycsb.All, nil
	}
	chosen := []ycsb.Workload{ycsb.All[0]}
	for _, name := range names {
		w, err := ycsb.Named(name)
		if err != nil {
			return nil, err
		}
		if w != chosen[0] {
			chosen = append(chosen, w)
		}
	}
	return chosen, nil
}

func runBench(cmd *cobra.Command, r *remote, runner *ycsb.Runner, chosen []ycsb.Workload) (results []ycsb.Result, err error) {
	ctx, id := cmd.Context(), fmt.Sprintf("bench-%08x", rand.Uint32())
	client, tables, err := r.Bigtable(ctx, benchNamespace, benchNamespace)
	if err != nil {
		return nil, err
	}
	if err := tables.CreateTableFromConf(ctx, ycsb.Schema(id)); err != nil {
		return nil, err
	}
	defer func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 30*time.Second)
		defer cancel()
		if failed := tables.DeleteTable(ctx, id); failed != nil {
			err = errors.Join(err, fmt.Errorf("table %s is left behind: %w", id, failed))
		}
	}()
	runner.Store = ycsb.Table{Table: client.Open(id)}
	for i, w := range chosen {
		var bar *progress.Bar
		if i == 0 {
			bar = progress.Start(cmd.ErrOrStderr(), "Loading", runner.Rows, "rows")
		} else {
			bar = progress.Start(cmd.ErrOrStderr(), "Workload "+w.Name, 0, progress.Time)
		}
		runner.Progress = bar.Add
		result, err := runner.Run(ctx, w)
		bar.Close()
		if err != nil {
			return nil, err
		}
		results = append(results, result)
	}
	return results, nil
}

func printBench(out *printer, results []ycsb.Result) {
	rows := [][]string{{"WORKLOAD", "PER SECOND", "P50", "P95", "P99", "P99.9", "MAX"}}
	for _, result := range results {
		row := []string{result.Workload, humanize.Comma(int64(result.PerSecond))}
		for _, millis := range []float64{result.P50, result.P95, result.P99, result.P999, result.Max} {
			row = append(row, fmt.Sprintf("%.1f ms", millis))
		}
		rows = append(rows, row)
	}
	out.table(rows)
	out.printf("For load and scan the rate is in rows, and the latency is that of a batch or a whole scan.\n")
}
