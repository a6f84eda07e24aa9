//go:build long

package faults

import (
	"fmt"
	"testing"

	"github.com/spillway-db/spillway/internal/testing/testutil"
)

// TestLongTorture runs a whole round on each kind of store, since the parity of a round's seed chooses that.
func TestLongTorture(t *testing.T) {
	t.Parallel()
	first := testutil.Seed(t)
	for _, seed := range []uint64{first, first + 1} {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) { torture(t, seed, roundTime) })
	}
}
