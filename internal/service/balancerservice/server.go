// Package balancerservice runs the load balancer as a service: one node at a time holds the role, and the
// others report to it.
package balancerservice

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/base/codec"
	"github.com/spillway-db/spillway/internal/base/health"
	"github.com/spillway-db/spillway/internal/base/notify"
	"github.com/spillway-db/spillway/internal/base/wire"
	"github.com/spillway-db/spillway/internal/cluster/metaindex"
	"github.com/spillway-db/spillway/internal/cluster/peer"
	"github.com/spillway-db/spillway/loadbalancer"
	"github.com/spillway-db/spillway/metadata"
)

const (
	checkEvery = 500 * time.Millisecond
	// vacantAfter is how long the active balancer may be down before another takes over.
	vacantAfter = time.Second
	placeLimit  = time.Second
	maxPlaced   = 1 << 20
)

var errInactive = status.Error(codes.Unavailable, "this node is not the active balancer")

// Liveness is what gossip knows.
type Liveness interface {
	Alive(metadata.NodeID) bool
	DownFor(metadata.NodeID) time.Duration
}

// Config is what a Server and a Client work with.
type Config struct {
	Node     metadata.NodeID
	Network  *peer.Network
	Index    *metaindex.Client
	Liveness Liveness
	Health   *health.Board
	Logger   *slog.Logger
}

// usable returns a test for data services whose leaders are up.
func (c *Config) usable(state *metadata.State) func(metadata.ServiceID) bool {
	return func(id metadata.ServiceID) bool {
		group, found := state.Group(id)
		return found && group.Leader != "" && c.Liveness.Alive(group.Leader)
	}
}

// Server answers while the metadata index names this node as the active balancer. Two that overlap
// for a moment do no harm, since every move is a compare-and-swap.
type Server struct {
	wire.UnimplementedBalancerServer
	config Config

	mu       sync.Mutex
	balancer *loadbalancer.Balancer
}

// NewServer returns a server that is not yet active.
func NewServer(config Config) *Server { return &Server{config: config} }

// Run claims the role whenever it is vacant, until ctx ends.
func (s *Server) Run(ctx context.Context) {
	topic := health.Topic{Kind: health.Balancer, Subject: "the load balancer's role is vacant and cannot be claimed"}
	for round := s.config.Health.NewRound(); ; round.Finish() {
		if state := s.config.Index.State(); s.vacant(state) {
			claim := &metadata.ClaimBalancer{Node: s.config.Node, Previous: state.Balancer}
			_, err := s.config.Index.Propose(ctx, metadata.Command{ClaimBalancer: claim})
			if err != nil && ctx.Err() == nil && !errors.Is(err, metadata.ErrConflict) {
				s.config.Logger.Warn("could not become the active balancer", "error", err)
				round.Report(topic, err, "Make sure that the metadata index has a quorum, and that the node can reach it.")
			}
		}
		if notify.Wait(ctx, nil, notify.Beat(checkEvery)) != nil {
			return
		}
	}
}

func (s *Server) vacant(state *metadata.State) bool {
	fit := func(node *metadata.Node) bool {
		return node != nil && node.Standing != metadata.Removed && node.Has(metadata.RoleBalancer)
	}
	return state.Balancer != s.config.Node && fit(state.Node(s.config.Node)) &&
		(!fit(state.Node(state.Balancer)) || s.config.Liveness.DownFor(state.Balancer) > vacantAfter)
}

// consult runs ask on the balancer, if this node is the active one.
func (s *Server) consult(ask func(*loadbalancer.Balancer, *metadata.State)) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	state := s.config.Index.State()
	if state.Balancer != s.config.Node {
		s.balancer = nil
		return errInactive
	}
	if s.balancer == nil {
		s.balancer = loadbalancer.New(loadbalancer.ReportInterval)
	}
	ask(s.balancer, state)
	return nil
}

// Advise implements wire.BalancerServer.
func (s *Server) Advise(_ context.Context, request *wire.AdviseRequest) (*wire.AdviseResponse, error) {
	report, err := codec.Unmarshal[loadbalancer.Report](request.GetReport())
	if err != nil {
		return nil, status.Error(codes.InvalidArgument, err.Error())
	}
	response := new(wire.AdviseResponse)
	return response, s.consult(func(balancer *loadbalancer.Balancer, state *metadata.State) {
		response.Advice = codec.Marshal(balancer.Advise(state, report, time.Now()))
	})
}

// Place implements wire.BalancerServer.
func (s *Server) Place(_ context.Context, request *wire.PlaceRequest) (*wire.PlaceResponse, error) {
	if request.GetPartitions() > maxPlaced {
		return nil, status.Errorf(codes.InvalidArgument, "at most %d partitions can be placed at once", maxPlaced)
	}
	response := new(wire.PlaceResponse)
	return response, s.consult(func(balancer *loadbalancer.Balancer, state *metadata.State) {
		for _, id := range balancer.Place(state, s.config.usable(state), int(request.GetPartitions())) {
			response.Services = append(response.Services, uint64(id))
		}
	})
}

// Scores implements wire.BalancerServer.
func (s *Server) Scores(context.Context, *wire.ScoresRequest) (*wire.ScoresResponse, error) {
	response := new(wire.ScoresResponse)
	return response, s.consult(func(balancer *loadbalancer.Balancer, _ *metadata.State) {
		response.Scores = codec.Marshal(balancer.Scores())
	})
}
