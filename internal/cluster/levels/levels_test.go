package levels

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/base/wire"
	"github.com/spillway-db/spillway/internal/testing/indextest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/metadata"
)

// directory remembers every level that it was given.
type directory struct {
	mu     sync.Mutex
	levels []metadata.Level
}

func (d *directory) history() []metadata.Level {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.Clone(d.levels)
}

func (d *directory) Level() metadata.Level {
	history := append([]metadata.Level{metadata.Level1}, d.history()...)
	return history[len(history)-1]
}

func (d *directory) SetLevel(level metadata.Level) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.levels = append(d.levels, level)
	return nil
}

// testNode is a Member that can be made to answer as the first release does.
type testNode struct {
	*Member
	indextest.Node
	dir       directory
	old, down atomic.Bool
	// pledging, if set, is called first at each pledge.
	pledging atomic.Pointer[func()]
}

func (n *testNode) Release(ctx context.Context, request *wire.ReleaseRequest) (*wire.ReleaseResponse, error) {
	if n.old.Load() {
		return wire.UnimplementedLevelsServer{}.Release(ctx, request)
	}
	return n.Member.Release(ctx, request)
}

func (n *testNode) Pledge(ctx context.Context, request *wire.PledgeRequest) (*wire.PledgeResponse, error) {
	if first := n.pledging.Load(); first != nil {
		(*first)()
	}
	if n.old.Load() {
		return wire.UnimplementedLevelsServer{}.Pledge(ctx, request)
	}
	return n.Member.Pledge(ctx, request)
}

type federation struct {
	t           *testing.T
	nodes       []*testNode
	storeMarked atomic.Bool
	storeFails  atomic.Bool
}

// start returns three nodes whose Members are not running.
func start(t *testing.T) *federation {
	t.Parallel()
	f := &federation{t: t}
	indextest.Start(t, 3, func(node indextest.Node, peers grpc.ServiceRegistrar) {
		n := &testNode{Node: node}
		n.Member = New(Config{
			Version: "v-" + string(node.ID), Network: node.Network, Index: node.Index, Directory: &n.dir,
			Alive: f.alive, MarkStore: f.markStore, Logger: slog.New(slog.DiscardHandler),
		})
		wire.RegisterLevelsServer(peers, n)
		f.nodes = append(f.nodes, n)
	})
	return f
}

func (f *federation) alive(id metadata.NodeID) bool {
	return slices.ContainsFunc(f.nodes, func(n *testNode) bool { return n.ID == id && !n.down.Load() })
}

func (f *federation) markStore(context.Context, metadata.Level) error {
	if f.storeFails.Load() {
		return errors.New("the store is away")
	}
	f.storeMarked.Store(true)
	return nil
}

func (f *federation) run() *federation {
	var running sync.WaitGroup
	f.t.Cleanup(running.Wait)
	for _, n := range f.nodes {
		running.Go(func() { n.Run(f.t.Context()) })
	}
	return f
}

// await requires the index to be at level, and waits until the directories are.
func (f *federation) await(level metadata.Level) {
	f.t.Helper()
	testutil.Must(f.t, f.nodes[0].Index.Sync(f.t.Context()))
	if got := f.nodes[0].Index.State().Level(); got != level || f.storeMarked.Load() != (level > metadata.Level1) {
		f.t.Fatalf("the level is %d, want %d; the store is marked: %v", got, level, f.storeMarked.Load())
	}
	testutil.Eventually(f.t, time.Minute, func() error {
		for _, n := range f.nodes {
			if n.dir.Level() != level {
				return fmt.Errorf("%s was given the levels %v", n.ID, n.dir.history())
			}
		}
		return nil
	})
}

func (f *federation) refused(code codes.Code, words ...string) {
	f.t.Helper()
	_, err := f.nodes[0].Finish(f.t.Context())
	for _, phrase := range words {
		if status.Code(err) != code || !strings.Contains(err.Error(), phrase) {
			f.t.Fatalf("got %v, want %v with %q", err, code, phrase)
		}
	}
}

// pledgeAll does the first half of a finish, and returns the command that is the second.
func (f *federation) pledgeAll() metadata.Command {
	raise := &metadata.RaiseLevel{To: metadata.Level2, Edition: f.nodes[0].Index.State().Index.Edition}
	for _, n := range f.nodes {
		_, err := n.Pledge(f.t.Context(), &wire.PledgeRequest{Level: uint32(raise.To), Edition: raise.Edition})
		testutil.Must(f.t, err)
		raise.Pledged = append(raise.Pledged, n.ID)
	}
	return metadata.Command{RaiseLevel: raise}
}

