package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"sync"

	"cloud.google.com/go/bigtable/apiv2/bigtablepb"

	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/base/notify"
	"github.com/spillway-db/spillway/internal/tools/ycsb"
)

// pacedWrites offers writes at rate for three times the usual duration, long enough for several overflows.
func pacedWrites(ctx context.Context, like *ycsb.Runner, rate float64) (ycsb.Result, error) {
	paced := &ycsb.Runner{Store: like.Store, Rows: like.Rows, Callers: like.Callers, Seed: like.Seed, Rate: rate, Duration: 3 * like.Duration}
	results, err := runAll(ctx, paced, "write")
	if err != nil {
		return ycsb.Result{}, err
	}
	return results[0], nil
}

// halfPeak loads the table and returns half of the write rate that it then reaches.
func halfPeak(ctx context.Context, runner *ycsb.Runner) (float64, error) {
	results, err := runAll(ctx, runner, "load", "write")
	if err != nil {
		return 0, err
	}
	return results[1].PerSecond / 2, nil
}

// beside runs work again and again while measure runs.
func beside(ctx context.Context, work func(context.Context) error, measure func() error) error {
	ctx, stop := context.WithCancel(ctx)
	var (
		worker sync.WaitGroup
		failed error
	)
	worker.Go(func() {
		for failed == nil && ctx.Err() == nil {
			if err := work(ctx); ctx.Err() == nil {
				failed = err
			}
		}
	})
	err := measure()
	stop()
	worker.Wait()
	return errors.Join(err, failed)
}

// latency compares writes at half of peak load on a node whose journal is too large to overflow, and on
// one with the default journal that is also made to split, move and merge. A second node is there to be
// moved to. Each journal has one voter, so it is otherwise idle.
func (b *bench) latency(ctx context.Context) error {
	var quiet, busy, ratio series
	for round := range b.rounds {
		var one latencyRound
		if err := one.run(ctx, b); err != nil {
			return err
		}
		fmt.Fprintf(os.Stderr, "round %d: %.0f writes a second, amid %s\n", round+1, one.rate, one.actions)
		quiet.add(one.quiet.P50, one.quiet.P99, one.quiet.P999, one.quiet.Max)
		busy.add(one.busy.P50, one.busy.P99, one.busy.P999, one.busy.Max)
		ratio.add(one.busy.P50/one.quiet.P50, one.busy.P99/one.quiet.P99, one.busy.P999/one.quiet.P999, one.busy.Max/one.quiet.Max)
	}
	printHeading("Writes at half of peak load, ms", "p50", "p99", "p99.9", "Slowest")
	quiet.print("Quiet", "%.1f")
	busy.print("Amid tasks", "%.1f")
	ratio.print("Ratio", "%.2f")
	return nil
}

type latencyRound struct {
	rate        float64
	quiet, busy ycsb.Result
	actions     string
}

func (r *latencyRound) run(ctx context.Context, b *bench) error {
	err := b.turn(ctx, startSpillway(1), func(_ *setup, runner *ycsb.Runner) (err error) {
		r.rate, err = halfPeak(ctx, runner)
		return err
	})
	if err != nil {
		return err
	}
	// The default reserve goes by the journal's size, and a node that is near it overflows early.
	roomy := startSpillway(1, "--replicas", "1", "--journal-size", "2GiB", "--journal-age", "1h", "--disk-reserve", "512MiB")
	err = b.turn(ctx, roomy, func(s *setup, runner *ycsb.Runner) error {
		if err := s.prepareQuietly(ctx, runner); err != nil {
			return err
		}
		before, err := s.admin.Status(ctx)
		if err != nil {
			return err
		}
		if r.quiet, err = pacedWrites(ctx, runner, r.rate); err != nil {
			return err
		}
		after, err := s.admin.Status(ctx)
		if err == nil && !maps.Equal(before.Actions, after.Actions) {
			err = fmt.Errorf("the quiet node went from %s to %s", before.ActionsText(), after.ActionsText())
		}
		return err
	})
	if err != nil {
		return err
	}
	return b.turn(ctx, startSpillway(1, "--replicas", "1"), func(s *setup, runner *ycsb.Runner) (err error) {
		if err = s.prepareQuietly(ctx, runner); err == nil {
			r.busy, r.actions, err = s.writeWhileReshaping(ctx, runner, r.rate)
		}
		return err
	})
}

