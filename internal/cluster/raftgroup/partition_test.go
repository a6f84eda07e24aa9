package raftgroup

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/metadata"
)

func TestIsolatedLeaderWithOnlyALearnerConfirmsAndCommitsNothing(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3, 1)
	c.start("n3")
	leader := c.onLeader(func(m *member) error {
		return errors.Join(m.AddLearner(t.Context(), "n3"), m.CaughtUp(t.Context(), "n3"), m.Confirm(t.Context(), m.term()))
	})
	term := leader.term()
	wantError(t, leader.Confirm(t.Context(), term+1), ErrNotLeader)
	for _, id := range c.IDs[:3] {
		c.Cut(leader.node, id)
	}
	proposal := leader.Propose([]byte("lost"))
	wantError(t, leader.Confirm(t.Context(), term), ErrNotLeader)
	_, err := proposal.Wait()
	wantError(t, err, ErrUnknown, ErrNotLeader)
}

func TestConfirmNeedsOnlyAMajorityAndNoDisk(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3, 0)
	c.Silence(c.followers(c.leader())[0].node)
	c.onLeader(func(leader *member) error {
		before := leader.raft.LastIndex()
		errs := make([]error, 200)
		var readers sync.WaitGroup
		for i := range errs {
			readers.Go(func() { errs[i] = leader.Confirm(t.Context(), leader.term()) })
		}
		readers.Wait()
		if leader.raft.LastIndex() != before {
			return errors.New("the log grew")
		}
		return errors.Join(errs...)
	})
}

func TestLoneVoterConfirmsWithoutAllocating(t *testing.T) {
	leader := newCluster(t, 1, 0).leader()
	ctx, term := t.Context(), leader.term()
	if allocations := testing.AllocsPerRun(1000, func() { testutil.Must(t, leader.Confirm(ctx, term)) }); allocations != 0 {
		t.Fatalf("%v allocations for each call", allocations)
	}
}

func TestLeadWaitsForASlowMachineToApplyEarlierTerms(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3, 0)
	old := c.leader()
	for _, m := range c.followers(old) {
		m.list.beforeApply.Store(new(func() {
			// Nothing is applied until this replica or its peer has won.
			for leader := m.Leader(); (leader == "" || leader == old.node) && m.ctx.Err() == nil; leader = m.Leader() {
				time.Sleep(time.Millisecond)
			}
			time.Sleep(time.Millisecond)
		}))
	}
	c.write("entry", 50, 1)
	c.stop(old.node)
	seen := make(chan int, 100)
	for _, m := range c.members {
		go m.Lead(t.Context(), func(context.Context, uint64) { seen <- len(m.list.all()) })
	}
	if n := await(t, "a new leader", seen); n < 50 {
		t.Fatalf("the new leader began with %d of 50 entries", n)
	}
}

func TestDivergentReplicaWithALongerLogTakesOneSnapshot(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3, 0)
	old := c.write("shared", 1, 1)
	c.converge()
	c.Isolate(old.node)
	var doomed Proposal[int]
	for range 1000 {
		doomed = old.Propose([]byte("doomed"))
	}
	_, err := doomed.Wait()
	wantError(t, err, ErrUnknown, ErrNotLeader)
	ended := stallSnapshot(t, old)

	c.write("real", 100, 1000, old)
	leader := c.write("last", 1, 1, old)
	for _, m := range c.followers(old) {
		testutil.Must(t, leader.CaughtUp(t.Context(), m.node))
		testutil.Must(t, m.TakeSnapshot(t.Context()))
	}
	// The leader may be retrying an append that would end the divergence, so start afresh.
	c.onLeader(func(m *member) error { return m.Transfer(t.Context(), "") }, old)
	c.Heal()
	c.write("healed", 1, 1)
	if items := c.converge(); slices.Contains(items, "doomed") || old.list.restoreCount() != 1 {
		t.Fatalf("%d installs led to %d items", old.list.restoreCount(), len(items))
	}
	wantError(t, await(t, "the local snapshot to give way", ended), errSuperseded)
	c.stop(old.node)
	c.start(old.node)
	c.converge()
}

