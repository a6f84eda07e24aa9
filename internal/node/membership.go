package node

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/spillway-db/spillway/internal/base/health"
	"github.com/spillway-db/spillway/internal/base/notify"
	"github.com/spillway-db/spillway/metadata"
)

const membershipPause = 20 * time.Millisecond

// ErrRemoved is why a node stops after an operator has removed it.
var ErrRemoved = errors.New("this node has been removed from the federation")

// takePart registers the node, marks it ready, and then keeps its data service and its stored
// addresses current until ctx ends.
func (n *Node) takePart(ctx context.Context) error {
	select {
	case <-n.proved:
	case <-ctx.Done():
		return ctx.Err()
	}
	if err := n.insist(ctx, metadata.Command{Register: &metadata.Register{Node: n.record()}}); err != nil {
		return err
	}
	n.settleLevel(ctx)
	saved := *n.identity
	for unsaved, ready := true, false; ; {
		changed := n.index.Changed()
		state := n.index.State()
		self, home := state.Node(n.identity.Node), state.ServiceAt(n.identity.Node)
		if self.Standing == metadata.Removed && len(listedGroups(state, self.ID)) == 0 {
			return ErrRemoved
		}
		if unsaved = n.learnPeers(state, &saved) || unsaved; unsaved {
			err := n.dir.save(&saved)
			if err != nil && n.identity.Stage == founding && !ready {
				return fmt.Errorf("record the founding of the federation: %w", err)
			}
			n.health.Report(health.Topic{Kind: health.Disk, Subject: "the other nodes' addresses cannot be stored, so a restart may not find them"},
				err, "Make sure that the node's --data has room and can be written.")
			if unsaved = err != nil; unsaved {
				n.logger.Warn("could not store the peers' addresses", "error", err)
			}
		}
		wantsService := self.Standing == metadata.Active && self.Has(metadata.RoleData)
		// The service of a node that is out of space would only be retired again.
		if wantsService && home == nil && n.disks.shortages()[self.ID].Suspended == 0 {
			// A refusal means that the node's standing has just changed, which the next turn sees.
			if err := n.insist(ctx, metadata.Command{OpenService: &metadata.OpenService{Home: self.ID}}); err != nil && !errors.Is(err, metadata.ErrPrecondition) {
				return err
			}
		}
		if !ready && (!wantsService || n.served(home) || n.rewind.hasLost(home)) {
			ready = true
			close(n.ready)
		}
		pause := time.Minute
		if !ready {
			pause = membershipPause
		} else if unsaved {
			pause = health.Patience
		}
		if err := notify.Wait(ctx, changed, pause); err != nil {
			return err
		}
	}
}

// served reports whether a data service has a leader that takes requests, as far as this node can tell.
func (n *Node) served(service *metadata.Service) bool {
	if service == nil || service.Group.Leader == "" {
		return false
	}
	return n.host.Serves(service.ID) || (service.Group.Leader != n.identity.Node && n.gossip.Alive(service.Group.Leader))
}

// insist proposes a command that is safe to repeat, until the index accepts or refuses it.
func (n *Node) insist(ctx context.Context, command metadata.Command) error {
	for {
		_, err := n.index.Propose(ctx, command)
		if _, refused := errors.AsType[*metadata.Refusal](err); err == nil || refused {
			return err
		}
		if err := notify.Wait(ctx, nil, membershipPause); err != nil {
			return err
		}
		n.logger.Warn("waiting for the metadata index", "error", err)
	}
}

// learnPeers brings known up to date with the index, and reports whether that changed it. Only an
// address that has changed goes to the network, which may have a newer one from gossip.
func (n *Node) learnPeers(state *metadata.State, known *identity) bool {
	peers, names := make(map[metadata.NodeID]string), make(map[metadata.NodeID]string)
	for node := range state.Nodes {
		if peers[node.ID] = node.Peer; known.Peers[node.ID] != node.Peer {
			n.network.SetAddress(node.ID, node.Peer)
		}
		if names[node.ID] = node.Name; known.Names[node.ID] != node.Name {
			n.network.SetName(node.ID, node.Name)
		}
	}
	changed := !maps.Equal(peers, known.Peers) || !maps.Equal(names, known.Names) || !slices.Equal(state.Index.Voters, known.Voters)
	known.Peers, known.Names, known.Voters, known.Stage = peers, names, state.Index.Voters, member
	return changed
}
