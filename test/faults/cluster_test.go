package faults

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"sync"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"

	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/testing/inject"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/internal/tools/launch"
)

// limit is how long a test waits for anything. It is generous, because machines get busy.
const limit = 2 * time.Minute

// cluster is a federation of instrumented processes, with their disks, clocks and network.
type cluster struct {
	*launch.Federation
	*controller
	*network
	t *testing.T
	// random is safe for concurrent use.
	random *rand.Rand
	disk   inject.Disk
	env    []string
	conns  map[*launch.Node]*grpc.ClientConn
	tables int
	// credentials are the administrator's, if the cluster has been secured.
	credentials admin.Credentials
	// crashing keeps a node from being started while its disk is losing power.
	crashing sync.Mutex
}

type lockedSource struct {
	mu     sync.Mutex
	source rand.Source
}

func (s *lockedSource) Uint64() uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.source.Uint64()
}

func newRandom(seed uint64) *rand.Rand { return rand.New(&lockedSource{source: rand.NewPCG(seed, 0)}) }

// newCluster returns a cluster without nodes. Journals and partitions hold 1 MiB, unless flags say otherwise.
func newCluster(t *testing.T, seed uint64, flags ...string) *cluster {
	t.Helper()
	binary, err := instrumented()
	testutil.Must(t, err)
	flags = append([]string{"--journal-size", "1MiB", "--partition-size", "1MiB", "--block-cache", "4MiB"}, flags...)
	c := &cluster{
		Federation: &launch.Federation{Binary: binary, Dir: t.TempDir(), Flags: flags}, disk: inject.Disk(t.TempDir()),
		controller: startController(t), network: newNetwork(t),
		t: t, random: newRandom(^seed), conns: map[*launch.Node]*grpc.ClientConn{},
	}
	t.Cleanup(c.close)
	return c
}

// startCluster starts a federation of n nodes.
func startCluster(t *testing.T, n int, flags ...string) *cluster {
	t.Helper()
	c := newCluster(t, testutil.Seed(t), flags...)
	c.grow(n)
	return c
}

var crashReport = regexp.MustCompile(`(?ms)^(panic: |fatal error: |WARNING: DATA RACE).{0,999}.{0,999}`)

func (c *cluster) close() {
	if err := c.Close(); err != nil {
		c.t.Error(err)
	}
	for _, node := range c.Nodes {
		log, err := os.ReadFile(node.Log)
		if crash := crashReport.Find(log); crash != nil || err != nil {
			c.t.Errorf("%s: %s %v", node.Name, crash, err)
		}
	}
	for _, node := range c.Nodes {
		if c.t.Failed() {
			c.t.Logf("the log of %s ends:\n%s", node.Name, node.LogTail())
		}
	}
}

// define adds a node without starting it. All that it writes lies below its Data.
func (c *cluster) define(flags ...string) *launch.Node {
	node, err := c.Define(flags...)
	testutil.Must(c.t, err)
	testutil.Must(c.t, os.Mkdir(node.Data, 0o700))
	// Later nodes join by this address, and keep using it.
	node.Peer = c.proxy(c.t, node.Name, node.Peer)
	node.Args = append(node.Args, "--data", dataDir(node), "--advertise-peer", node.Peer)
	node.Env = append([]string{
		inject.SocketVariable + "=" + c.socket, inject.NodeVariable + "=" + node.Name, inject.DiskVariable + "=" + string(c.disk),
	}, c.env...)
	c.conns[node] = c.dial(node.Listen, grpc.WithConnectParams(grpc.ConnectParams{
		Backoff: backoff.Config{BaseDelay: 20 * time.Millisecond, Multiplier: 1, MaxDelay: 20 * time.Millisecond}, MinConnectTimeout: limit,
	}))
	return node
}

func dataDir(node *launch.Node) string { return filepath.Join(node.Data, "data") }

// grow starts n more nodes, and waits until the federation has settled.
func (c *cluster) grow(n int) {
	c.t.Helper()
	for range n {
		c.define()
		c.revive()
	}
	c.settle()
}

// patience returns a context that ends after limit.
func (c *cluster) patience() context.Context {
	ctx, cancel := context.WithTimeout(c.t.Context(), limit)
	c.t.Cleanup(cancel)
	return ctx
}

func (c *cluster) eventually(condition func() error) {
	c.t.Helper()
	testutil.Eventually(c.t, limit, condition)
}

// revive starts the nodes that are not running, and waits until they are ready.
func (c *cluster) revive() {
	c.t.Helper()
	stopped := slices.DeleteFunc(slices.Clone(c.Nodes), (*launch.Node).Running)
	for _, node := range stopped {
		testutil.Must(c.t, node.Start())
	}
	for _, node := range stopped {
		c.awaitReady(node)
	}
}

// awaitReady asks on the client port, for which the cluster has credentials.
func (c *cluster) awaitReady(node *launch.Node) {
	c.t.Helper()
	ctx := c.patience()
	c.eventually(func() error {
		if !node.Running() {
			c.t.Fatalf("%s is not running", node.Name)
		}
		response, err := healthpb.NewHealthClient(c.conns[node]).Check(ctx, &healthpb.HealthCheckRequest{})
		if err == nil && response.GetStatus() != healthpb.HealthCheckResponse_SERVING {
			err = fmt.Errorf("%s is not ready", node.Name)
		}
		return err
	})
}