// sender is the header of a request that a test makes in a leader's name.
func sender(node metadata.NodeID) raft.RPCHeader {
	return raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax, ID: []byte(node), Addr: []byte(node)}
}

func TestLateOrDamagedSnapshotChangesNothing(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 2, 0)
	leader := c.write("early", 10, 1)
	testutil.Must(t, leader.TakeSnapshot(t.Context()))
	header, file, err := leader.snapshots.open()
	testutil.Must(t, err)
	body, err := io.ReadAll(file)
	testutil.Must(t, errors.Join(err, file.Close()))
	c.write("late", 10, 1)
	c.converge()
	follower := c.followers(leader)[0]
	before := follower.raft.LastIndex()

	ask := &request{Kind: kindInstall, Term: leader.term(), Snapshot: &header}
	_, err = follower.inbox.install(ask, bytes.NewReader(body), sender(leader.node))
	testutil.Must(t, err)
	header.Index += 1000
	body[len(body)/2] ^= 1
	_, err = follower.inbox.install(ask, bytes.NewReader(body), sender(leader.node))
	wantError(t, err, ErrDamaged)

	leftovers, err := filepath.Glob(filepath.Join(c.path(follower.node), snapshotName+"*"))
	testutil.Must(t, errors.Join(err, follower.Err()))
	if _, last := follower.log.bounds(); last < before || follower.list.restoreCount() > 0 || len(leftovers) > 0 {
		t.Fatalf("the log went from %d to %d, with %d installs and files %v", before, last, follower.list.restoreCount(), leftovers)
	}
}

func TestLeaderWithADamagedSnapshotFailsInsteadOfSendingIt(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 1, 1)
	c.write("entry", 100, 1000)
	leader := c.write("last", 1, 1)
	testutil.Must(t, leader.TakeSnapshot(t.Context()))
	testutil.Must(t, os.Truncate(filepath.Join(c.path("n0"), snapshotName), 5000))
	learner := c.start("n1")
	if err := leader.AddLearner(t.Context(), "n1"); err != nil {
		wantError(t, err, ErrUnknown)
	}
	await(t, "the failure", leader.Failed())
	wantError(t, leader.Err(), ErrDamaged)
	testutil.Must(t, learner.Err())
}

func TestFollowerCommitsOnlyWhatTheLeaderShowedToMatch(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 0, 2)
	follower := c.start("n1")
	send := func(ask request, data ...string) {
		var body bytes.Buffer
		for _, text := range data {
			ask.Entries = append(ask.Entries, entryHeader{Term: ask.Term})
			testutil.Must(t, writeEntries(&body, []*raft.Log{{Data: []byte(text)}}))
		}
		answer, err := follower.inbox.append(&ask, bufio.NewReader(&body), sender("n0"))
		if err != nil || !answer.Success {
			t.Fatalf("got %+v, %v", answer, err)
		}
	}
	send(request{Term: 1}, "kept", "stale")
	send(request{Term: 2, Index: 1, IndexTerm: 1, Commit: 2})
	if commit := follower.raft.CommitIndex(); commit != 1 {
		t.Fatalf("committed up to %d, want 1", commit)
	}
}

