package sim

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/sim/internal/world"
)

func builtin(t *testing.T, name, policy string, seed uint64, settings ...string) *world.Result {
	t.Helper()
	text, err := Read(name)
	testutil.Must(t, err)
	results, err := Run(t.Context(), text, Options{Name: name, Policy: policy, Seed: seed, Settings: settings})
	testutil.Must(t, err)
	return results.runs[0]
}

func atMost(t *testing.T, r *world.Result, what string, got, limit float64) {
	t.Helper()
	if !(got <= limit) {
		t.Errorf("%s: %s is %.3f, over %v", r.Scenario, what, got, limit)
	}
}

func TestLateReportsDoNotMakeItOscillate(t *testing.T) {
	t.Parallel()
	seed := testutil.Seed(t)
	for name, settings := range map[string][]string{"zipfian": nil, "scale-out": {"events.1.at=2m"}, "moving-hotspot": {"tables.1.load.1.every=1h", "tables.1.load.2.every=1h"}} {
		r := builtin(t, name, "spillway", seed, append(settings, "report_delay=20s", "duration=16m")...)
		atMost(t, r, "the number of late moves", float64(r.LateMoves), 0)
		atMost(t, r, "the last imbalance", r.Samples[world.Samples-1].Imbalance, 1.15)
	}
}

func TestFaultsAreRiddenOut(t *testing.T) {
	t.Parallel()
	seed := testutil.Seed(t)
	lost := builtin(t, "node-loss", "spillway", seed, "duration=6m", "events.1.at=1m")
	atMost(t, lost, "the stall", lost.StallSeconds, 1)
	atMost(t, lost, "the last imbalance", lost.Samples[world.Samples-1].Imbalance, 1.15)

	full := builtin(t, "disk-full", "spillway", seed, "duration=12m", "events.1.at=0s", "events.1.over=5m", "events.2.at=7m")
	atMost(t, full, "the stall", full.StallSeconds, 1)
	atMost(t, full, "the full node's load", full.Samples[world.Samples/2].Loads[1], 0)
	atMost(t, full, "the last imbalance", full.Samples[world.Samples-1].Imbalance, 1.15)
}

func TestSmallDaemonsDoEverythingInTime(t *testing.T) {
	const text = `
duration: 8s
journal_size: 1MiB
partition_size: 4MiB
tick: 500ms
tables:
  - rows: 60_000
    load: [{op: write, rate: 6000/s, stop: 5s}]
  - load: [{op: write, keys: ascending, rate: 6000/s, stop: 5s}]`
	results, err := Run(t.Context(), []byte(text), Options{Policy: "spillway", Seed: testutil.Seed(t)})
	testutil.Must(t, err)
	for _, action := range []metadata.Action{metadata.Build, metadata.Merge, metadata.Split, metadata.TailSplit, metadata.ScatterSplit, metadata.Move} {
		if actions := results.runs[0].Actions; actions[action] == 0 {
			t.Errorf("there was no %s in %v", action, actions)
		}
	}
}

func randomScenario(random *rand.Rand) string {
	pick := func(from ...string) string { return from[random.IntN(len(from))] }
	text := fmt.Sprintf("duration: %s\nnodes: %d\njournal_size: %s\npartition_size: %s\nmax_age: %s\nreport_delay: %s\nbigdata_joins: %s\nrow: {size: %s}\ntables:\n",
		pick("40s", "3m"), 2+random.IntN(3), pick("1MiB", "8MiB"), pick("1MiB", "16MiB"), pick("10s", "1m"), pick("0s", "20s"), pick("true", "false"), pick("100B", "1KiB"))
	for range 1 + random.IntN(2) {
		text += fmt.Sprintf("  - rows: %s\n    filled: %s\n    partitions: %s\n    load:\n", pick("50", "40_000"), pick("0%", "30%", "100%"), pick("1", "12"))
		for range 1 + random.IntN(3) {
			text += fmt.Sprintf("      - {op: %s, keys: %s, rate: %s, start: %s}\n", pick("read", "write", "write", "delete"),
				pick("uniform", "zipfian", "sweep", "hotspot, share: 10%, every: 20s"), pick("0.2/s", "50/s", "600/s"), pick("0s", "15s"))
		}
		text += pick("", "      - {op: write, keys: ascending, rate: 300/s}\n      - {op: read, keys: latest, window: 1m, rate: 300/s}\n")
	}
	return text + fmt.Sprintf("events: [{at: %ds, %s}]", random.IntN(40), pick("add_nodes: 2", "lose_node: 1", "lose_node: 2", "disk: 1, free: 0B"))
}

