//go:build long

package test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"testing"
	"time"

	"cloud.google.com/go/bigtable"

	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/internal/tools/launch"
	"github.com/spillway-db/spillway/metadata"
)

// hotRows are written once, and then only read.
const hotRows = 2560

// readHot writes hotRows and keeps reading short runs of them, at an even pace.
func readHot(tr *traffic, through *launch.Node, prefix func(row int) string) {
	table, rows := tr.f.openTable(through, trafficTable), make([]string, hotRows)
	for i := range rows {
		rows[i] = fmt.Sprintf("%s/hot%04d", prefix(i), i)
		tr.sizes[rows[i]] = 100
	}
	bulkApply(tr.f.t, table, rows, 500, func(row string, m *bigtable.Mutation) { m.Set("f", "", 0, trafficValue(row, 100)) })
	for range 4 {
		tr.repeat(10*time.Millisecond, func(ctx context.Context) error {
			return table.ReadRows(ctx, bigtable.InfiniteRange(rows[rand.N(hotRows)]), func(bigtable.Row) bool { return true }, bigtable.LimitRows(8))
		})
	}
}

func everywhere(row int) string { return fmt.Sprintf("%02x", row*256/hotRows) }

// hasShare checks that a node serves at least two thirds of an even share of the reads.
func hasShare(status admin.Status, node *launch.Node, nodes ...*launch.Node) error {
	var rates []float64
	total, own := 0.0, described(status, node).Load.Reads
	for _, other := range nodes {
		rate := described(status, other).Load.Reads
		rates, total = append(rates, rate), total+rate
	}
	return expect(own > 0 && own*float64(len(nodes)) >= total*2/3, "%s lacks its share of the reads %.0f, after %v", node.Name, rates, status.Actions)
}

// awaitRest waits until nothing has moved for longer than the balancer takes to judge a move and act again.
func awaitRest(op operator) {
	const rest = 20 * time.Second
	moves, since := int64(-1), time.Now()
	op.await(func(status admin.Status) error {
		if now := status.Actions[metadata.Move]; now != moves {
			moves, since = now, time.Now()
		}
		return expect(time.Since(since) > rest, "partitions keep moving: %v", status.Actions)
	})
}

func TestLongFourthNodeTakesItsShareAndMovesStop(t *testing.T) {
	t.Parallel()
	f := startThree(t)
	tr, op := f.newTraffic(), f.operate(f.Nodes[0])
	readHot(tr, f.Nodes[0], everywhere)
	tr.writes(f.Nodes[0], 100, 50*time.Millisecond)

	fourth, joined := f.add(), time.Now()
	testutil.Eventually(t, time.Minute, func() error { return hasShare(op.status(), fourth, f.Nodes...) })
	t.Logf("the fourth node had its share after %v", time.Since(joined).Round(time.Second))
	awaitRest(op)
	testutil.Must(t, hasShare(op.status(), fourth, f.Nodes...))
	t.Logf("at rest after %v", op.status().Actions)
	tr.verify(fourth)
}

func TestLongReadOnlyHotRangeSpreadsOut(t *testing.T) {
	t.Parallel()
	f := startThree(t)
	tr, op := f.newTraffic(), f.operate(f.Nodes[0])
	readHot(tr, f.Nodes[0], func(int) string { return "90" })
	began := time.Now()
	op.await(func(status admin.Status) error {
		var err error
		for _, node := range f.Nodes {
			err = errors.Join(err, hasShare(status, node, f.Nodes...))
		}
		return err
	})
	t.Logf("the range had spread after %v and %v", time.Since(began).Round(time.Second), op.status().Actions)
	tr.verify(f.Nodes[1])
}

func TestLongDeadNodeIsRetiredAndTakesLoadWhenItReturns(t *testing.T) {
	t.Parallel()
	f := startThree(t, "--replace-after", "5s")
	through, dead := f.Nodes[0], f.Nodes[2]
	tr, op := f.newTraffic(), f.operate(through)
	f.kill(dead)
	// A log keeps about one journal's worth behind its snapshot, and each of the three gets six.
	tr.writes(through, 32<<10, 0)
	tr.awaitRows(3 * 6 * 32)
	tr.stop()
	readHot(tr, through, everywhere)
	tr.writes(through, 100, 50*time.Millisecond)
	op.await(func(status admin.Status) error {
		spread := described(status, f.Nodes[0]).Partitions > 2 && described(status, f.Nodes[1]).Partitions > 2
		return expect(len(status.Groups) == 3 && spread, "the groups are %+v and the nodes %+v", status.Groups, status.Nodes)
	})

	dead.Args = append(dead.Args, "--log-level", "debug")
	f.start(dead)
	op.awaitWhole(3)
	log, err := os.ReadFile(dead.Log)
	testutil.Must(t, err)
	if !bytes.Contains(log, []byte("Installed remote snapshot")) {
		t.Fatal("the node caught up without a snapshot")
	}
	op.await(func(status admin.Status) error { return hasShare(status, dead, f.Nodes...) })
	f.kill(f.Nodes[1])
	tr.awaitRows(20)
	tr.verify(dead)
}

func TestLongDeadNodesCopiesAreMadeAgain(t *testing.T) {
	t.Parallel()
	f := startThree(t, "--replace-after", "2s")
	through := f.Nodes[1]
	tr, op := f.newTraffic(), f.operate(through)
	tr.mixed(through)
	f.add()
	op.awaitWhole(4)
	f.kill(f.Nodes[0])
	op.await(func(status admin.Status) error {
		return expect(described(status, f.Nodes[0]).State == admin.Down && status.Copies == 3, "the groups are %+v", status.Groups)
	})
	f.run(through, "remove", f.Nodes[0].Name)
	op.awaitWhole(3)
	f.kill(f.Nodes[2])
	tr.awaitProgress()
	tr.verify(f.Nodes[3])
}
