//go:build long

package sim

import (
	"math"
	"testing"

	"github.com/spillway-db/spillway/internal/testing/testutil"
)

func TestLongPolicyTargets(t *testing.T) {
	t.Parallel()
	seed, product := testutil.Seed(t), 1.0
	// One partition takes all the writes of sequential, and for ten minutes the deletes of mass-delete.
	divisible := map[string]bool{"uniform": true, "zipfian": true, "moving-hotspot": true, "scale-out": true}
	steady := map[string]bool{"uniform": true, "zipfian": true, "scale-out": true}
	for _, name := range Builtins()[:6] {
		ours, best := builtin(t, name, "spillway", seed), builtin(t, name, "bigdata", seed)
		if hbase := builtin(t, name, "hbase", seed); hbase.WriteAmplification < best.WriteAmplification {
			best = hbase
		}
		product *= ours.WriteAmplification / best.WriteAmplification
		atMost(t, ours, "read depth over that of "+best.Policy, ours.MeanReadDepth/best.MeanReadDepth, 1.1)
		atMost(t, ours, "space", ours.SpaceAmplification, 1.5)
		atMost(t, ours, "the stall", ours.StallSeconds, 1)
		if divisible[name] {
			atMost(t, ours, "imbalance", ours.LoadImbalance, 1.15)
		}
		if steady[name] {
			atMost(t, ours, "the number of late moves", float64(ours.LateMoves), 0)
		}
	}
	if mean := math.Pow(product, 1.0/6); mean > 0.7 {
		t.Errorf("write amplification is %.3f of the better baseline's", mean)
	}
}
