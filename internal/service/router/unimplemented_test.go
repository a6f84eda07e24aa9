package router

import (
	"context"
	"sync/atomic"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/base/wire"
	"github.com/spillway-db/spillway/internal/testing/indextest"
	"github.com/spillway-db/spillway/metadata"
)

// olderLeader has no call but Write, which gives these outcomes in turn. Nil stands for UNIMPLEMENTED.
type olderLeader struct {
	wire.UnimplementedDataServer
	outcomes []*wire.WriteResponse
	tries    atomic.Int64
}

func (l *olderLeader) Write(ctx context.Context, request *wire.WriteRequest) (*wire.WriteResponse, error) {
	if try := l.tries.Add(1); try <= int64(len(l.outcomes)) && l.outcomes[try-1] != nil {
		return l.outcomes[try-1], nil
	}
	return l.UnimplementedDataServer.Write(ctx, request)
}

func routerTo(t *testing.T, leader *olderLeader) (*Router, uint64) {
	nodes := indextest.Start(t, 2, func(_ indextest.Node, peers grpc.ServiceRegistrar) { wire.RegisterDataServer(peers, leader) })
	owner, self := nodes[0], nodes[1]
	service := self.Do(t, metadata.Command{OpenService: &metadata.OpenService{Home: owner.ID}}).ID
	self.Do(t, metadata.Command{Lead: &metadata.Lead{Group: metadata.ServiceID(service), Node: owner.ID, Term: 1}})
	return New(Config{Node: self.ID, Network: self.Network, Index: self.Index, Alive: func(metadata.NodeID) bool { return true }}), service
}

func TestUnimplementedMeansThatATryWasNotApplied(t *testing.T) {
	applied, uncertain := &wire.WriteResponse{Outcome: wire.WriteResponse_OUTCOME_APPLIED}, &wire.WriteResponse{Outcome: wire.WriteResponse_OUTCOME_UNCERTAIN}
	for name, c := range map[string]struct {
		outcomes []*wire.WriteResponse
		want     codes.Code
	}{
		"a bundle falls back on a plain write": {[]*wire.WriteResponse{applied}, codes.OK},
		"a first try is refused at once":       {[]*wire.WriteResponse{nil}, codes.Unimplemented},
		"an earlier try is still asked after":  {[]*wire.WriteResponse{uncertain, nil, applied}, codes.OK},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			leader := &olderLeader{outcomes: c.outcomes}
			r, service := routerTo(t, leader)
			if _, err := r.deliver(t.Context(), &wire.WriteRequest{Service: service}); status.Code(err) != c.want || int(leader.tries.Load()) != len(c.outcomes) {
				t.Errorf("got %v after %d tries", err, leader.tries.Load())
			}
		})
	}
}

func TestUnimplementedTasksAreNotRetried(t *testing.T) {
	r, service := routerTo(t, &olderLeader{})
	for _, err := range []error{r.Spread(t.Context(), 1), r.flushService(t.Context(), metadata.ServiceID(service))} {
		if status.Code(err) != codes.Unimplemented {
			t.Errorf("got %v", err)
		}
	}
}
