package gossip

import (
	"context"
	"io"
	"net"
	"sync"
	"time"

	"github.com/spillway-db/spillway/internal/cluster/peer"
	"github.com/spillway-db/spillway/metadata"
)

// farewellLife keeps a farewell from excusing the crash of a node that was back before it was missed.
const farewellLife = 30 * time.Second

// sayFarewell tells each live node that this one is stopping on purpose, which memberlist's events do
// not show. A node that misses it only logs the stop as a failure.
func (g *Gossip) sayFarewell() {
	ctx, cancel := context.WithTimeout(context.Background(), streamTimeout)
	defer cancel()
	var calls sync.WaitGroup
	for id := range g.config.Network.Addresses() {
		if id == g.config.Node || !g.Alive(id) {
			continue
		}
		calls.Go(func() {
			conn, err := g.config.Network.Dial(ctx, id, peer.GossipFarewells)
			if err == nil {
				// The other end hangs up once it has taken note, so the farewell comes before the departure.
				context.AfterFunc(ctx, func() { peer.Discard(conn) })
				_, err = io.Copy(io.Discard, conn)
			}
			if err != nil {
				g.config.Logger.Debug("a node missed the farewell", "peer", g.config.Network.Name(id), "error", err)
			}
		})
	}
	calls.Wait()
}

func (g *Gossip) receiveFarewell(conn net.Conn, from metadata.NodeID) {
	defer peer.Discard(conn)
	g.mu.Lock()
	defer g.mu.Unlock()
	if m, known := g.members[from]; known {
		m.farewell = time.Now()
		g.members[from] = m
	}
}
