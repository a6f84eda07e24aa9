package node

import (
	"cloud.google.com/go/bigtable/apiv2/bigtablepb"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/admin"
	"github.com/spillway-db/spillway/internal/balancing"
	"github.com/spillway-db/spillway/internal/bigtableapi"
	"github.com/spillway-db/spillway/internal/router"
	"github.com/spillway-db/spillway/internal/scan"
	"github.com/spillway-db/spillway/internal/wire"
	"github.com/spillway-db/spillway/metadata"
)

// placingRouter is the router, with the balancer's choice of owners for new tables.
type placingRouter struct {
	*router.Router
	*balancing.Client
}

type unwiredReader struct{}

func (unwiredReader) ReadRows(*metadata.Table, *bigtablepb.ReadRowsRequest, scan.Consistency, bigtablepb.Bigtable_ReadRowsServer) error {
	return status.Error(codes.Unimplemented, "ReadRows is not served yet")
}

// clientServer returns the server for the client port, and adds to peers what its services need of
// other nodes.
func (n *Node) clientServer(_ *grpc.Server) *grpc.Server {
	server := grpc.NewServer(append(bigtableapi.ServerOptions(), scan.ServerOption(), grpc.WaitForHandlers(true))...)
	bigtableapi.Register(server, bigtableapi.Config{
		Index: n.index, Router: placingRouter{n.router, n.balancer}, Reader: unwiredReader{}, Logger: n.logger,
	})
	wire.RegisterAdminServer(server, &admin.Server{Index: n.index})
	return server
}