func TestEveryNodeMayFinishAtOnceAndAgain(t *testing.T) {
	f := start(t).run()
	var finishing errgroup.Group
	for _, n := range f.nodes {
		finishing.Go(func() error { _, err := n.Finish(t.Context()); return err })
	}
	testutil.Must(t, finishing.Wait())
	for _, n := range f.nodes {
		if history := n.dir.history(); len(history) == 0 || slices.Contains(history, metadata.Level1) {
			t.Errorf("%s was given the levels %v", n.ID, history)
		}
	}
	f.await(metadata.Level2)
	f.nodes[2].down.Store(true)
	if raised, err := f.nodes[1].Finish(t.Context()); raised || err != nil {
		t.Errorf("a second finish: %v, %v", raised, err)
	}
}

func TestRefusalNamesEachNodeAndMarksNone(t *testing.T) {
	f := start(t).run()
	f.nodes[1].old.Store(true)
	f.nodes[2].down.Store(true)
	f.refused(codes.FailedPrecondition, "Node n1 runs an older release", "Node n2 does not answer", "'spillway remove n2'")
	if history := f.nodes[0].dir.history(); len(history) > 0 {
		t.Errorf("the directory was given the levels %v", history)
	}
	f.await(metadata.Level1)
}

func TestNodeThatGoesBackDuringAFinishStopsItAndFreesTheOthers(t *testing.T) {
	f := start(t).run()
	f.nodes[2].pledging.Store(new(func() { f.nodes[2].old.Store(true) }))
	f.refused(codes.FailedPrecondition, "Node n2 runs an older release")
	if !slices.Contains(f.nodes[1].dir.history(), metadata.Level2) {
		t.Error("n1 never pledged")
	}
	f.await(metadata.Level1)
}

func TestNodeThatJoinsDuringAFinishStopsIt(t *testing.T) {
	f := start(t).run()
	f.nodes[2].pledging.Store(new(func() {
		if _, err := f.nodes[2].Index.Propose(t.Context(), metadata.Command{Register: &metadata.Register{Node: metadata.Node{ID: "late", Name: "late"}}}); err != nil {
			t.Error(err)
		}
	}))
	f.refused(codes.FailedPrecondition, "Node late does not answer")
	f.await(metadata.Level1)
}

func TestFinishThatIsCutShortIsCalledOffForGood(t *testing.T) {
	for name, callOff := range map[string]func(*testNode) *Member{
		"by a restart": func(n *testNode) *Member { return New(n.config) },
		"by time": func(n *testNode) *Member {
			n.pledge.expires = time.Now().Add(-time.Second)
			return n.Member
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := start(t)
			late := f.pledgeAll()
			testutil.Must(t, f.nodes[1].Settle(t.Context()))
			if level := f.nodes[1].dir.Level(); level != metadata.Level2 {
				t.Fatalf("a fresh pledge was taken back, to level %d", level)
			}
			testutil.Must(t, callOff(f.nodes[1]).Settle(t.Context()))
			if _, err := f.nodes[0].Index.Propose(t.Context(), late); !errors.Is(err, metadata.ErrConflict) || f.nodes[1].dir.Level() != metadata.Level1 {
				t.Fatalf("the late command got %v, and n1 was given the levels %v", err, f.nodes[1].dir.history())
			}
			f.run().await(metadata.Level1)
			_, err := f.nodes[0].Finish(t.Context())
			testutil.Must(t, err)
			f.await(metadata.Level2)
		})
	}
}

func TestNodeThatMissedTheRiseKeepsItsMark(t *testing.T) {
	f := start(t)
	f.nodes[0].Do(t, f.pledgeAll())
	testutil.Must(t, New(f.nodes[1].config).Settle(t.Context()))
	if history := f.nodes[1].dir.history(); slices.Contains(history, metadata.Level1) {
		t.Errorf("n1 was given the levels %v", history)
	}
}

func TestStoreIsMarkedOnceItIsBack(t *testing.T) {
	f := start(t).run()
	f.storeFails.Store(true)
	f.refused(codes.Unavailable, "is at level 2, but the segment store is not marked")
	f.storeFails.Store(false)
	testutil.Eventually(t, time.Minute, func() error {
		if !f.storeMarked.Load() {
			return errors.New("the store is not marked")
		}
		return nil
	})
}

func TestLevelIsTheDirectorysUntilTheIndexAnswers(t *testing.T) {
	m, state := New(Config{Directory: &directory{levels: []metadata.Level{metadata.Level2}}}), metadata.NewState()
	before := m.Level(state)
	if state.Revision++; before != metadata.Level2 || m.Level(state) != metadata.Level1 {
		t.Errorf("the level is %d, and then %d", before, m.Level(state))
	}
}