func TestVoterWithAFreshSnapshotRefusesACandidateThatLacksIt(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 1, 1)
	leader := c.write("entry", 3, 1)
	testutil.Must(t, leader.TakeSnapshot(t.Context()))
	header, file, err := leader.snapshots.open()
	testutil.Must(t, err)
	voter := c.start("n1")
	stale := &raft.AppendEntriesRequest{RPCHeader: sender("n0"), Term: header.Term}
	for index := range header.Index + 5 {
		stale.Entries = append(stale.Entries, &raft.Log{Index: index + 1, Term: header.Term - 1})
	}
	_, err = voter.inbox.deliver(stale)
	testutil.Must(t, err)
	_, err = voter.inbox.install(&request{Term: header.Term, Snapshot: &header}, file, sender("n0"))
	testutil.Must(t, errors.Join(err, file.Close()))

	for indexTerm, want := range map[uint64]bool{header.Term - 1: false, header.Term: true} {
		answer, err := voter.inbox.answer(&request{Kind: kindPreVote, Term: header.Term + 1, Index: header.Index + 5, IndexTerm: indexTerm}, nil, sender("n0"))
		if err != nil || answer.Success != want {
			t.Fatalf("a log that ends in term %d got %+v, %v", indexTerm, answer, err)
		}
	}
}

func TestSlowFollowerAnswersHeartbeatsOfItsOwnTermOnly(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 2, 0)
	leader := c.leader()
	follower := c.followers(leader)[0]
	stalled, resume := make(chan struct{}), make(chan struct{})
	follower.disk.beforeSync.Store(new(func() error {
		follower.disk.beforeSync.Store(nil)
		close(stalled)
		<-resume
		return nil
	}))
	leader.Propose(nil)
	await(t, "the follower to stall", stalled)
	term := follower.raft.CurrentTerm()
	answer, err := follower.inbox.answer(&request{Kind: kindHeartbeat, Term: term}, nil, sender(leader.node))
	later := make(chan error, 1)
	go func() {
		_, err := follower.inbox.answer(&request{Kind: kindHeartbeat, Term: term + 1}, nil, sender(leader.node))
		later <- err
	}()
	time.Sleep(50 * time.Millisecond)
	during := follower.raft.CurrentTerm()
	close(resume)
	testutil.Must(t, errors.Join(err, await(t, "the later heartbeat", later)))
	if !answer.Success || during != term {
		t.Fatalf("the heartbeat got %+v, and the term went from %d to %d during an append", answer, term, during)
	}
}

func TestTransferLeavesNoWriteInDoubt(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3, 0)
	leader := c.leader()
	c.Silence(c.followers(leader)[0].node)
	var writers sync.WaitGroup
	var acknowledged atomic.Int32
	for range 8 {
		writers.Go(func() {
			for {
				if _, err := leader.Propose(nil).Wait(); err != nil {
					if !errors.Is(err, ErrNotLeader) {
						t.Errorf("got error %v", err)
					}
					return
				}
				acknowledged.Add(1)
			}
		})
	}
	testutil.Must(t, poll(t.Context(), func() bool { return acknowledged.Load() > 50 }))
	testutil.Eventually(t, patience, func() error { return leader.Transfer(t.Context(), "") })
	writers.Wait()
	successor := c.leader(leader)
	if got := len(successor.list.all()); got != int(acknowledged.Load()) {
		t.Fatalf("%d entries, of which %d were acknowledged", got, acknowledged.Load())
	}
	leader.leaving.mark()
	wantError(t, successor.Transfer(t.Context(), leader.node), ErrNoSuccessor)
}

func TestWritesResumeAfterTransfersThatFail(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3, 0)
	leader := c.leader()
	target := c.followers(leader)[0].node
	c.Isolate(target)
	for range 3 {
		// This is a target that vanishes after it was seen to be caught up.
		ctx, cancel := context.WithTimeout(t.Context(), 30*time.Millisecond)
		if err := leader.handOver(ctx, leader.reign.Load(), target); err == nil {
			t.Fatal("handed over to a node that is cut off")
		}
		cancel()
	}
	c.Isolate(leader.node)
	if err := leader.handOver(t.Context(), leader.reign.Load(), target); err == nil {
		t.Fatal("handed over while cut off")
	}
	c.Heal()
	c.onLeader(func(m *member) error {
		if m != leader {
			return errors.Join(m.Transfer(t.Context(), leader.node), errors.New("not led by the first leader yet"))
		}
		_, err := m.Propose(nil).Wait()
		return err
	})
}

