package metaindex

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"testing"
	"time"

	"google.golang.org/grpc"

	"github.com/spillway-db/spillway/internal/base/codec"
	"github.com/spillway-db/spillway/internal/base/wire"
	"github.com/spillway-db/spillway/internal/cluster/peer"
	"github.com/spillway-db/spillway/internal/testing/peertest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/metadata"
)

// cluster has a voter on each node but the last, which only watches.
type cluster struct {
	t       testing.TB
	mesh    *peertest.Mesh
	servers []*Server
	clients []*Client
}

func newCluster(t testing.TB, voters int) *cluster {
	c := &cluster{t: t, mesh: peertest.New(t, voters+1)}
	var (
		workers  sync.WaitGroup
		replicas []*Replica
	)
	t.Cleanup(workers.Wait)
	logger := slog.New(slog.NewTextHandler(t.Output(), &slog.HandlerOptions{Level: slog.LevelError}))
	for i, id := range c.mesh.IDs {
		network := c.mesh.Network(id)
		client := NewClient(network, c.mesh.IDs[:1], logger)
		server, rpc := NewServer(client), grpc.NewServer(peer.ServerOptions()...)
		c.servers, c.clients = append(c.servers, server), append(c.clients, client)
		wire.RegisterIndexServer(rpc, server)
		workers.Go(func() {
			if err := rpc.Serve(network.RPCListener()); err != nil {
				t.Error(err)
			}
		})
		workers.Go(func() { client.Run(t.Context()) })
		t.Cleanup(rpc.Stop)
		if i == voters {
			break
		}
		config := ReplicaConfig{Node: id, Dir: t.TempDir(), Network: network, Logger: logger}
		if i == 0 {
			config.Found = &metadata.Found{Federation: metadata.Federation{ID: "f", Replicas: voters}, Founder: metadata.Node{ID: id, Name: "founder"}}
		}
		replica, err := OpenReplica(config)
		testutil.Must(t, err)
		t.Cleanup(func() { testutil.Must(t, replica.Close()) })
		workers.Go(func() { server.Run(t.Context(), replica, func(context.Context, uint64) {}) })
		replicas = append(replicas, replica)
	}
	testutil.Must(t, c.watcher().Sync(t.Context()))
	for _, id := range c.mesh.IDs[1:voters] {
		founder := replicas[0].Raft()
		testutil.Must(t, errors.Join(founder.AddLearner(t.Context(), id), founder.CaughtUp(t.Context(), id), founder.Promote(t.Context(), id)))
	}
	return c
}

func (c *cluster) watcher() *Client { return c.clients[len(c.clients)-1] }

func register(name string) metadata.Command {
	return metadata.Command{Register: &metadata.Register{Node: metadata.Node{ID: metadata.NodeID(name), Name: name}}}
}

func (c *cluster) propose(client *Client, command metadata.Command) {
	c.t.Helper()
	_, err := client.Propose(c.t.Context(), command)
	testutil.Must(c.t, err)
}

func encoded(state *metadata.State) []byte { return codec.Marshal(slices.Collect(state.Pages)) }

func TestCommandSentTwiceIsAppliedOnce(t *testing.T) {
	c := newCluster(t, 1)
	send := func() reply {
		response, err := c.servers[0].Propose(t.Context(), &wire.ProposeRequest{Id: "same", Command: codec.Marshal(register("x"))})
		testutil.Must(t, err)
		answer, err := codec.Unmarshal[reply](response.GetReply())
		testutil.Must(t, err)
		return answer
	}
	first := send()
	if second := send(); second.Result.Revision != first.Result.Revision {
		t.Fatalf("applied at revisions %d and %d", first.Result.Revision, second.Result.Revision)
	}

	original, restored := c.servers[0].replica.Load().machine, newMachine()
	var snapshot bytes.Buffer
	testutil.Must(t, original.Snapshot()(t.Context(), &snapshot))
	for cut := range snapshot.Len() {
		if restored.Restore(bytes.NewReader(snapshot.Bytes()[:cut])) == nil {
			t.Fatalf("a snapshot cut to %d bytes was accepted", cut)
		}
	}
	testutil.Must(t, restored.Restore(&snapshot))
	if _, remembered := restored.result("same"); !remembered || !bytes.Equal(encoded(restored.state()), encoded(original.state())) {
		t.Fatal("the snapshot lost the receipt or a record")
	}
}

func TestRefusalChangesNothingAndKeepsItsKind(t *testing.T) {
	c := newCluster(t, 1)
	before := c.watcher().State().Revision
	_, err := c.watcher().Propose(t.Context(), metadata.Command{DeleteTable: &metadata.DeleteTable{Name: "absent"}})
	testutil.Must(t, c.watcher().Sync(t.Context()))
	if !errors.Is(err, metadata.ErrNotFound) || c.watcher().State().Revision != before {
		t.Fatalf("got %v", err)
	}
}

func TestWatcherFarBehindGetsTheWholeState(t *testing.T) {
	c := newCluster(t, 1)
	c.mesh.Isolate(c.mesh.IDs[1])
	for i := range keptEntries + 10 {
		c.propose(c.clients[0], register(fmt.Sprint(i)))
	}
	c.mesh.Heal()
	testutil.Must(t, c.watcher().Sync(t.Context()))
	if !bytes.Equal(encoded(c.watcher().State()), encoded(c.clients[0].State())) {
		t.Fatal("the copies differ")
	}
}

func TestClientsLeaveASilentLeaderWhichThenAnswersNothing(t *testing.T) {
	c := newCluster(t, 3)
	c.propose(c.watcher(), register("before"))
	old := c.watcher().State().Index.Leader
	c.mesh.Silence(old)
	c.propose(c.watcher(), register("after"))
	if state := c.watcher().State(); state.Index.Leader == old || state.Node("before") == nil || state.Node("after") == nil {
		t.Fatalf("after the failover: %+v", state.Index)
	}
	ctx, cancel := context.WithTimeout(t.Context(), time.Second)
	defer cancel()
	if stale, err := c.servers[slices.Index(c.mesh.IDs, old)].Revision(ctx, &wire.RevisionRequest{}); err == nil {
		t.Fatalf("the deposed leader vouched for revision %d", stale.GetRevision())
	}
}

func TestNodeCutOffFromTheLeaderAloneGoesThroughAnother(t *testing.T) {
	c := newCluster(t, 2)
	c.mesh.Cut(c.watcher().State().Index.Leader, c.mesh.IDs[2])
	c.propose(c.watcher(), register("relayed"))
	c.propose(c.clients[0], register("direct"))
	testutil.Must(t, c.watcher().Sync(t.Context()))
	if state := c.watcher().State(); state.Node("relayed") == nil || state.Node("direct") == nil {
		t.Fatal("the copy lacks a change")
	}
}
