package metaindex

import (
	"context"
	"log/slog"
	"testing"
	"time"

	"github.com/spillway-db/spillway/internal/testing/peertest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/metadata"
)

func TestSeedingGoesOnAfterARestart(t *testing.T) {
	t.Parallel()
	var seed []*metadata.Change
	for i, id := range []metadata.NodeID{"a", "b", "c"} {
		change := &metadata.Change{Header: metadata.Header{Revision: metadata.Revision(i + 1)}}
		change.Nodes.Put = []*metadata.Node{{ID: id}}
		seed = append(seed, change)
	}
	config := ReplicaConfig{Node: "n0", Dir: t.TempDir(), Network: peertest.New(t, 1).Network("n0"), Found: &metadata.Found{}, Logger: slog.New(slog.DiscardHandler)}
	for _, length := range []int{2, 3, 3} {
		config.Seed = seed[:length]
		replica, err := OpenReplica(config)
		testutil.Must(t, err)
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		replica.group.Lead(ctx, func(ctx context.Context, _ uint64) { err = replica.sow(ctx); cancel() })
		cancel()
		testutil.Must(t, err)
		state := replica.machine.state()
		testutil.Must(t, replica.Close())
		if state.Revision != metadata.Revision(length) || state.Node("a") == nil || (state.Node("c") != nil) != (length == 3) {
			t.Fatalf("a seed of %d changes led to revision %d", length, state.Revision)
		}
	}
}
