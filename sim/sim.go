// Package sim plays a workload against a model of a federation, on virtual time, under Spillway's own
// planner and balancer or under the policies of bigdata and HBase. The same seed gives the same bytes.
//
// It is a part of the spillway binary. Programs should import package client.
package sim

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/spillway-db/spillway/sim/internal/policy"
	"github.com/spillway-db/spillway/sim/internal/report"
	"github.com/spillway-db/spillway/sim/internal/scenario"
	"github.com/spillway-db/spillway/sim/internal/world"
)

const (
	// maxFileBytes bounds a scenario file.
	maxFileBytes = 256 << 20
	// Runs with more partitions than this take turns, to spare memory.
	parallelPartitions = 100_000
)

// Builtins returns the names of the built-in scenarios.
func Builtins() []string { return scenario.Builtins() }

// Policies returns the names of the policies.
func Policies() []string { return policy.Names() }

// Read returns the text of a built-in scenario, or else of a file.
func Read(name string) (text []byte, err error) {
	if slices.Contains(Builtins(), name) {
		return scenario.Builtin(name)
	}
	file, err := os.Open(name)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%q is neither a file nor one of %s", name, strings.Join(Builtins(), ", "))
	} else if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, file.Close()) }()
	if text, err = io.ReadAll(io.LimitReader(file, maxFileBytes+1)); len(text) > maxFileBytes {
		return nil, fmt.Errorf("%s is too large to be a scenario", name)
	}
	return text, err
}

// Options say what to run.
type Options struct {
	// Name is for messages, and for the results of a scenario that has none of its own.
	Name string
	// Policy is the one to run. Without it, all are.
	Policy string
	Seed   uint64
	// Settings change the scenario, each as key=value. Sweep, as key=value,value..., runs it once for
	// each value.
	Settings []string
	Sweep    string
	// Progress, if set, is told how many thousandths of the work are done, from any goroutine.
	Progress func(thousandths int64)
}

// Results are what the runs measured.
type Results struct {
	about  string
	runs   []*world.Result
	single bool
}

// run is one scenario under one policy.
type run struct {
	scenario        *scenario.Scenario
	policy, setting string
}

func (o Options) runs(text []byte) ([]run, error) {
	policies := Policies()
	if o.Policy != "" {
		if policies = []string{o.Policy}; policy.Named(o.Policy) == nil {
			return nil, fmt.Errorf("%q is not one of the policies %s", o.Policy, strings.Join(Policies(), ", "))
		}
	}
	variants := [][]string{nil}
	if o.Sweep != "" {
		key, values, found := strings.Cut(o.Sweep, "=")
		if variants = nil; !found || !strings.Contains(values, ",") {
			return nil, fmt.Errorf("cannot sweep %q: write it as key=value,value", o.Sweep)
		}
		for value := range strings.SplitSeq(values, ",") {
			variants = append(variants, []string{key + "=" + strings.TrimSpace(value)})
		}
	}
	var runs []run
	for _, variant := range variants {
		s, err := scenario.Parse(text, slices.Concat(o.Settings, variant)...)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", o.Name, err)
		}
		for _, name := range policies {
			runs = append(runs, run{s, name, strings.Join(variant, "")})
		}
	}
	return runs, nil
}

// Run simulates a scenario. It fails if the text is not sound, or if a run breaks an invariant.
func Run(ctx context.Context, text []byte, options Options) (*Results, error) {
	runs, err := options.runs(text)
	if err != nil {
		return nil, err
	}
	results := &Results{about: runs[0].scenario.About, runs: make([]*world.Result, len(runs)), single: len(runs) == 1}
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(runtime.GOMAXPROCS(0))
	if slices.ContainsFunc(runs, func(r run) bool { return r.scenario.Partitions() > parallelPartitions }) {
		group.SetLimit(1)
	}
	var sampled atomic.Int64
	progress := func() {
		if done := sampled.Add(1); options.Progress != nil {
			options.Progress(1000 * done / int64(len(runs)*world.Samples))
		}
	}
	for i, r := range runs {
		group.Go(func() error {
			result, err := world.Run(ctx, r.scenario, options.Seed, policy.Named(r.policy), progress)
			if err != nil {
				return fmt.Errorf("%s under %s: %w", options.Name, r.policy, err)
			}
			result.Scenario, result.Policy, result.Seed, result.Setting = cmp.Or(r.scenario.Name, options.Name), r.policy, options.Seed, r.setting
			results.runs[i] = result
			return nil
		})
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	return results, nil
}

// WriteTable writes a comparison for people.
func (r *Results) WriteTable(out io.Writer) error { return report.WriteTable(out, r.about, r.runs) }

// WriteHTML writes a report with plots, which needs no other file.
func (r *Results) WriteHTML(out io.Writer) error { return report.WriteHTML(out, r.about, r.runs) }

// WriteJSON writes one object if there was one run, and otherwise an array of them.
func (r *Results) WriteJSON(out io.Writer) error {
	if r.single {
		return json.NewEncoder(out).Encode(r.runs[0])
	}
	return json.NewEncoder(out).Encode(r.runs)
}
