package metaindex

import (
	"context"
	"crypto/rand"
	"sync/atomic"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/base/codec"
	"github.com/spillway-db/spillway/internal/base/health"
	"github.com/spillway-db/spillway/internal/base/notify"
	"github.com/spillway-db/spillway/internal/base/wire"
	"github.com/spillway-db/spillway/metadata"
)

const (
	// heartbeatEvery lets a watcher tell a quiet leader from a paused one.
	heartbeatEvery = 500 * time.Millisecond
	// electionWait is how long a follower holds a watch, so that it can answer the moment it wins.
	electionWait = 500 * time.Millisecond
)

var errNotLeader = status.Error(codes.Unavailable, "this node does not lead the metadata index")

// Server answers for the index while this node's replica, if it has one, leads.
type Server struct {
	wire.UnimplementedIndexServer
	// client is this node's, and the way to the leader for nodes that cannot reach it.
	client  *Client
	replica atomic.Pointer[Replica]
	leading atomic.Pointer[leadership]
	elected notify.Broadcast
}

type leadership struct {
	ctx     context.Context
	replica *Replica
	term    uint64
}

// NewServer returns a server without a replica.
func NewServer(client *Client) *Server { return &Server{client: client} }

// Run serves from replica until ctx ends. It calls duties in each term that the replica leads.
func (s *Server) Run(ctx context.Context, replica *Replica, duties func(ctx context.Context, term uint64)) {
	s.replica.Store(replica)
	defer s.replica.Store(nil)
	replica.group.Lead(ctx, func(ctx context.Context, term uint64) {
		stuck := health.Topic{Kind: health.Index, Subject: "the new leader of the metadata index cannot begin to serve"}
		defer s.client.Health.Clear(stuck)
		for {
			err := replica.announce(ctx, term)
			s.client.Health.Report(stuck, err, "Make sure that the other voters are in reach, and have room on their disks.")
			if err == nil {
				break
			}
			if notify.Wait(ctx, nil, heartbeatEvery) != nil {
				return
			}
			replica.config.Logger.Warn("could not take up the lead of the metadata index", "error", err)
		}
		s.leading.Store(&leadership{ctx: ctx, replica: replica, term: term})
		defer s.leading.Store(nil)
		s.elected.Notify()
		duties(ctx, term)
		<-ctx.Done()
	})
}

// announce founds the federation if that is still to do, and records this replica as leader.
func (r *Replica) announce(ctx context.Context, term uint64) error {
	if err := r.sow(ctx); err != nil {
		return err
	}
	if r.config.Vet != nil {
		if err := r.config.Vet(ctx, r.machine.state(), func(ctx context.Context) error { return r.group.Confirm(ctx, term) }); err != nil {
			return err
		}
	}
	var commands []metadata.Command
	if r.config.Found != nil && r.machine.state().Revision == 0 {
		commands = append(commands, metadata.Command{Found: r.config.Found})
	}
	commands = append(commands, metadata.Command{Lead: &metadata.Lead{Group: metadata.IndexGroup, Node: r.config.Node, Term: term}})
	for _, command := range commands {
		answer, err := r.execute(ctx, term, rand.Text(), command)
		if err != nil {
			return err
		}
		if answer.Refusal != nil {
			return answer.Refusal
		}
	}
	return nil
}

// Propose implements wire.IndexServer.
func (s *Server) Propose(ctx context.Context, request *wire.ProposeRequest) (*wire.ProposeResponse, error) {
	command, err := codec.Unmarshal[metadata.Command](request.GetCommand())
	if err != nil || request.GetId() == "" {
		return nil, status.Errorf(codes.InvalidArgument, "the leader of the metadata index cannot read the command: %v", err)
	}
	leader := s.leading.Load()
	if leader == nil {
		return relay(ctx, s.client, func(ctx context.Context, index wire.IndexClient) (*wire.ProposeResponse, error) {
			return index.Propose(ctx, request)
		})
	}
	answer, err := leader.replica.execute(ctx, leader.term, request.GetId(), command)
	if err != nil {
		return nil, status.Error(codes.Unavailable, err.Error())
	}
	return &wire.ProposeResponse{Reply: codec.Marshal(answer)}, nil
}

// Revision implements wire.IndexServer.
func (s *Server) Revision(ctx context.Context, request *wire.RevisionRequest) (*wire.RevisionResponse, error) {
	leader := s.leading.Load()
	if leader == nil {
		return relay(ctx, s.client, func(ctx context.Context, index wire.IndexClient) (*wire.RevisionResponse, error) {
			return index.Revision(ctx, request)
		})
	}
	if leader.replica.group.Confirm(ctx, leader.term) != nil {
		return nil, errNotLeader
	}
	return &wire.RevisionResponse{Revision: uint64(leader.replica.machine.state().Revision)}, nil
}

// Watch implements wire.IndexServer.
func (s *Server) Watch(request *wire.WatchRequest, stream wire.Index_WatchServer) error {
	ctx, elected := stream.Context(), s.elected.Next()
	if s.leading.Load() == nil {
		if err := notify.Wait(ctx, elected, electionWait); err != nil {
			return status.FromContextError(err).Err()
		}
	}
	// A node acts on its first state, even deleting replicas by it, so a deposed leader must not send one.
	leader := s.leading.Load()
	if leader == nil || leader.replica.group.Confirm(ctx, leader.term) != nil {
		if began, err := s.relayWatch(request, stream); began {
			return err
		}
		return stream.Send(&wire.WatchResponse{Referral: s.referral()})
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(leader.ctx, cancel)()
	for sent := metadata.Revision(request.GetAfterRevision()); ; {
		changed := leader.replica.machine.changed.Next()
		state, entries, held := leader.replica.machine.since(sent)
		var err error
		if held && sent != 0 {
			err = stream.Send(&wire.WatchResponse{Entries: entries})
		} else {
			err = sendPages(stream, state)
		}
		if err != nil {
			return err
		}
		sent = max(sent, state.Revision)
		if notify.Wait(ctx, changed, notify.Beat(heartbeatEvery)) != nil {
			return errNotLeader
		}
	}
}

func sendPages(stream wire.Index_WatchServer, state *metadata.State) error {
	for page := range state.Pages {
		if err := stream.Send(&wire.WatchResponse{Page: codec.Marshal(page)}); err != nil {
			return err
		}
	}
	return stream.Send(&wire.WatchResponse{LastPage: true})
}

func (s *Server) referral() *wire.Referral {
	replica := s.replica.Load()
	if replica == nil {
		return &wire.Referral{}
	}
	leader := replica.group.Leader()
	address := s.client.network.Address(leader)
	return &wire.Referral{Node: string(leader), Address: address}
}
