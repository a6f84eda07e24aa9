package node

import (
	"context"
	"slices"
	"sync"

	"google.golang.org/grpc"

	"github.com/spillway-db/spillway/internal/api/bigtableapi"
	"github.com/spillway-db/spillway/internal/base/grant"
	"github.com/spillway-db/spillway/internal/base/wire"
	"github.com/spillway-db/spillway/internal/cluster/gossip"
	"github.com/spillway-db/spillway/internal/cluster/metaindex"
	"github.com/spillway-db/spillway/internal/cluster/peer"
	"github.com/spillway-db/spillway/internal/cluster/raftgroup"
	"github.com/spillway-db/spillway/internal/cluster/replication"
	"github.com/spillway-db/spillway/internal/query/mutation"
	"github.com/spillway-db/spillway/internal/query/partitionscan"
	"github.com/spillway-db/spillway/internal/service/balancerservice"
	"github.com/spillway-db/spillway/internal/service/dataservice"
	"github.com/spillway-db/spillway/internal/service/router"
	"github.com/spillway-db/spillway/internal/storage/collector"
	"github.com/spillway-db/spillway/internal/storage/recovery"
	"github.com/spillway-db/spillway/internal/storage/segment"
	"github.com/spillway-db/spillway/metadata"
)

// assemble builds the parts and starts them. They stop in the opposite order.
func (n *Node) assemble() (err error) {
	self := n.identity.Node
	n.run(n.showPresence)
	n.guardClock()
	if n.yields, err = partitionscan.NewYieldPoint(); err != nil {
		return err
	}
	n.onClose(n.yields.Close)
	if err := n.watchDisks(); err != nil {
		return err
	}
	if err := n.connect(); err != nil {
		return err
	}
	n.index = metaindex.NewClient(n.network, n.identity.Voters, n.logger)
	n.index.Health = n.health
	n.suspects = segment.NewSuspects()
	n.segments = n.openLibrary(n.rewind.spare(n.disks.store.Guard(n.store)))
	n.scrubber = n.newScrubber()
	n.indexServer = metaindex.NewServer(n.index)
	n.pins = collector.NewPins(n.index.State)
	balancingConfig := balancerservice.Config{Node: self, Network: n.network, Index: n.index, Liveness: n.gossip, Health: n.health, Logger: n.logger}
	n.balancer = &balancerservice.Client{Config: balancingConfig}
	balancerServer := balancerservice.NewServer(balancingConfig)
	n.router = router.New(router.Config{Node: self, Network: n.network, Index: n.index, Alive: n.gossip.Alive})
	n.host = dataservice.NewHost(dataservice.Config{
		Node: self, Network: n.network, Index: n.index, Segments: n.segments, Pins: n.pins, Overflow: n.config.Overflow,
		Evaluate: mutation.Evaluate, Warm: n.router.Warm, Advise: n.balancer.Advise, Maintain: n.maintain, Vet: n.rewind.vetJournal,
		Resources: n.disks, Health: n.health, Clock: n.clock, Logger: n.logger,
	})
	n.router.Local = n.host

	n.gate = n.limitMemory()
	gated := peerCalls(n.gate)
	peers := grpc.NewServer(append(peer.ServerOptions(), gated.ServerOption(), grant.ServerOption(), bigtableapi.StreamWorkers(), grpc.WaitForHandlers(true))...)
	wire.RegisterIndexServer(peers, n.indexServer)
	wire.RegisterDataServer(gated.Wrap(peers), n.host)
	wire.RegisterPinsServer(peers, n.pins)
	wire.RegisterWitnessServer(peers, witness{node: n})
	wire.RegisterBalancerServer(peers, balancerServer)
	n.serveLevels(peers)
	clients := n.clientServer(peers, dataCalls(n.gate))
	joiners := grpc.NewServer(append(peer.ServerOptions(), grpc.WaitForHandlers(true))...)
	wire.RegisterAdmissionServer(joiners, &admission{node: n})

	n.serveHTTP(peers)
	n.serveGRPC(peers, n.network.RPCListener(), peerDrainLimit)
	n.run(n.index.Run)
	n.run(n.router.Run)
	if err := n.startReplicas(); err != nil {
		return err
	}
	n.run(balancerServer.Run)
	n.run(n.purgeStore)
	n.run(n.rewind.keepDeposit)
	n.run(n.rewind.watchReplicas)
	n.run(n.scrub)
	n.run(n.probeStore)
	n.run(n.watchVitals)
	n.run(n.watchClock)
	n.spawn(n.watchOwner)
	n.run(n.disks.share)
	n.run(n.disks.relieve)
	if n.scanServer != nil {
		n.run(n.scanServer.Run)
	}
	n.run(n.followLevel)
	n.spawn(n.takePart)
	n.serveGRPC(joiners, n.network.JoinListener(), 0)
	n.serveGRPC(clients, n.gate.Listener(n.clientListener), clientDrainLimit)
	return nil
}

