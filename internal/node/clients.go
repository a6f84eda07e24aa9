package node

import (
	"slices"

	"google.golang.org/grpc"

	"github.com/spillway-db/spillway/internal/access/memorybudget"
	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/api/bigtableapi"
	"github.com/spillway-db/spillway/internal/api/metrics"
	"github.com/spillway-db/spillway/internal/base/grant"
	"github.com/spillway-db/spillway/internal/base/wire"
	"github.com/spillway-db/spillway/internal/service/balancerservice"
	"github.com/spillway-db/spillway/internal/service/router"
)

// placingRouter is the router, with the balancer's choice of owners for new tables.
type placingRouter struct {
	*router.Router
	*balancerservice.Client
}

// clientServer returns the server for the client port, and adds to peers what its services need of
// other nodes.
func (n *Node) clientServer(peers *grpc.Server, gated memorybudget.Filter) *grpc.Server {
	n.requests = metrics.NewRequests()
	server := grpc.NewServer(slices.Concat(
		[]grpc.ServerOption{gated.ServerOption(), grant.ServerOption(), grpc.WaitForHandlers(true)},
		n.clientSecurity(), n.requests.ServerOptions(), bigtableapi.ServerOptions(),
	)...)
	scans := n.scanService()
	wire.RegisterScansServer(gated.Wrap(server), scans)
	wire.RegisterScansServer(gated.Wrap(peers), scans)
	bigtableapi.Register(gated.Wrap(server), bigtableapi.Config{
		Index: n.index, Router: placingRouter{n.router, n.balancer}, Reader: scans, Unready: n.unready, Logger: n.logger,
	})
	n.operator = &admin.Admin{
		Network: n.network, Index: n.index, Router: n.router, Host: n.host, Segments: n.segments,
		Levels: n.levels, Balancer: n.balancer, Liveness: n.gossip, Shortages: n.disks.shortages, Rewound: n.rewind.check, Overflow: n.config.Overflow,
		Health: n.health, SharedSettings: n.sharedSettings, Remembered: n.remembered(),
	}
	n.operator.Register(server, peers)
	return server
}
