package overflow

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/metadata"
)

// buildHistory is builds of a partition at even intervals. rents[i] is what the reads that follow
// build i pay for each layer. A schedule of merges costs their bytes and that rent.
type buildHistory struct{ sizes, rents []float64 }

// optimum returns the least cost of any schedule, known in advance, that merges the newest layers.
// The oldest layer of builds i..j was last written at some s, before and after which the schedule is
// free to be the best for i..s-1 and for s+1..j.
func (h buildHistory) optimum() float64 {
	n := len(h.sizes)
	best := make([][]float64, n+1) // best[i][j] covers the builds from i up to, but not including, j
	for i := n; i >= 0; i-- {
		best[i] = make([]float64, n+1)
		for j := i + 1; j <= n; j++ {
			var bytes, rent float64
			for _, r := range h.rents[i:j] {
				rent += r
			}
			best[i][j] = rent + best[i+1][j]
			for s := i + 1; s < j; s++ {
				bytes, rent = bytes+h.sizes[s-1], rent-h.rents[s-1]
				best[i][j] = min(best[i][j], best[i][s]+bytes+h.sizes[s]+rent+best[s+1][j])
			}
		}
	}
	return best[0][n]
}

// exhaustive tries every merge of adjacent layers, newest or not, after every build.
func (h buildHistory) exhaustive(layers []float64) float64 {
	if len(h.sizes) == 0 {
		return 0
	}
	layers, rest := append(slices.Clone(layers), h.sizes[0]), buildHistory{h.sizes[1:], h.rents[1:]}
	best := h.rents[0]*float64(len(layers)) + rest.exhaustive(layers)
	for from := range layers {
		bytes := layers[from]
		for to := from + 1; to < len(layers); to++ {
			bytes += layers[to]
			merged := slices.Concat(layers[:from], []float64{bytes}, layers[to+1:])
			best = min(best, bytes+h.rents[0]*float64(len(merged))+rest.exhaustive(merged))
		}
	}
	return best
}

// planned returns the cost of what Plan does, seeing only the past.
func (h buildHistory) planned(t *testing.T) (cost float64) {
	const interval = 30 * time.Second
	b := newBench(t, 1, sized("", 1))
	b.config.PartitionSize = 1 << 40
	for i, size := range h.sizes {
		b.Now = b.Now.Add(interval)
		var activity Activity
		activity.Load.Reads, activity.Load.WriteBytes = h.rents[i]/b.config.ReadPrice/interval.Seconds(), size/interval.Seconds()
		b.Activity[b.at("").ID] = activity
		b.commit(Task{Action: metadata.Build, Partitions: []*metadata.Partition{b.at("")}}, statsOf(int64(size)))
		for tasks := b.plan(); len(tasks) > 0; tasks = b.plan() {
			b.commit(tasks[0], tasks[0].Layers.Stats())
			cost += float64(tasks[0].Layers.Stats().Bytes)
		}
		cost += h.rents[i] * float64(len(b.at("").View))
	}
	return cost
}

func newHistory(n int, price float64, size func(i int) float64) (h buildHistory) {
	for i := range n {
		h.sizes, h.rents = append(h.sizes, math.Round(size(i)*mib)), append(h.rents, price*mib)
	}
	return h
}

func TestTheOptimumMatchesExhaustiveSearch(t *testing.T) {
	random := testutil.Rand(t)
	for range 20 {
		h := newHistory(7, 0, func(int) float64 { return random.ExpFloat64() })
		for i := range h.rents {
			h.rents[i] = 3 * mib * random.ExpFloat64()
		}
		if got, want := h.optimum(), h.exhaustive(nil); math.Abs(got/want-1) > 1e-9 {
			t.Fatalf("the optimum of %v is %.0f, but a search finds %.0f", h, got, want)
		}
	}
}

// With -v, this prints the table in docs/internals/simulator.md.
func TestMergesStayCloseToTheOfflineOptimum(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for _, c := range []struct {
		name string
		size func(i int) float64
	}{
		{"equal builds", func(int) float64 { return 1 }},
		{"random builds", func(int) float64 { return 0.05 + random.ExpFloat64() }},
		{"bursts", func(i int) float64 { return []float64{0.2, 3.4}[i%16/12] }},
		{"on a large base", func(i int) float64 { return []float64{100, 1}[min(i, 1)] }},
	} {
		row := fmt.Sprintf("%-16s", c.name)
		for _, price := range []float64{0.25, 1, 2, 4, 16, 64} {
			var planned, optimum float64
			for _, n := range []int{24, 40, 56, 72, 88} {
				h := newHistory(n, price, c.size)
				planned, optimum = planned+h.planned(t), optimum+h.optimum()
			}
			// With few reads, a merge pays off slowly, and the optimum knows that the history will end first.
			limit := 1.3
			if price < 1 {
				limit = 1.6
			}
			if row += fmt.Sprintf(" | %.2f", planned/optimum); planned < optimum || planned > limit*optimum {
				t.Errorf("%s at a price of %v cost %.2f times the optimum", c.name, price, planned/optimum)
			}
		}
		t.Log(row)
	}
}