// connect opens the peer port and starts to gossip.
func (n *Node) connect() (err error) {
	self := n.identity.Node
	n.network = peer.New(n.peerListener, peer.Config{Federation: n.identity.Federation, Node: self, Security: n.peerSecurity(), Health: n.health, Logger: n.logger})
	n.onClose(n.network.Close)
	for id, address := range n.identity.Peers {
		n.network.SetAddress(id, address)
	}
	for id, name := range n.identity.Names {
		n.network.SetName(id, name)
	}
	n.network.SetAddress(self, n.PeerAddress())
	n.gossip, err = gossip.Start(gossip.Config{
		Network: n.network, Node: self, Advertise: n.PeerAddress(), Seeds: n.config.Join, Logger: n.logger,
	})
	if err == nil {
		n.onClose(n.gossip.Close)
	}
	return err
}

// startReplicas opens the index's replica by what is on disk, since nothing else can until the index
// answers, and leaves the rest to the index.
func (n *Node) startReplicas() error {
	n.replicas = newReplicas(n)
	n.onClose(n.replicas.Close)
	stored, err := n.dir.groups()
	if err != nil {
		return err
	}
	if isNew := n.identity.Stage == founding; isNew || slices.Contains(stored, metadata.IndexGroup) {
		if err := n.replicas.launch(metadata.IndexGroup, isNew); err != nil {
			return err
		}
	} else if slices.Equal(n.identity.Voters, []metadata.NodeID{n.identity.Node}) {
		return n.withWayOut(n.replicas.missing(metadata.IndexGroup))
	}
	n.onClose(func() error { n.replicas.handOver(); return nil })
	n.spawn(func(ctx context.Context) error {
		if err := n.replicas.awaitIndex(ctx); err != nil {
			return err
		}
		n.resumeClock()
		if err := n.proveStore(ctx); err != nil {
			return err
		}
		if err := n.rewind.vetCopy(ctx); err != nil {
			return err
		}
		close(n.proved)
		return n.replicas.follow(ctx)
	})
	return nil
}

func (n *Node) openReplica(id metadata.ServiceID, bootstrap bool) (replica, error) {
	if id != metadata.IndexGroup {
		return n.host.Open(id, n.dir.groupDir(id), bootstrap, n.rewind.witnesses(id))
	}
	config := metaindex.ReplicaConfig{Node: n.identity.Node, Dir: n.dir.groupDir(id), Network: n.network, Clock: n.clock, Logger: n.logger}
	config.Witnesses, config.Vet = n.rewind.witnesses(id), n.rewind.vetLeader
	if bootstrap {
		config.Seed = n.seed
		config.Found = &metadata.Found{
			Federation: metadata.Federation{
				ID: n.identity.Federation, Segments: n.store.Location(), Replicas: n.config.Replicas,
				StoredLevel: n.dir.Level().Stored(),
			},
			Founder: n.record(),
		}
	}
	opened, err := metaindex.OpenReplica(config)
	return indexReplica{opened, n}, err
}

// indexReplica gives the leader of the metadata index its duties.
type indexReplica struct {
	*metaindex.Replica
	node *Node
}

func (r indexReplica) Run(ctx context.Context) {
	n := r.node
	n.indexServer.Run(ctx, r.Replica, func(ctx context.Context, term uint64) {
		// The duties read the node's copy, which must first show this term.
		for n.index.Sync(ctx) != nil {
			if ctx.Err() != nil {
				return
			}
		}
		n.resumeClock()
		var duties sync.WaitGroup
		duties.Go(func() { n.maintain(ctx, metadata.IndexGroup, r.Raft(), term) })
		keeper := &recovery.Keeper{Index: n.index, Store: recovery.Watched(n.store, n.rewind.audit), Health: n.health, Logger: n.logger}
		duties.Go(func() { keeper.Run(ctx) })
		duties.Go(func() {
			(&collector.Collector{
				Index: n.index, Store: keeper.Fence(n.segments), Horizon: keeper.Horizon, Audit: n.rewind.audit,
				Clock: n.clock, Ask: n.askPins, Health: n.health, Logger: n.logger,
			}).Run(ctx)
		})
		duties.Go(func() { n.operator.CompareSettings(ctx) })
		duties.Wait()
	})
}

func (n *Node) maintain(ctx context.Context, group metadata.ServiceID, replica *raftgroup.Replica, term uint64) {
	replication.Maintain(ctx, replication.Config{
		Replica: replica, Group: group, Term: term, Node: n.identity.Node, Index: n.index,
		Liveness: n.disks, ReplaceAfter: n.config.ReplaceAfter, Health: n.health, Logger: n.logger,
	})
}

func (n *Node) askPins(ctx context.Context, node metadata.NodeID) (*wire.PinnedResponse, error) {
	conn, err := n.network.Conn(node)
	if err != nil {
		return nil, err
	}
	return wire.NewPinsClient(conn).Pinned(ctx, &wire.PinnedRequest{})
}
