//go:build long

package test

import (
	"context"
	"os"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/internal/tools/launch"
)

// Faults land in the middle of moves, splits, joins, builds and merges, which never stop.
func TestLongFaultsAmidReshapingFailNoRequest(t *testing.T) {
	t.Parallel()
	const rounds = 16
	random := testutil.Rand(t)
	f := startThree(t, "--partition-size", "1MiB")
	through := f.add("--roles", "balancer")
	data, tr, op := f.Nodes[:3], f.newTraffic(), f.operate(through)
	f.Nodes[0].Args = append(f.Nodes[0].Args, "--join", through.Peer)
	tr.mixed(through)
	for range 2 {
		reshapeAtRandom(tr, op, data)
	}
	for round := range rounds {
		tr.awaitRows(random.IntN(50))
		victim, fault := data[random.IntN(3)], []string{"kill", "pause", "stop", "wipe"}[round%4]
		t.Logf("%s %s", fault, victim.Name)
		switch fault {
		case "pause":
			testutil.Must(t, victim.Pause())
		case "stop":
			f.stop(victim)
		case "kill":
			f.kill(victim)
		case "wipe":
			f.kill(victim)
			testutil.Must(t, os.RemoveAll(victim.Data))
		}
		// Half of the time it is back before the others have given up on it.
		if random.IntN(2) == 0 {
			tr.awaitProgress()
		}
		if fault == "pause" {
			testutil.Must(t, victim.Resume())
		} else {
			f.start(victim)
		}
		op.awaitWhole(3)
	}
	tr.verify(through)
	t.Logf("after %v", op.status().Actions)
	f.run(through, "check")
}

// reshapeAtRandom works on the counters' partitions. A fault may make a command fail, but not as damage.
func reshapeAtRandom(tr *traffic, op operator, nodes []*launch.Node) {
	random := testutil.Rand(tr.f.t)
	tr.repeat(30*time.Millisecond, func(ctx context.Context) (err error) {
		ctx, cancel := context.WithTimeout(ctx, time.Second)
		defer cancel()
		switch row := tr.counters[random.IntN(len(tr.counters))].row; random.IntN(5) {
		case 0:
			_, err = op.Split(ctx, trafficTable, row)
		case 1:
			_, err = op.Join(ctx, trafficTable, row)
		default:
			_, err = op.Move(ctx, trafficTable, row, nodes[random.IntN(len(nodes))].Name)
		}
		if code := status.Code(err); code == codes.DataLoss || code == codes.Internal {
			return err
		}
		return nil
	})
}