func TestTimeoutNowFromAnEarlierTermIsIgnored(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 2, 0)
	leader := c.leader()
	answer, err := c.followers(leader)[0].inbox.answer(&request{Kind: kindTimeoutNow, Term: leader.term() - 1}, nil, sender(leader.node))
	if err != nil || answer.Success {
		t.Fatalf("got %+v, %v", answer, err)
	}
}

// TestRandomFaults has each leader write and read while links break and replicas restart.
func TestRandomFaults(t *testing.T) {
	t.Parallel()
	random := testutil.Rand(t)
	c := newCluster(t, 3, 0)
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	var clients sync.WaitGroup
	history := &history{t: t, written: map[int]string{}}
	for _, m := range c.members {
		clients.Go(func() { history.drive(ctx, m) })
	}
	for range 10 {
		id := c.IDs[random.IntN(len(c.IDs))]
		switch leader := c.leader(); random.IntN(6) {
		case 0:
			c.Isolate(leader.node)
			c.leader(leader)
		case 1:
			c.Cut(leader.node, id)
		case 2:
			c.stop(id)
			m := c.start(id)
			clients.Go(func() { history.drive(ctx, m) })
		case 3:
			if err := leader.Transfer(ctx, id); err != nil {
				t.Log(err)
			}
		default:
			c.Isolate(c.followers(leader)[0].node)
			c.write("filler", 40, 1000)
			for _, m := range c.members {
				if err := m.TakeSnapshot(ctx); err != nil {
					t.Log(err)
				}
			}
		}
		c.write("tick", 20, 1)
		c.Heal()
	}
	stop()
	clients.Wait()
	items := c.converge()
	for n, text := range history.written {
		if n > len(items) || items[n-1] != text {
			t.Fatalf("%q was acknowledged as entry %d, and is not there", text, n)
		}
	}
}

type history struct {
	t       *testing.T
	mu      sync.Mutex
	written map[int]string
	highest int
}

func (h *history) record(n int, text string) (highest int) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if earlier, taken := h.written[n]; taken {
		h.t.Errorf("%q and %q were both acknowledged as entry %d", earlier, text, n)
	}
	if n > 0 {
		h.written[n] = text
	}
	h.highest = max(h.highest, n)
	return h.highest
}

func (h *history) drive(ctx context.Context, m *member) {
	var lastTerm uint64
	m.Lead(ctx, func(ctx context.Context, term uint64) {
		if term <= lastTerm {
			h.t.Errorf("term %d was served after term %d", term, lastTerm)
		}
		lastTerm = term
		for i := 0; pause(ctx, time.Millisecond) == nil; i++ {
			floor := h.record(0, "")
			if m.Confirm(ctx, term) == nil && len(m.list.all()) < floor {
				h.t.Errorf("%s confirmed a read in term %d that misses entry %d", m.node, term, floor)
			}
			text := fmt.Sprintf("%d-%d", term, i)
			if n, err := m.Propose([]byte(text)).Wait(); err == nil {
				h.record(n, text)
			}
		}
	})
}

// A follower hears of each commit only with the next entry, which here comes too late to count.
func TestFollowerCatchesUpUnderATrickleOfWrites(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3, 0)
	c.onLeader(func(m *member) error {
		ctx, cancel := context.WithTimeout(t.Context(), successorTimeout)
		var writer sync.WaitGroup
		defer writer.Wait()
		defer cancel()
		if _, err := m.Propose([]byte("first")).Wait(); err != nil {
			return err
		}
		writer.Go(func() {
			for err := error(nil); err == nil && pause(ctx, (closeBehind+commitInterval)/2) == nil; {
				_, err = m.Propose([]byte("next")).Wait()
			}
		})
		return m.CaughtUp(ctx, c.followers(m)[0].node)
	})
}
