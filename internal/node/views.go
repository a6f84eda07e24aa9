package node

import (
	"context"

	"google.golang.org/grpc"

	"github.com/spillway-db/spillway/internal/access/httpguard"
	"github.com/spillway-db/spillway/internal/api/console"
	"github.com/spillway-db/spillway/internal/api/heat"
	"github.com/spillway-db/spillway/internal/api/metrics"
	"github.com/spillway-db/spillway/internal/base/wire"
)

// addViews adds the console, the metrics and the profiles to routes, and starts what records for them.
func (n *Node) addViews(routes *httpguard.Mux, peers grpc.ServiceRegistrar) {
	recorder := &heat.Recorder{Network: n.network, Index: n.index, Host: n.host, Alive: n.gossip.Alive}
	wire.RegisterHeatServer(peers, recorder)
	n.run(recorder.Run)
	console.Register(routes, console.Config{Admin: n.operator, Heat: recorder, Version: n.config.Version, Logger: n.logger})

	tasks := metrics.NewTasks()
	n.run(func(ctx context.Context) { tasks.Follow(ctx, n.index, n.identity.Node) })
	figures := metrics.Config{
		Admin: n.operator, Scans: n.scans, Gate: n.gate, Data: n.disks.data, Store: n.disks.store, Unready: n.unready,
		Scrub: n.scrubber, ReplicaFaults: &n.replicaFaults, Version: n.config.Version, Logger: n.logger,
	}
	if n.certs != nil {
		figures.CertificateExpiry = n.certs.Expiry
	}
	metrics.Register(routes, figures, n.requests, tasks)
}
