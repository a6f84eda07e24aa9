// Calibrate runs the same workloads on real daemons and in the simulator, and fails unless they agree.
// Its one argument is the path of the spillway command.
package main

import (
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"os/signal"
	"syscall"

	"github.com/spillway-db/spillway/sim/internal/policy"
	"github.com/spillway-db/spillway/sim/internal/scenario"
	"github.com/spillway-db/spillway/sim/internal/world"
)

const (
	tolerance = 0.15
	// The simulator's figures are the mean over this many seeds.
	seeds = 5
)

// federation is small, and its load light, so that two busy cores keep up with it.
const federation = `
duration: 60s
nodes: 3
journal_size: 1MiB
partition_size: 4MiB
tick: 500ms
row: {size: 2KiB, key: 13B}
`

var workloads = []string{`
name: uniform
tables:
  - rows: 24_000
    load:
      - {op: write, keys: uniform, rate: 400/s}
      - {op: read, keys: uniform, rate: 400/s}
`, `
name: sequential
tables:
  - load:
      - {op: write, keys: ascending, rate: 400/s}
      - {op: read, keys: latest, window: 30s, rate: 400/s}
`, `
name: zipfian
tables:
  - rows: 16_000
    load:
      - {op: write, keys: sweep, rate: 800/s}
      - {op: write, keys: zipfian, rate: 400/s, start: 20s}
      - {op: read, keys: zipfian, rate: 400/s, start: 20s}
`}

// figures are taken when the workload ends. The log is left out of the bytes: its size follows from
// the encoding, and would only flatter the agreement.
type figures struct{ segmentBytes, partitions, readDepth float64 }

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := errors.New("usage: calibrate PATH-OF-SPILLWAY")
	if len(os.Args) == 2 {
		err = calibrate(ctx, os.Args[1])
	}
	if stop(); err != nil {
		fmt.Fprintln(os.Stderr, "calibrate:", err)
		os.Exit(1)
	}
}

func calibrate(ctx context.Context, binary string) error {
	var verdict error
	fmt.Printf("Each of %d workloads takes a minute.\n%-12s%-24s%10s%11s%12s\n", len(workloads), "workload", "figure", "daemons", "simulator", "difference")
	for _, text := range workloads {
		s, err := scenario.Parse([]byte(federation + text))
		if err != nil {
			return err
		}
		simulated, err := simulate(ctx, s)
		if err != nil {
			return err
		}
		measured, err := measure(ctx, binary, s)
		if err != nil {
			return fmt.Errorf("%s: %w", s.Name, err)
		}
		compare := func(figure string, measured, simulated float64) {
			off := simulated/measured - 1
			fmt.Printf("%-12s%-24s%10.2f%11.2f%+11.1f%%\n", s.Name, figure, measured, simulated, 100*off)
			if !(math.Abs(off) <= tolerance) {
				verdict = fmt.Errorf("the simulator is off by more than %.0f%%", 100*tolerance)
			}
		}
		compare("MiB written to segments", measured.segmentBytes/(1<<20), simulated.segmentBytes/(1<<20))
		compare("partitions", measured.partitions, simulated.partitions)
		compare("mean read depth", measured.readDepth, simulated.readDepth)
	}
	return verdict
}

func simulate(ctx context.Context, s *scenario.Scenario) (mean figures, err error) {
	for seed := range uint64(seeds) {
		result, err := world.Run(ctx, s, seed+1, policy.Named("spillway"), func() {})
		if err != nil {
			return figures{}, err
		}
		end := result.Samples[world.Samples-1]
		mean.segmentBytes += (end.Written.Builds + end.Written.Merges + end.Written.Moves) / seeds
		mean.partitions += float64(end.Partitions) / seeds
		mean.readDepth += result.MeanReadDepth / seeds
	}
	return mean, nil
}