// A run checks the invariants itself, and fails unless the federation settles.
func TestRandomScenariosKeepTheInvariants(t *testing.T) {
	t.Parallel()
	random := testutil.Rand(t)
	for range 12 {
		text, seed := randomScenario(random), random.Uint64()
		if _, err := Run(t.Context(), []byte(text), Options{Seed: seed}); err != nil {
			t.Errorf("with seed %d, %v\n%s", seed, err, text)
		}
	}
}

// The pieces of a split are rewritten one by one, and a join must not take one that is waiting its turn.
func TestBigdataDoesNotJoinThePiecesOfASplitInProgress(t *testing.T) {
	t.Parallel()
	const text = `
duration: 3m
nodes: 2
journal_size: 1MiB
partition_size: 1MiB
report_delay: 20s
bigdata_joins: true
tables:
  - rows: 50
    filled: 30%
    partitions: 12
    load:
      - {op: write, keys: sweep, rate: 600/s, start: 15s}
      - {op: write, keys: ascending, rate: 300/s}
      - {op: read, keys: latest, window: 1m, rate: 300/s}
  - rows: 40_000
    partitions: 12
    load:
      - {op: write, keys: uniform, rate: 50/s, start: 15s}
      - {op: write, keys: hotspot, share: 10%, every: 20s, rate: 600/s}
      - {op: write, keys: ascending, rate: 300/s}
      - {op: read, keys: latest, window: 1m, rate: 300/s}
events: [{at: 6s, disk: 1, free: 0B}]`
	_, err := Run(t.Context(), []byte(text), Options{Policy: "bigdata-documented", Seed: 11804390492251285519})
	testutil.Must(t, err)
}

func TestTheSameSeedGivesTheSameBytes(t *testing.T) {
	t.Parallel()
	text, err := Read("moving-hotspot")
	testutil.Must(t, err)
	output := func(seed uint64) string {
		results, err := Run(t.Context(), text, Options{Seed: seed, Settings: []string{"duration=2m", "about=<script>\x1b"}})
		testutil.Must(t, err)
		var all bytes.Buffer
		testutil.Must(t, errors.Join(results.WriteTable(&all), results.WriteJSON(&all)))
		if strings.Contains(all.String(), "\x1b") {
			t.Error("a control character reached the terminal")
		}
		start := all.Len()
		testutil.Must(t, results.WriteHTML(&all))
		for _, stray := range []string{"<script", "NaN", "Inf", "http", "ZgotmplZ"} {
			if strings.Contains(all.String()[start:], stray) {
				t.Errorf("the report holds %q", stray)
			}
		}
		return strings.NewReplacer(fmt.Sprint("seed ", seed), "", fmt.Sprint(`"seed":`, seed), "").Replace(all.String())
	}
	seed := testutil.Seed(t)
	if first := output(seed); first != output(seed) || first == output(seed+1) {
		t.Error("the output does not follow from the seed")
	}
}

func TestJSON(t *testing.T) {
	text := []byte("duration: 1m\ntables: [{rows: 1000, load: [{op: write, rate: 10/s}]}]")
	decode := func(options Options, into any) {
		results, err := Run(t.Context(), text, options)
		testutil.Must(t, err)
		var out bytes.Buffer
		testutil.Must(t, results.WriteJSON(&out))
		testutil.Must(t, json.Unmarshal(out.Bytes(), into))
	}
	var one map[string]any
	decode(Options{Policy: "hbase"}, &one)
	for _, key := range []string{"write_amplification", "mean_read_depth", "load_imbalance", "moves", "stall_seconds"} {
		if _, isNumber := one[key].(float64); !isNumber {
			t.Errorf("%s is %v", key, one[key])
		}
	}
	var swept []world.Result
	decode(Options{Policy: "spillway", Sweep: "max_age=12s,1m"}, &swept)
	if len(swept) != 2 || swept[0].Setting != "max_age=12s" || swept[0].Actions[metadata.Build] <= swept[1].Actions[metadata.Build] {
		t.Errorf("the sweep gave %+v", swept)
	}
}

func TestRefusals(t *testing.T) {
	text, err := Read("uniform")
	testutil.Must(t, err)
	for want, options := range map[string]Options{
		"not one of the policies":    {Policy: "leveled"},
		"write it as key=value,":     {Sweep: "nodes=3"},
		`mine: nodes is "many", but`: {Name: "mine", Sweep: "nodes=3,many"},
	} {
		if _, err := Run(t.Context(), text, options); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	if _, err := Read("unifrom"); err == nil || !strings.Contains(err.Error(), "uniform, zipfian") {
		t.Errorf("a mistyped name gave %v", err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := Run(ctx, text, Options{}); !errors.Is(err, context.Canceled) {
		t.Errorf("a cancelled run gave %v", err)
	}
}
