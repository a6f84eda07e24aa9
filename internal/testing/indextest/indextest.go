// Package indextest runs a real metadata index on a peertest mesh, for tests of the parts that use one.
package indextest

import (
	"context"
	"log/slog"
	"sync"
	"testing"

	"google.golang.org/grpc"

	"github.com/spillway-db/spillway/internal/base/wire"
	"github.com/spillway-db/spillway/internal/cluster/metaindex"
	"github.com/spillway-db/spillway/internal/cluster/peer"
	"github.com/spillway-db/spillway/internal/testing/peertest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/metadata"
)

// Node is a registered data node, whose name is its id.
type Node struct {
	ID      metadata.NodeID
	Network *peer.Network
	Index   *metaindex.Client
}

// Start founds a federation of n nodes at level 1. The first is the index's one voter. serve adds
// services to each node's peer port, in order.
func Start(t testing.TB, n int, serve func(Node, grpc.ServiceRegistrar)) []Node {
	t.Helper()
	mesh, logger := peertest.New(t, n), slog.New(slog.NewTextHandler(t.Output(), &slog.HandlerOptions{Level: slog.LevelError}))
	var (
		nodes   []Node
		workers sync.WaitGroup
	)
	t.Cleanup(workers.Wait)
	for _, id := range mesh.IDs {
		node := Node{ID: id, Network: mesh.Network(id), Index: metaindex.NewClient(mesh.Network(id), mesh.IDs[:1], logger)}
		record := metadata.Node{ID: id, Name: string(id), Roles: []metadata.Role{metadata.RoleData}}
		server, rpc := metaindex.NewServer(node.Index), grpc.NewServer(peer.ServerOptions()...)
		wire.RegisterIndexServer(rpc, server)
		serve(node, rpc)
		workers.Go(func() {
			if err := rpc.Serve(node.Network.RPCListener()); err != nil {
				t.Error(err)
			}
		})
		t.Cleanup(rpc.Stop)
		workers.Go(func() { node.Index.Run(t.Context()) })
		if nodes = append(nodes, node); len(nodes) == 1 {
			replica, err := metaindex.OpenReplica(metaindex.ReplicaConfig{
				Node: id, Dir: t.TempDir(), Network: node.Network, Logger: logger,
				Found: &metadata.Found{Federation: metadata.Federation{ID: "f", Replicas: 1}, Founder: record},
			})
			testutil.Must(t, err)
			t.Cleanup(func() { testutil.Must(t, replica.Close()) })
			workers.Go(func() { server.Run(t.Context(), replica, func(context.Context, uint64) {}) })
		}
		node.Do(t, metadata.Command{Register: &metadata.Register{Node: record}})
	}
	for _, node := range nodes {
		testutil.Must(t, node.Index.Sync(t.Context()))
	}
	return nodes
}

// Do applies a command that must succeed.
func (n Node) Do(t testing.TB, command metadata.Command) metadata.Result {
	t.Helper()
	result, err := n.Index.Propose(t.Context(), command)
	testutil.Must(t, err)
	return result
}
