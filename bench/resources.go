package main

import (
	"context"
	"fmt"
	"strconv"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/shirou/gopsutil/v4/process"

	"github.com/spillway-db/spillway/internal/base/notify"
	"github.com/spillway-db/spillway/internal/tools/launch"
	"github.com/spillway-db/spillway/internal/tools/ycsb"
)

const (
	idleSettle  = 5 * time.Second
	idleWindow  = 20 * time.Second
	memoryEvery = 50 * time.Millisecond
)

// idle measures the CPU that the founder takes, alone and among three, with a table and no requests.
func (b *bench) idle(ctx context.Context) error {
	printHeading("Idle", "Share of a core")
	for _, nodes := range []int{1, 3} {
		err := b.turn(ctx, startSpillway(nodes), func(s *setup, runner *ycsb.Runner) error {
			if _, err := runAll(ctx, runner, "load"); err != nil {
				return err
			}
			if err := s.compact(ctx); err != nil {
				return err
			}
			var used [2]float64
			for i, wait := range []time.Duration{idleSettle, idleWindow} {
				if err := notify.Wait(ctx, nil, wait); err != nil {
					return err
				}
				var err error
				if used[i], err = cpuSecondsOf(ctx, s.federation.Nodes[0].PID()); err != nil {
					return err
				}
			}
			fmt.Printf("| One node of %d | %.1f%% |\n", nodes, 100*(used[1]-used[0])/idleWindow.Seconds())
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// scale repeats the load and the point reads with more rows, then kills the node and restarts it.
func (b *bench) scale(ctx context.Context) error {
	printHeading("Rows", "Bulk load", "Point read", "Peak memory", "Ready after a kill")
	var base []ycsb.Result
	for _, text := range append([]string{"1"}, b.scales...) {
		factor, err := strconv.ParseInt(text, 10, 64)
		if err != nil {
			return err
		}
		err = b.turn(ctx, startSpillway(1), func(s *setup, runner *ycsb.Runner) error {
			runner.Rows *= factor
			var results []ycsb.Result
			node := s.federation.Nodes[0]
			peak, err := peakMemory(ctx, node, func() (err error) {
				results, err = runAll(ctx, runner, "load", "read")
				return err
			})
			if err != nil {
				return err
			}
			if base == nil {
				base = results
			}
			restart, err := timeRestart(ctx, node)
			fmt.Printf("| %s | %.0f (%.2f) | %.0f (%.2f) | %s | %.2f s |\n", humanize.Comma(runner.Rows),
				results[0].PerSecond, results[0].PerSecond/base[0].PerSecond, results[1].PerSecond, results[1].PerSecond/base[1].PerSecond,
				humanize.IBytes(peak), restart.Seconds())
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// peakMemory samples the node's resident size while work runs.
func peakMemory(ctx context.Context, node *launch.Node, work func() error) (peak uint64, err error) {
	err = beside(ctx, func(ctx context.Context) error {
		memory, err := (&process.Process{Pid: int32(node.PID())}).MemoryInfoWithContext(ctx)
		if err != nil {
			return err
		}
		peak = max(peak, memory.RSS)
		return notify.Wait(ctx, nil, memoryEvery)
	}, work)
	return peak, err
}

func timeRestart(ctx context.Context, node *launch.Node) (time.Duration, error) {
	if err := node.Kill(); err != nil {
		return 0, err
	}
	began := time.Now()
	err := launch.StartAll(ctx, node)
	return time.Since(began), err
}
