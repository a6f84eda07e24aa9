package raftgroup

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"

	"github.com/spillway-db/spillway/internal/testing/testutil"
)

func TestLoneVoterKeepsItsEntriesAcrossRestarts(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 1, 0)
	for round := range 6 {
		leader := c.write("entry", 40, 500)
		if round%2 == 1 {
			testutil.Must(t, leader.TakeSnapshot(t.Context()))
			c.write("after", round-1, 1)
		}
		want := leader.list.all()
		c.stop("n0")
		c.start("n0")
		if got := c.converge(); !slices.Equal(got, want) {
			t.Fatalf("round %d: %d items came back, of %d", round, len(got), len(want))
		}
	}
}

func TestFollowerTakesOverAndTheOldLeaderCatchesUpBySnapshot(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3, 0)
	old := c.write("before", 10, 1)
	c.stop(old.node)
	c.write("during", 200, 500)
	c.write("last", 1, 1)
	c.converge()
	for _, m := range c.members {
		testutil.Must(t, m.TakeSnapshot(t.Context()))
	}
	// The leader still holds the append that it was retrying, so start it afresh.
	c.onLeader(func(m *member) error { return m.Transfer(t.Context(), "") })
	back := c.start(old.node)
	if items := c.converge(); len(items) < 211 {
		t.Fatalf("only %d items survived", len(items))
	}
	if back.list.restoreCount() == 0 {
		t.Fatal("the old leader caught up without a snapshot")
	}
}

func TestProposalsKeepTheirOrder(t *testing.T) {
	t.Parallel()
	leader := newCluster(t, 1, 0).leader()
	var proposals []Proposal[int]
	for range 1000 {
		proposals = append(proposals, leader.Propose(nil))
	}
	for i, p := range proposals {
		if n, err := p.Wait(); err != nil || n != i+1 {
			t.Fatalf("proposal %d was applied as number %d: %v", i+1, n, err)
		}
	}
}

func TestLargestEntryReplicatesAndReadsBack(t *testing.T) {
	c := newCluster(t, 2, 0)
	data := bytes.Repeat([]byte("x"), MaxEntryBytes+1)
	_, err := c.leader().Propose(data).Wait()
	wantError(t, err, ErrTooLarge)
	c.onLeader(func(m *member) error {
		_, err := m.Propose(data[:MaxEntryBytes]).Wait()
		return err
	})
	c.stop("n1")
	c.start("n1")
	if items := c.converge(); len(items[0]) != MaxEntryBytes {
		t.Fatalf("the entry came back with %d bytes", len(items[0]))
	}
}

func TestWaitReturnsAcrossClose(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 1, 0)
	leader := c.leader()
	// A stalled machine leaves proposals in each of raft's queues.
	leader.list.beforeApply.Store(new(func() { <-leader.ctx.Done() }))
	var writers sync.WaitGroup
	for i := range 120 {
		p := leader.Propose(nil)
		writers.Go(func() {
			if _, err := p.Wait(); err != nil && !errors.Is(err, ErrUnknown) && !errors.Is(err, ErrNotLeader) {
				t.Errorf("got error %v", err)
			}
		})
		if i%10 == 0 {
			testutil.Must(t, poll(t.Context(), func() bool { return leader.raft.CommitIndex() > uint64(i+3) }))
		}
	}
	c.stop("n0")
	writers.Wait()
	_, err := leader.Propose(nil).Wait()
	wantError(t, err, ErrNotLeader)
	wantError(t, leader.Confirm(t.Context(), leader.term()), ErrNotLeader)
	leader.Lead(t.Context(), func(context.Context, uint64) { t.Error("a closed replica leads") })
}

func TestNothingIsAcknowledgedAfterAFailedSync(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 1, 0)
	leader := c.write("kept", 5, 1)
	broken := errors.New("input/output error")
	leader.disk.beforeSync.Store(new(func() error {
		leader.disk.beforeSync.Store(nil)
		return broken
	}))
	for range 3 {
		_, err := leader.Propose([]byte("doubtful")).Wait()
		wantError(t, err, ErrUnknown, ErrNotLeader)
	}
	await(t, "the failure", leader.Failed())
	wantError(t, leader.Err(), broken)
	wantError(t, leader.log.StoreLog(testEntry(leader.raft.LastIndex()+1, 1)), broken)
	c.stop("n0")
	c.start("n0")
	if items := c.converge(); len(items) < 5 || len(items) > 6 {
		t.Fatalf("got %v", items)
	}
}