// capLogFiles makes the raft logs of the nodes that are defined from now on use small files. Only a file
// of up to twice that size is reused.
func (c *cluster) capLogFiles(bytes int) {
	c.env = append(c.env, fmt.Sprint(inject.LogFileVariable, "=", bytes))
}

func (c *cluster) anyNode() *launch.Node { return c.Nodes[c.random.IntN(len(c.Nodes))] }

func (c *cluster) named(name string) *launch.Node {
	return c.Nodes[slices.IndexFunc(c.Nodes, func(node *launch.Node) bool { return node.Name == name })]
}

func (c *cluster) others(than ...*launch.Node) []*launch.Node {
	return slices.DeleteFunc(slices.Clone(c.Nodes), func(node *launch.Node) bool { return slices.Contains(than, node) })
}

// routes returns the ways out of a node and into it.
func (c *cluster) routes(node *launch.Node) (out, in []route) {
	for _, other := range c.others(node) {
		out, in = append(out, route{node.Name, other.Name}), append(in, route{other.Name, node.Name})
	}
	return out, in
}

// The fates of what a crashed node had not synced.
func keepAll() bool  { return true }
func keepNone() bool { return false }

// anyFate is one of those, or a toss of a coin for each name and sector.
func (c *cluster) anyFate() func() bool {
	return []func() bool{keepAll, keepNone, func() bool { return c.random.IntN(2) == 0 }}[c.random.IntN(3)]
}

// crash kills nodes and cuts the power to their disks. If that is all of them, the segment store loses
// power too. It may be called from any goroutine.
func (c *cluster) crash(survives func() bool, nodes ...*launch.Node) {
	c.crashing.Lock()
	defer c.crashing.Unlock()
	var err error
	for _, node := range nodes {
		err = errors.Join(err, node.Pause())
	}
	for _, node := range nodes {
		err = errors.Join(err, node.Kill(), c.disk.LosePower(node.Data, survives))
	}
	if _, absent := os.Stat(c.Segments()); absent == nil && len(nodes) == len(c.Nodes) {
		err = errors.Join(err, c.disk.LosePower(c.Segments(), survives))
	}
	if err != nil {
		c.t.Errorf("crash: %v", err)
	}
}

// restart starts those of nodes that are not running. It may be called from any goroutine.
func (c *cluster) restart(nodes ...*launch.Node) {
	c.crashing.Lock()
	defer c.crashing.Unlock()
	for _, node := range nodes {
		if node.Running() {
			continue
		}
		if err := node.Start(); err != nil {
			c.t.Error(err)
		}
	}
}

// operate runs one of the operator's commands through any node that is running.
func operate[R any](ctx context.Context, c *cluster, command func(*admin.Client, context.Context) (R, error)) (result R, err error) {
	running := slices.DeleteFunc(slices.Clone(c.Nodes), func(node *launch.Node) bool { return !node.Running() })
	if len(running) == 0 {
		return result, errors.New("no node is running")
	}
	client, err := c.credentials.Dial(ctx, running[c.random.IntN(len(running))].Listen)
	if err != nil {
		return result, err
	}
	result, err = command(client, ctx)
	return result, errors.Join(err, client.Close())
}

// insist repeats a command until it succeeds.
func insist[R any](c *cluster, command func(*admin.Client, context.Context) (R, error)) (result R) {
	c.t.Helper()
	c.eventually(func() (err error) {
		result, err = operate(c.patience(), c, command)
		return err
	})
	return result
}

func (c *cluster) pauseBalancer(paused bool) {
	c.t.Helper()
	insist(c, func(a *admin.Client, ctx context.Context) (admin.Balancer, error) {
		return a.PauseBalancer(ctx, paused)
	})
}

// settle waits until every group has all its voters and each node leads one data service. It returns the
// leader of the metadata index.
func (c *cluster) settle() *launch.Node {
	c.t.Helper()
	return c.named(insist(c, func(a *admin.Client, ctx context.Context) (admin.Status, error) {
		status, err := a.Status(ctx)
		if err != nil || status.Stale || len(status.Groups) != len(c.Nodes)+1 {
			return status, fmt.Errorf("not settled: %+v: %w", status.Groups, err)
		}
		leaders := map[string]bool{"": true}
		for i, group := range status.Groups {
			if group.Live < min(len(c.Nodes), status.CopiesWanted) || len(group.Learners) > 0 || leaders[group.Leader] {
				return status, fmt.Errorf("not settled: %+v", status.Groups)
			}
			leaders[group.Leader] = i > 0
		}
		return status, nil
	}).Groups[0].Leader)
}

func (c *cluster) checkup() admin.Checkup {
	c.t.Helper()
	return insist(c, func(a *admin.Client, ctx context.Context) (admin.Checkup, error) {
		return a.Check(ctx, func(int64, int64) {})
	})
}

// audit requires that every node is running, and that check is clean.
func (c *cluster) audit() {
	c.t.Helper()
	if problems := c.checkup().Problems; len(problems) > 0 {
		c.t.Fatalf("check found: %q", problems)
	}
	for _, node := range c.Nodes {
		if !node.Running() {
			c.t.Fatalf("%s has stopped by itself", node.Name)
		}
	}
}
