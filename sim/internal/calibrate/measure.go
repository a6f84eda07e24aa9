package main

import (
	"context"
	crand "crypto/rand"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"sync"
	"time"

	"cloud.google.com/go/bigtable"
	"golang.org/x/sync/errgroup"

	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/base/notify"
	"github.com/spillway-db/spillway/internal/tools/launch"
	"github.com/spillway-db/spillway/partition"
	"github.com/spillway-db/spillway/sim/internal/rows"
	"github.com/spillway-db/spillway/sim/internal/scenario"
	"github.com/spillway-db/spillway/sim/internal/workload"
)

const (
	tableName = "calibration"
	// Requests are sent in steps, and the depth under recent reads is looked at every few of them.
	step       = 50 * time.Millisecond
	probeSteps = 10
	// maxInFlight bounds the requests. If it holds the workload up for longer than maxLag, the
	// daemons have not been given the simulator's workload.
	maxInFlight = 512
	maxLag      = 3 * time.Second
	startLimit  = time.Minute
)

// trial is one workload on real daemons.
type trial struct {
	scenario *scenario.Scenario
	admin    *admin.Client
	table    *bigtable.Table

	mu            sync.Mutex
	reads, layers float64
}

func measure(ctx context.Context, binary string, s *scenario.Scenario) (_ figures, err error) {
	dir, err := os.MkdirTemp("", "spillway-calibrate-")
	if err != nil {
		return figures{}, err
	}
	nodes := &launch.Federation{Binary: binary, Dir: dir, Flags: []string{
		fmt.Sprintf("--journal-size=%.0fB", s.JournalSize), fmt.Sprintf("--partition-size=%.0fB", s.PartitionSize),
	}}
	defer func() { err = errors.Join(err, nodes.Close(), os.RemoveAll(dir)) }()
	starting, cancel := context.WithTimeout(ctx, startLimit)
	defer cancel()
	for range int(s.Nodes) {
		if _, err := nodes.Add(starting); err != nil {
			return figures{}, err
		}
	}
	t := &trial{scenario: s}
	if t.admin, err = admin.Dial(starting, nodes.Nodes[0].Listen); err != nil {
		return figures{}, err
	}
	defer func() { err = errors.Join(err, t.admin.Close()) }()
	data, tables, err := t.admin.Bigtable(ctx, "calibration", "calibration")
	if err != nil {
		return figures{}, err
	}
	if err := tables.CreateTableFromConf(starting, &bigtable.TableConf{TableID: tableName, ColumnFamilies: map[string]bigtable.Family{"f": {}}}); err != nil {
		return figures{}, err
	}
	t.table = data.Open(tableName)
	if err := t.play(ctx); err != nil {
		return figures{}, err
	}
	return t.collect(ctx)
}

// play sends the scenario's requests at its pace, without waiting for one before the next.
func (t *trial) play(ctx context.Context) error {
	requests, random := workload.New(t.scenario, 1), rand.New(rand.NewPCG(1, 1))
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(maxInFlight)
	var read []string
	start := time.Now()
	for at := step; at <= t.scenario.Duration.Duration() && notify.Wait(ctx, nil, max(1, at-time.Since(start))) == nil; at += step {
		if lag := time.Since(start) - at; lag > maxLag {
			return errors.Join(fmt.Errorf("the daemons fell %v behind the workload; try on a quieter machine", lag.Round(time.Second)), group.Wait())
		}
		var keys []string
		var changes []*bigtable.Mutation
		requests.Draw(1, (at - step).Seconds(), at.Seconds(), random, func(op string, row int64) {
			key := fmt.Sprintf("%013d", row%rows.PerTable)
			if op != scenario.Read {
				keys, changes = append(keys, key), append(changes, t.change(op))
				return
			}
			read = append(read, key)
			group.Go(func() error {
				_, err := t.table.ReadRow(ctx, key)
				return err
			})
		})
		if len(keys) > 0 {
			group.Go(func() error {
				failures, err := t.table.ApplyBulk(ctx, keys, changes)
				return errors.Join(append(failures, err)...)
			})
		}
		if recent := read; at/step%probeSteps == 0 {
			group.Go(func() error { return t.probe(ctx, recent) })
			read = nil
		}
	}
	cause := context.Cause(ctx)
	if err := group.Wait(); err != nil {
		return err
	}
	return cause
}

// change writes a value that does not compress, always at one timestamp, so that it overwrites the last.
func (t *trial) change(op string) *bigtable.Mutation {
	change := bigtable.NewMutation()
	if op == scenario.Delete {
		change.DeleteRow()
		return change
	}
	value := make([]byte, int(t.scenario.Row.Size-t.scenario.Row.Key))
	_, _ = crand.Read(value) // It is documented never to fail.
	change.Set("f", "", 0, value)
	return change
}

// probe counts the layers under keys that have just been read.
func (t *trial) probe(ctx context.Context, keys []string) error {
	var layers []partition.Range
	err := t.admin.Explain(ctx, tableName, nil, func(p admin.Explanation) error {
		for _, layer := range p.Layers {
			layers = append(layers, partition.Range{Start: string(layer.Start), End: string(layer.End)})
		}
		return nil
	})
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, key := range keys {
		t.reads++
		for _, layer := range layers {
			if layer.Contains(key) {
				t.layers++
			}
		}
	}
	return err
}

// collect counts the live journal in the depth. A sealed one is too brief to be seen from outside.
func (t *trial) collect(ctx context.Context) (figures, error) {
	partitions, _, err := t.admin.Partitions(ctx, tableName)
	if err != nil {
		return figures{}, err
	}
	status, err := t.admin.Status(ctx)
	if err != nil {
		return figures{}, err
	}
	var commits int64
	for _, count := range status.Actions {
		commits += count
	}
	found := figures{partitions: float64(len(partitions)), readDepth: 1 + t.layers/t.reads}
	err = t.admin.Tasks(ctx, math.MaxUint32, false, func(tasks []admin.Task, _ bool) error {
		if int64(len(tasks)) < commits {
			return errors.New("there were more tasks than the metadata index remembers")
		}
		for _, task := range tasks {
			found.segmentBytes += float64(task.Bytes)
		}
		return nil
	})
	return found, err
}