func TestGroupOutlivesAFailedDiskAndTheReplicaCatchesUp(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3, 0)
	for _, pick := range []func(*member) *member{
		func(leader *member) *member { return c.followers(leader)[0] },
		func(leader *member) *member { return leader },
	} {
		victim := pick(c.leader())
		led := make(chan struct{})
		go func() {
			defer close(led)
			victim.Lead(t.Context(), func(ctx context.Context, _ uint64) { <-ctx.Done() })
		}()
		victim.disk.beforeSync.Store(new(func() error { return errors.New("no space left on device") }))
		c.write("entry", 20, 1)
		await(t, "the failure", victim.Failed())
		await(t, "Lead to return", led)
		c.stop(victim.node)
		c.start(victim.node)
		c.converge()
	}
}

func TestFailureToSaveTheTermIsReportedWithoutAPanic(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 2, 0)
	leader := c.leader()
	follower := c.followers(leader)[0]
	testutil.Must(t, os.Rename(c.path(follower.node), filepath.Join(c.dir, "gone")))
	if err := leader.Transfer(t.Context(), follower.node); err == nil {
		t.Fatal("a replica that cannot save its term took over")
	}
	await(t, "the failure", follower.Failed())
	wantError(t, follower.Err(), os.ErrNotExist)
}

func TestDamageMetWhileRunningIsReportedWithoutAPanic(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 1, 1)
	leader := c.write("first", 1, 1)
	path, data := onlySegment(t, c.path("n0"))
	writeFlipped(t, path, data, bytes.Index(data, []byte("first-")))
	c.write("filler", 100, 1000)
	c.write("last", 1, 1)
	learner := c.start("n1")
	if err := leader.AddLearner(t.Context(), "n1"); err != nil {
		wantError(t, err, ErrUnknown)
	}
	await(t, "the failure", leader.Failed())
	wantError(t, leader.Err(), ErrDamaged)
	if items := learner.list.all(); len(items) > 0 {
		t.Fatalf("the damage spread: %v", items[0])
	}
}

func TestApplyErrorStopsTheMachineAtThatEntry(t *testing.T) {
	t.Parallel()
	leader := newCluster(t, 1, 0).write("kept", 1, 1)
	bad, next := leader.Propose([]byte(poison)), leader.Propose([]byte("next"))
	_, err := bad.Wait()
	wantError(t, err, ErrUnknown)
	_, err = next.Wait()
	wantError(t, err, ErrUnknown, ErrNotLeader)
	await(t, "the failure", leader.Failed())
	if err := leader.TakeSnapshot(t.Context()); err == nil || len(leader.list.all()) != 1 {
		t.Fatalf("the machine went on to %v, and a snapshot gave %v", leader.list.all(), err)
	}
}

// stallSnapshot starts a snapshot that ends only when it is cancelled.
func stallSnapshot(t *testing.T, m *member) <-chan error {
	started, ended := make(chan struct{}), make(chan error, 1)
	m.list.beforeWrite.Store(new(func(ctx context.Context) error {
		m.list.beforeWrite.Store(nil)
		close(started)
		<-ctx.Done()
		return fmt.Errorf("gave up: %w", ctx.Err())
	}))
	go func() { ended <- m.TakeSnapshot(t.Context()) }()
	await(t, "the snapshot to start", started)
	return ended
}

func TestCloseCancelsASnapshotAndLosesNothing(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 1, 0)
	ended := stallSnapshot(t, c.write("entry", 50, 1))
	c.write("meanwhile", 1, 1)
	c.stop("n0")
	wantError(t, await(t, "the snapshot to end", ended), errClosed)
	c.start("n0")
	if items := c.converge(); len(items) != 51 {
		t.Fatalf("%d items, want 51", len(items))
	}
}

func TestSnapshotRightAfterAChangeOfMembers(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 1, 1)
	leader := c.write("entry", 1, 1)
	testutil.Must(t, leader.AddLearner(t.Context(), "n1"))
	testutil.Must(t, leader.TakeSnapshot(t.Context()))
	c.stop("n0")
	if _, learners := c.start("n0").Members(); len(learners) != 1 {
		t.Fatalf("learners %v came back from the snapshot", learners)
	}
}
