// Package admin is the operator's view of a federation: the service behind commands such as status,
// check and drain, and its client.
package admin

import (
	"context"

	"github.com/spillway-db/spillway/internal/metaindex"
	"github.com/spillway-db/spillway/internal/wire"
)

// Server implements the Admin service.
type Server struct {
	wire.UnimplementedAdminServer
	Index *metaindex.Client
}

// FindTable implements the Admin service.
func (s *Server) FindTable(ctx context.Context, request *wire.TableRequest) (*wire.FindTableResponse, error) {
	table, err := s.Index.State().FindTable(request.GetTable())
	if err != nil {
		return nil, metaindex.RefusalStatus(err)
	}
	return &wire.FindTableResponse{Name: table.Name}, nil
}
