package gossip

import (
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/spillway-db/spillway/internal/testing/peertest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/metadata"
)

const patience = 60 * time.Second

type cluster struct {
	*peertest.Mesh
	t     *testing.T
	nodes map[metadata.NodeID]*Gossip
	log   testutil.Log
}

func newCluster(t *testing.T, n int) *cluster {
	c := &cluster{Mesh: peertest.New(t, n), t: t, nodes: map[metadata.NodeID]*Gossip{}}
	for _, id := range c.IDs {
		c.start(id)
	}
	c.wantAlive(c.IDs...)
	return c
}

func (c *cluster) start(id metadata.NodeID, seeds ...string) {
	g, err := Start(Config{
		Network: c.Network(id), Node: id, Seeds: seeds, Logger: slog.New(slog.NewTextHandler(&c.log, nil)),
	})
	testutil.Must(c.t, err)
	c.t.Cleanup(func() { c.kill(g) })
	c.nodes[id] = g
}

// kill stops a node without a word to the others.
func (c *cluster) kill(g *Gossip) {
	g.cancel()
	g.workers.Wait()
	testutil.Must(c.t, g.list.Shutdown())
}

// wantAlive waits until each of these nodes thinks that exactly these are alive.
func (c *cluster) wantAlive(alive ...metadata.NodeID) {
	c.t.Helper()
	testutil.Eventually(c.t, patience, func() error {
		for _, observer := range alive {
			for _, id := range c.IDs {
				if got := c.nodes[observer].Alive(id); got != slices.Contains(alive, id) {
					return fmt.Errorf("%s thinks Alive(%s) is %v", observer, id, got)
				}
			}
		}
		return nil
	})
}

func (c *cluster) spreadLoad(from metadata.NodeID, load string) {
	c.t.Helper()
	testutil.Must(c.t, c.nodes[from].SetLoad([]byte(load)))
	testutil.Eventually(c.t, patience, func() error {
		for id, g := range c.nodes {
			if got := string(g.Load(from)); got != load {
				return fmt.Errorf("%s has load %q for %s", id, got, from)
			}
		}
		return nil
	})
}

func TestLoadSpreadsAndIsBounded(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3)
	c.spreadLoad("n0", "light")
	c.spreadLoad("n0", strings.Repeat("x", maxLoadBytes))
	if err := c.nodes["n0"].SetLoad(make([]byte, maxLoadBytes+1)); err == nil {
		t.Fatal("an oversized load was accepted")
	}
	longest := &Gossip{config: Config{Advertise: strings.Repeat("h", maxAddressBytes)}, load: make([]byte, maxLoadBytes)}
	if size := len(delegate{longest}.NodeMeta(0)); size > 512 {
		t.Fatalf("the largest card has %d bytes, at which memberlist panics", size)
	}
}

func TestDownForCountsFromStartForANodeNeverSeen(t *testing.T) {
	t.Parallel()
	g := newCluster(t, 1).nodes["n0"]
	before := time.Since(g.started)
	if down := g.DownFor("stranger"); down < before || down > time.Since(g.started) || g.Alive("stranger") {
		t.Fatalf("down for %v, and started %v ago", down, before)
	}
}

func TestNodeLeavesAndReturnsAtANewAddress(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3)
	c.spreadLoad("n2", "before")
	testutil.Must(t, c.nodes["n2"].Close())
	c.wantAlive("n0", "n1")
	if load := c.nodes["n0"].Load("n2"); load != nil {
		t.Fatalf("a node that left has load %q", load)
	}
	address := c.Move("n2").Address("n2")
	c.start("n2", c.Network("n0").Address("n0"))
	c.wantAlive(c.IDs...)
	c.spreadLoad("n2", "after")
	if got := c.Network("n1").Address("n2"); got != address {
		t.Fatalf("n1 has address %s for n2, want %s", got, address)
	}
}

func TestOnlyAFailureIsLoggedAndByName(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3)
	c.Network("n0").SetName("n1", "stopped")
	c.Network("n0").SetName("n2", "crashed")
	testutil.Must(t, c.nodes["n1"].Close())
	c.kill(c.nodes["n2"])
	c.log.Await(t, patience, `msg="a node is down" peer=crashed`)
	c.wantAlive("n0")
	if logged := c.log.String(); strings.Contains(logged, "peer=stopped") {
		t.Fatalf("a graceful stop was logged:\n%s", logged)
	}
}

func TestPartitionHealsAfterBothSidesGaveUp(t *testing.T) {
	t.Parallel()
	c := &cluster{Mesh: peertest.New(t, 3), t: t, nodes: map[metadata.NodeID]*Gossip{}}
	// The sides have never met, which is how memberlist sees it once it has forgotten its dead.
	c.Isolate("n0")
	for _, id := range c.IDs {
		c.start(id)
	}
	c.wantAlive("n1", "n2")
	c.Heal()
	c.wantAlive(c.IDs...)

	c.Silence("n0")
	c.wantAlive("n0")
	c.wantAlive("n1", "n2")
	c.Heal()
	c.wantAlive(c.IDs...)
	c.spreadLoad("n0", "healed")
}

func TestMassRestartOutranksOldDeathNotices(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 4)
	for _, id := range c.IDs[1:] {
		// Each update raises the node's incarnation above the one that it will restart with.
		c.spreadLoad(id, "old")
	}
	for _, id := range c.IDs[1:] {
		c.kill(c.nodes[id])
	}
	c.wantAlive("n0")
	for _, id := range c.IDs[1:] {
		c.Move(id)
		c.start(id, c.Network("n0").Address("n0"))
	}
	c.wantAlive(c.IDs...)
	c.spreadLoad("n3", "new")
}
