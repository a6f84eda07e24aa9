package node

import (
	"context"
	"errors"
	"fmt"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/base/notify"
	"github.com/spillway-db/spillway/internal/base/wire"
	"github.com/spillway-db/spillway/internal/storage/headroom"
	"github.com/spillway-db/spillway/internal/storage/objectstore"
	"github.com/spillway-db/spillway/metadata"
)

const (
	// witnessLimit is how long one peer may take to look for a proof, and proofLimit how long a node
	// keeps asking peers that fail to.
	witnessLimit = 2 * time.Second
	proofLimit   = 15 * time.Second
)

// writeProof leaves a token in the segment store, for another node to find.
func (n *Node) writeProof(ctx context.Context) (proof string, remove func(), err error) {
	if proof, err = objectstore.WriteProof(ctx, n.store); err != nil {
		return "", nil, fmt.Errorf("cannot write to the federation's segment store %s: %w", n.store.Location(), err)
	}
	return proof, func() {
		if err := objectstore.RemoveProof(ctx, n.store, proof); err != nil && ctx.Err() == nil {
			n.logger.Warn("left a proof in the segment store, to be purged later", "error", err)
		}
	}, nil
}

func (n *Node) checkProof(ctx context.Context, proof string) error {
	switch err := objectstore.CheckProof(ctx, n.store, proof); {
	case err == nil:
		return nil
	case errors.Is(err, objectstore.ErrWrongStore):
		return status.Error(codes.FailedPrecondition, err.Error())
	default:
		return status.Error(codes.Unavailable, err.Error())
	}
}

// witness checks other members' proofs.
type witness struct {
	wire.UnimplementedWitnessServer
	node *Node
}

func (w witness) CheckProof(ctx context.Context, request *wire.CheckProofRequest) (*wire.CheckProofResponse, error) {
	return &wire.CheckProofResponse{}, w.node.checkProof(ctx, request.GetProof())
}

// proveStore fails if another member says that this node's segment store is not its own. A copy carries
// the federation's id too, and segments built there would be lost to the others. A node that finds no
// one to ask goes ahead, and those that start later ask it.
func (n *Node) proveStore(ctx context.Context) error {
	for deadline := time.Now().Add(proofLimit); ; {
		err := n.askWitnesses(ctx)
		switch {
		case status.Code(err) == codes.FailedPrecondition:
			return fmt.Errorf("--segments %s: %s", n.store.Location(), status.Convert(err).Message())
		case err == nil:
			return nil
		case headroom.IsNoSpace(err) || time.Now().After(deadline):
			// Staying down could cost the others their quorum, over a fault that is probably theirs too.
			n.logger.Warn("starting without proof that the segment store is the one that the other nodes use", "error", err)
			return nil
		}
		n.logger.Debug("no proof of the segment store yet", "error", err)
		if err := notify.Wait(ctx, nil, witnessLimit/10); err != nil {
			return err
		}
	}
}

// askWitnesses returns the first verdict, or else the last failure of a peer that was in reach.
func (n *Node) askWitnesses(ctx context.Context) (err error) {
	state := n.index.State()
	candidates := []metadata.NodeID{state.Index.Leader}
	for other := range state.Nodes {
		candidates = append(candidates, other.ID)
	}
	for _, id := range candidates {
		if id == n.identity.Node || !n.network.Ready(ctx, id) {
			continue
		}
		if err = n.proveTo(ctx, id); err == nil || status.Code(err) == codes.FailedPrecondition {
			break
		}
	}
	return err
}

func (n *Node) proveTo(ctx context.Context, peer metadata.NodeID) error {
	ctx, cancel := context.WithTimeout(ctx, witnessLimit)
	defer cancel()
	conn, err := n.network.Conn(peer)
	if err != nil {
		return err
	}
	proof, remove, err := n.writeProof(ctx)
	if err != nil {
		return err
	}
	defer remove()
	_, err = wire.NewWitnessClient(conn).CheckProof(ctx, &wire.CheckProofRequest{Proof: proof})
	return err
}
