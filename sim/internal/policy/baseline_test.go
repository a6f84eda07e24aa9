package policy

import (
	"math"
	"slices"
	"testing"

	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
	"github.com/spillway-db/spillway/sim/internal/scenario"
	"github.com/spillway-db/spillway/sim/internal/world"
)

func TestExploringCompaction(t *testing.T) {
	// Sizes are in MiB, oldest first.
	doubling := make([]int64, blockingFiles)
	for i := range doubling {
		doubling[i] = 1 << (2 * (blockingFiles - i))
	}
	for _, c := range []struct {
		name        string
		files, want []int64
		minSize     int64
	}{
		{"too few", []int64{10, 10}, nil, 128},
		{"anything small", []int64{100, 2, 1}, []int64{100, 2, 1}, 128},
		{"out of ratio", []int64{200, 2, 1}, nil, 128},
		{"the small ones", []int64{200, 30, 2, 1}, []int64{30, 2, 1}, 128},
		{"in ratio", []int64{120, 50, 50}, []int64{120, 50, 50}, 0},
		{"just out of it", []int64{121, 50, 50}, nil, 0},
		{"more files before fewer bytes", []int64{40, 40, 40, 40, 900, 1, 1, 1}, []int64{40, 40, 40, 40}, 0},
		{"at most ten", []int64{2, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1}, slices.Repeat([]int64{1}, 10), 0},
		{"stuck", doubling, []int64{64, 16, 4}, 0},
	} {
		var files partition.View
		for _, size := range c.files {
			files = files.Prepend(partition.Layer{{Stats: partition.Stats{Bytes: size << 20}}})
		}
		var got []int64
		for _, file := range slices.Backward(explore(files, c.minSize<<20)) {
			got = append(got, file.Stats().Bytes>>20)
		}
		if !slices.Equal(got, c.want) {
			t.Errorf("%s: compacts %v, want %v", c.name, got, c.want)
		}
	}
}

func TestSkewRunsFromEvenestToMostUneven(t *testing.T) {
	for _, c := range []struct {
		held []float64
		want float64
	}{{[]float64{3, 3, 4}, 0}, {[]float64{0, 0, 10}, 1}, {[]float64{0, 0, 0}, 0}, {[]float64{2, 6}, 0.5}} {
		k := &skew{held: make([]float64, len(c.held))}
		for server, amount := range c.held {
			k.add(server, amount)
		}
		if k.fixBounds(); math.Abs(k.cost()-c.want) > 1e-9 {
			t.Errorf("%v costs %v, want %v", c.held, k.cost(), c.want)
		}
	}
}

// Each baseline must do what it is known for when its conditions are met.
func TestBaselinesAct(t *testing.T) {
	const (
		growing   = "duration: 10m\nnodes: 2\ntables: [{load: [{op: write, keys: ascending, rate: 4000/s}]}]"
		preloaded = "duration: 12m\nnodes: 2\ntables: [{rows: 3_000_000, filled: 100%, partitions: 24, load: [{op: write, rate: 2000/s}, {op: read, rate: 8000/s}]}]\nevents: [{at: 1m, add_nodes: 1}]"
	)
	for _, c := range []struct {
		policy, text, setting string
		did, didNot           []string
	}{
		{"bigdata", growing, "", []string{"scatter_split", "split", "merge"}, []string{"tail_split", "join"}},
		{"bigdata-documented", growing, "", []string{"scatter_split", "tail_split"}, []string{"join"}},
		{"hbase", growing, "", []string{"split", "move"}, []string{"scatter_split", "tail_split", "join"}},
		{"bigdata", preloaded, "", []string{"build", "merge"}, []string{"move"}},
		{"bigdata", preloaded, "hardware.read_cpu=900us", []string{"move"}, nil},
		{"bigdata-documented", preloaded, "hardware.read_cpu=900us", []string{"move"}, nil},
		{"bigdata", preloaded + "\nbigdata_joins: true", "tables.1.filled=20%", []string{"join"}, nil},
		{"hbase", preloaded, "", []string{"merge", "move"}, []string{"split"}},
	} {
		s, err := scenario.Parse([]byte(c.text), slices.DeleteFunc([]string{c.setting}, func(s string) bool { return s == "" })...)
		testutil.Must(t, err)
		result, err := world.Run(t.Context(), s, 1, Named(c.policy), func() {})
		testutil.Must(t, err)
		for _, action := range slices.Concat(c.did, c.didNot) {
			if count := result.Actions[metadata.Action(action)]; (count > 0) != slices.Contains(c.did, action) {
				t.Errorf("%s %s: %d of %s, in %v", c.policy, c.setting, count, action, result.Actions)
			}
		}
	}
}