func printLatency(label string, result ycsb.Result) {
	fmt.Printf("| %s | %.1f ms | %.1f ms | %.1f ms | %.1f ms |\n", label, result.P50, result.P99, result.P999, result.Max)
}

// prepareQuietly loads and compacts the table, pauses the balancer, and adds a second node.
func (s *setup) prepareQuietly(ctx context.Context, runner *ycsb.Runner) error {
	if _, err := runAll(ctx, runner, "load"); err != nil {
		return err
	}
	_, err := s.admin.PauseBalancer(ctx, true)
	if err = errors.Join(err, s.compact(ctx)); err == nil {
		_, err = s.federation.Add(ctx)
	}
	return err
}

func (s *setup) compact(ctx context.Context) error {
	return errorOf(s.admin.Compact(ctx, tableID, func(_, _ int64) {}))
}

func errorOf[T any](_ T, err error) error { return err }

// writeWhileReshaping splits a sixteenth off the table, moves it away and back, and compacts the table,
// all while the writes overflow the journal.
func (s *setup) writeWhileReshaping(ctx context.Context, runner *ycsb.Runner, rate float64) (result ycsb.Result, actions string, err error) {
	before, err := s.admin.Status(ctx)
	if err != nil {
		return result, "", err
	}
	const row = "userf"
	steps := []func(context.Context) error{
		func(ctx context.Context) error { return errorOf(s.admin.Split(ctx, tableID, row)) },
		func(ctx context.Context) error { return errorOf(s.admin.Move(ctx, tableID, row, "n2")) },
		func(ctx context.Context) error { return errorOf(s.admin.Move(ctx, tableID, row, "n1")) },
		s.compact,
	}
	err = beside(ctx, func(ctx context.Context) error {
		if err := notify.Wait(ctx, nil, runner.Duration*2/5); err != nil || len(steps) == 0 {
			return err
		}
		next := steps[0]
		steps = steps[1:]
		return next(ctx)
	}, func() (err error) {
		result, err = pacedWrites(ctx, runner, rate)
		return err
	})
	after, statusErr := s.admin.Status(ctx)
	for action := range after.Actions {
		after.Actions[action] -= before.Actions[action]
	}
	return result, after.ActionsText(), errors.Join(err, statusErr)
}

// scans measures writes at a tenth of peak load while two readers scan the whole table with a filter that
// rejects every cell, on the data service and then on a scan server.
func (b *bench) scans(ctx context.Context) error {
	return b.turn(ctx, startSpillway(1), func(s *setup, runner *ycsb.Runner) error {
		rate, err := halfPeak(ctx, runner)
		if err != nil {
			return err
		}
		// At half of peak load, writes and scans together would need more cores than a small machine has.
		rate /= 5
		scanServer, err := s.federation.Add(ctx, "--roles", "scan")
		if err != nil {
			return err
		}
		printHeading(fmt.Sprintf("%.0f writes a second", rate), "p50", "p99", "p99.9", "Slowest")
		for _, c := range []struct{ label, address, profile string }{
			{"No scans", "", ""},
			{"Scans on the data service", s.federation.Nodes[0].Listen, "default"},
			{"Scans on a scan server", scanServer.Listen, "eventual"},
		} {
			measure := func() error {
				result, err := pacedWrites(ctx, runner, rate)
				printLatency(c.label, result)
				return err
			}
			if c.address != "" {
				scan, err := s.heavyScan(ctx, c.address, c.profile)
				if err != nil {
					return err
				}
				alone := measure
				measure = func() error { return beside(ctx, scan, func() error { return beside(ctx, scan, alone) }) }
			}
			if err := measure(); err != nil {
				return err
			}
		}
		return nil
	})
}

func (s *setup) heavyScan(ctx context.Context, address, profile string) (func(context.Context) error, error) {
	node, err := admin.Dial(ctx, address)
	if err != nil {
		return nil, err
	}
	s.closers = append(s.closers, node.Close)
	request := &bigtablepb.ReadRowsRequest{
		AppProfileId: profile, Filter: &bigtablepb.RowFilter{Filter: &bigtablepb.RowFilter_ValueRegexFilter{ValueRegexFilter: []byte(".*absent")}},
	}
	request.TableName, err = node.FindTable(ctx, tableID)
	return func(ctx context.Context) error {
		stream, err := bigtablepb.NewBigtableClient(node.Conn).ReadRows(ctx, request)
		for err == nil {
			_, err = stream.Recv()
		}
		if errors.Is(err, io.EOF) {
			return nil
		}
		return err
	}, err
}
