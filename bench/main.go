// Bench measures Spillway beside gRPC's own limit, Google's emulator and etcd, in one run on one machine.
// Every server is a process of its own, on loopback. docs/guide/performance.md explains the figures.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"
)

var parts = map[string]func(*bench, context.Context) error{
	"compare": (*bench).compare,
	"latency": (*bench).latency,
	"scans":   (*bench).scans,
	"idle":    (*bench).idle,
	"scale":   (*bench).scale,
}

// bench is the settings of a run.
type bench struct {
	binary, dir, profiles string
	rounds                int
	duration              time.Duration
	rows                  int64
	// only limits the comparison to some servers.
	only   []string
	scales []string
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, os.Args[1:])
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, args []string) (err error) {
	if len(args) > 0 && peers[args[0]] != nil {
		return peers[args[0]](ctx, args[1:])
	}
	var b bench
	flags := flag.NewFlagSet("bench", flag.ExitOnError)
	flags.StringVar(&b.binary, "spillway", "../bin/spillway", "the binary to measure")
	flags.StringVar(&b.profiles, "profiles", "", "a directory for CPU profiles of Spillway in the comparison")
	flags.IntVar(&b.rounds, "rounds", 5, "times that each server takes its turn; the median counts")
	flags.DurationVar(&b.duration, "duration", 5*time.Second, "how long each timed workload runs")
	flags.Int64Var(&b.rows, "rows", 100_000, "rows in the main workload")
	chosen := flags.String("parts", "compare,latency,scans,idle,scale", "which measurements to take")
	only := flags.String("only", "", "compare only these servers, such as limit,spillway")
	scales := flags.String("scales", "10,100", "multiples of the rows for the scale part; 100 needs about 20 GB of disk")
	if err := flags.Parse(args); err != nil {
		return err
	}
	split := func(list string) []string { return strings.FieldsFunc(list, func(r rune) bool { return r == ',' }) }
	b.only, b.scales = split(*only), split(*scales)
	if b.dir, err = os.MkdirTemp("", "spillway-bench-"); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(b.dir)) }()
	for _, name := range split(*chosen) {
		if parts[name] == nil {
			return fmt.Errorf("there is no part named %q", name)
		}
		if err := parts[name](&b, ctx); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	return nil
}
