//go:build long

package salvage_test

import (
	"testing"

	"github.com/spillway-db/spillway/internal/testing/testutil"
)

func TestLongRecoveryLosesOnlyWhatItAdmits(t *testing.T) {
	random := testutil.Rand(t)
	for _, nodes := range []int{1, 3, 1, 3} {
		checkModel(t, random, nodes, 200+random.IntN(500), 15)
	}
}
