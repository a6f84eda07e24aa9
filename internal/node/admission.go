package node

import (
	"context"
	"errors"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/base/codec"
	"github.com/spillway-db/spillway/internal/base/wire"
	"github.com/spillway-db/spillway/metadata"
)

// admission lets other nodes join through this one.
type admission struct {
	wire.UnimplementedAdmissionServer
	node *Node
}

func (a *admission) Describe(ctx context.Context, request *wire.DescribeRequest) (*wire.DescribeResponse, error) {
	if err := a.node.index.Sync(ctx); err != nil {
		return nil, err
	}
	state := a.node.index.State()
	if err := state.Admits(metadata.Level(request.GetMaxLevel())); err != nil {
		return nil, status.Error(codes.FailedPrecondition, err.Error())
	}
	federation := state.Federation
	if a.node.holdsSegments() {
		// The data directory may have been moved since the founding.
		federation.Segments = a.node.store.Location()
	}
	return &wire.DescribeResponse{Federation: federation.ID, Segments: federation.Segments, Level: uint32(state.Level())}, nil
}

func (a *admission) Admit(ctx context.Context, request *wire.AdmitRequest) (*wire.AdmitResponse, error) {
	joiner, err := codec.Unmarshal[metadata.Node](request.GetNode())
	if err != nil || request.GetFederation() != a.node.identity.Federation {
		return nil, status.Error(codes.InvalidArgument, "the request is for another federation, or from a newer release")
	}
	if err := a.node.checkProof(ctx, request.GetProof()); err != nil {
		return nil, err
	}
	replaces, err := predecessor(a.node.index.State(), joiner, a.node.gossip.Alive)
	if err != nil {
		return nil, err
	}
	err = a.register(ctx, metadata.Register{Node: joiner, Replaces: replaces}, metadata.Level(request.GetMaxLevel()))
	if refusal, refused := errors.AsType[*metadata.Refusal](err); refused {
		return nil, status.Error(codes.FailedPrecondition, refusal.Message)
	} else if err != nil {
		return nil, err
	}
	state := a.node.index.State()
	response := &wire.AdmitResponse{Peers: make(map[string]string), Level: uint32(state.Level())}
	for node := range state.Nodes {
		response.Peers[string(node.ID)] = node.Peer
	}
	for _, id := range state.Index.Voters {
		response.IndexVoters = append(response.IndexVoters, string(id))
	}
	return response, nil
}

// register vouches for the joiner up to the federation's present level and no further, since a leader
// at level 1 could not read more. The index refuses it if the level rises meanwhile.
func (a *admission) register(ctx context.Context, command metadata.Register, highest metadata.Level) error {
	for {
		state := a.node.index.State()
		if err := state.Admits(highest); err != nil {
			return err
		}
		command.Supports = state.Level().Stored()
		_, err := a.node.index.Propose(ctx, metadata.Command{Register: &command})
		if err == nil || a.node.index.State().Level() == state.Level() {
			return err
		}
	}
}

// predecessor returns the node that joiner takes over from: one of the same name whose data directory
// has been wiped. It refuses if that node is running. The index refuses if it cannot do without it.
func predecessor(state *metadata.State, joiner metadata.Node, alive func(metadata.NodeID) bool) (metadata.NodeID, error) {
	old := state.NodeNamed(joiner.Name)
	if old == nil || old.ID == joiner.ID {
		return "", nil
	}
	// Gossip takes seconds to notice a death, but two nodes cannot hold one address.
	if old.Peer != joiner.Peer && alive(old.ID) {
		return "", status.Errorf(codes.AlreadyExists, "the node at %s is already named %s; choose another --name", old.Peer, old.Name)
	}
	return old.ID, nil
}
