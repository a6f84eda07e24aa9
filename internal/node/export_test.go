package node

import (
	"context"
	"errors"

	"github.com/spillway-db/spillway/internal/service/dataservice"
)

// Host returns the host of the node's data services.
func (n *Node) Host() *dataservice.Host { return n.host }

// TakeSnapshots has each of the node's replicas take a snapshot before one is due.
func (n *Node) TakeSnapshots(ctx context.Context) (err error) {
	for _, running := range n.replicas.all() {
		err = errors.Join(err, running.Raft().TakeSnapshot(ctx))
	}
	return err
}
