package metaindex

import (
	"context"
	"time"

	"github.com/spillway-db/spillway/internal/base/wire"
)

// relayLimit makes a relayed watcher look for the leader again. The leader answers before any relay
// does, so the watcher goes back to it if it can.
const relayLimit = 30 * time.Second

// relay passes a call on to the leader, for a node whose own way there is broken. Such a node can keep
// its journal's quorum, and would otherwise lead a data service that can commit nothing. Only a direct
// link to another node is used, so calls cannot go round in circles for longer than a link outlives
// its leader.
func relay[R any](ctx context.Context, c *Client, send func(context.Context, wire.IndexClient) (R, error)) (R, error) {
	direct := c.link.Load()
	if direct == nil || direct.relayed || direct.node == c.network.Self() {
		var none R
		return none, errNotLeader
	}
	return over(ctx, direct, send)
}

// relayWatch copies the leader's stream, and reports whether it sent anything.
func (s *Server) relayWatch(request *wire.WatchRequest, to wire.Index_WatchServer) (began bool, err error) {
	ctx, cancel := context.WithTimeout(to.Context(), relayLimit)
	defer cancel()
	return relay(ctx, s.client, func(ctx context.Context, index wire.IndexClient) (bool, error) {
		from, err := index.Watch(ctx, request)
		for err == nil {
			var response *wire.WatchResponse
			if response, err = from.Recv(); err == nil && (response.GetReferral() != nil || response.GetRelayed()) {
				err = errNotLeader
			}
			if err == nil {
				response.Relayed, began = true, true
				err = to.Send(response)
			}
		}
		return began, err
	})
}
