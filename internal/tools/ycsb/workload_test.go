package ycsb

import (
	"context"
	"errors"
	"math"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/spillway-db/spillway/internal/testing/nodetest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
)

func TestEveryWorkloadRunsAgainstANode(t *testing.T) {
	client, admin := nodetest.Clients(t, nodetest.Start(t, 1).Nodes[0].ListenAddress())
	testutil.Must(t, admin.CreateTableFromConf(t.Context(), Schema("t")))
	runner := &Runner{Store: Table{client.Open("t")}, Rows: 1234, Callers: 4, Duration: 50 * time.Millisecond, Seed: testutil.Seed(t)}
	if _, err := runner.Run(t.Context(), All[len(All)-1]); err == nil {
		t.Fatal("a scan of the empty table passed")
	}
	for _, w := range All {
		result, err := runner.Run(t.Context(), w)
		testutil.Must(t, err)
		if result.Operations == 0 || result.P50 <= 0 || result.Max < result.P99 || (w.Name == "load" && result.Operations != runner.Rows) {
			t.Errorf("%+v", result)
		}
	}
}

func TestZipfFollowsItsLaw(t *testing.T) {
	const ranks, draws = 1000, 400_000
	random, z, counts, total := testutil.Rand(t), newZipf(ranks), make([]float64, ranks), 0.0
	for range draws {
		counts[z.draw(random)]++
	}
	for rank := range ranks {
		total += math.Pow(float64(rank+1), -skew)
	}
	for _, rank := range []int{0, 1, 9} {
		if want := draws * math.Pow(float64(rank+1), -skew) / total; math.Abs(counts[rank]/want-1) > 0.12 {
			t.Errorf("rank %d was drawn %v times, want about %.0f", rank, counts[rank], want)
		}
	}
}

// stalling is a store whose hundredth read takes a second, and which fails if told to.
type stalling struct {
	Store
	reads atomic.Int64
	err   error
}

func (s *stalling) Read(context.Context, string) error {
	if s.reads.Add(1) == 100 {
		time.Sleep(time.Second)
	}
	return s.err
}

func TestPacedRunChargesAStallToAllThatItHeldUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		reads, err := Named("READ")
		testutil.Must(t, err)
		store := new(stalling)
		runner := &Runner{Store: store, Rows: 10, Callers: 1, Duration: 10 * time.Second, Rate: 100}
		result, err := runner.Run(t.Context(), reads)
		if err != nil || result.Operations != 1000 || result.P95 < 450 || result.P95 > 550 || result.P50 != 0 {
			t.Fatalf("%+v, %v", result, err)
		}
		store.err = errors.New("broken")
		if _, err := runner.Run(t.Context(), reads); !errors.Is(err, store.err) {
			t.Fatalf("got %v", err)
		}
	})
}
