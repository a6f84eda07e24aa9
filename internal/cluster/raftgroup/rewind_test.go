package raftgroup

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/metadata"
)

func TestOnlyAnOlderCopyFallsShortOfAMark(t *testing.T) {
	t.Parallel()
	at := func(index, term uint64) metadata.Position { return metadata.Position{Index: index, Term: term} }
	mark := HighWater{Last: at(10, 3), Era: 3, Admitted: 4}
	owed := mark
	owed.Owed = true
	for name, c := range map[string]struct {
		mark  HighWater
		files extent
		older bool
	}{
		"as it was":                      {mark, extent{last: at(10, 3), term: 3, admitted: 4}, false},
		"ahead of a stale mark":          {mark, extent{last: at(99, 3), term: 3, admitted: 4}, false},
		"one entry short":                {mark, extent{last: at(9, 3), term: 3, admitted: 4}, true},
		"a longer log of an older term":  {mark, extent{last: at(20, 2), term: 2, admitted: 4}, true},
		"cut short by a later leader":    {mark, extent{last: at(8, 2), term: 4, admitted: 4}, false},
		"elections do not settle a debt": {owed, extent{last: at(9, 3), term: 7, admitted: 4}, true},
		"a later leader does":            {owed, extent{last: at(9, 7), term: 7, admitted: 4}, false},
		"made afresh since":              {owed, extent{term: 3, admitted: 11}, false},
		"the replica before it":          {mark, extent{last: at(2, 1), term: 1}, true},
		"never marked":                   {HighWater{}, extent{last: at(2, 1), term: 1}, false},
	} {
		for _, found := range [][]HighWater{{c.mark, {}}, {{}, c.mark}} {
			if got := weigh(c.files, found...); got.Owed != c.older || (got.Owed && got.Last != mark.Last) {
				t.Errorf("%s: got %+v", name, got)
			}
		}
	}
}

// keepCopy stops a replica, and returns what puts its files back as they are now.
func (c *cluster) keepCopy(id metadata.NodeID) (restore func()) {
	c.stop(id)
	aside := c.t.TempDir()
	testutil.Must(c.t, os.CopyFS(aside, os.DirFS(c.path(id))))
	return func() {
		testutil.Must(c.t, errors.Join(os.RemoveAll(c.path(id)), os.CopyFS(c.path(id), os.DirFS(aside))))
	}
}

// startMarked starts a replica that keeps a mark.
func (c *cluster) startMarked(id metadata.NodeID) *member {
	m := &member{list: &list{}}
	var err error
	m.Group, err = Open(Config[int]{
		ID: 7, Node: id, Dir: c.path(id), Network: c.Network(id), Machine: m.list, LogSegmentBytes: testSegmentBytes,
		Witnesses: Witnesses{File: filepath.Join(c.dir, "marks", string(id))}, Logger: testLogger(c.t).With("node", id),
	})
	testutil.Must(c.t, err)
	c.members[id] = m
	c.t.Cleanup(func() { testutil.Must(c.t, m.Close()) })
	return m
}

func TestOlderCopyVotesAsIfItHadForgottenNothing(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3, 0)
	c.write("old", 1, 1)
	c.converge()
	c.stop("n2")
	restore := c.keepCopy("n1")
	c.stop("n0")
	c.startMarked("n0")
	c.startMarked("n1")
	c.write("new", 1, 1)
	before := c.members["n1"].memory.gauge.read()
	c.stop("n0")
	c.stop("n1")
	restore()

	// The laggard's log is as long as the copy's, and the two are a majority.
	older := c.startMarked("n1")
	if short := older.Shortfall(); short == nil || !short.Own || short.Needs != before.Last {
		t.Fatalf("the copy falls short by %+v, and had reached %+v", short, before)
	}
	end, err := c.start("n2").logEnd()
	testutil.Must(t, err)
	from := raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax, ID: []byte("n2"), Addr: []byte("n2")}
	for why, ask := range map[string]request{
		"a candidate without what it had":   {Kind: kindVote, Term: before.Voted + 1, Index: end.Index, IndexTerm: end.Term},
		"a second candidate in a past term": {Kind: kindVote, Term: before.Voted, Index: before.Last.Index, IndexTerm: before.Last.Term},
	} {
		if answer, err := older.inbox.answer(&ask, nil, from); err != nil || answer.Success {
			t.Fatalf("it voted for %s: %v", why, err)
		}
	}
	c.startMarked("n0")
	if items := c.converge(); !slices.Contains(items, "new-0") || older.Shortfall() != nil {
		t.Fatalf("the group has %q, and the copy lacks %v", items, older.Shortfall())
	}
}

func TestMarkThatHangsCountsAsAnAppendThatHangs(t *testing.T) {
	t.Parallel()
	leader := newCluster(t, 1, 0).write("first", 1, 1)
	_, before := leader.log.bounds()
	leader.memory.gauge.mu.Lock()
	defer leader.memory.gauge.mu.Unlock()
	leader.Propose([]byte("second"))
	testutil.Eventually(t, patience, func() error {
		// Once the entry is stored and the log is free, only the mark is left to write.
		if _, last := leader.log.bounds(); last == before || !leader.log.writing.TryLock() {
			return errors.New("the entry is yet to be stored")
		}
		defer leader.log.writing.Unlock()
		if leader.log.appending.Load() == nil {
			return errors.New("the append is no longer being timed")
		}
		return nil
	})
}

func TestSurvivorKeepsWhatAnOlderMajorityLacks(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3, 0)
	c.write("old", 1, 1)
	c.converge()
	restores := []func(){c.keepCopy("n0"), c.keepCopy("n1")}
	c.stop("n2")
	for _, id := range c.IDs {
		c.startMarked(id)
	}
	c.write("new", 3, 1)
	c.converge()
	var lastTerm uint64
	for _, id := range c.IDs {
		stopped := c.members[id]
		c.stop(id)
		lastTerm = max(lastTerm, stopped.raft.CurrentTerm())
	}
	rewind := func() {
		for _, restore := range restores {
			restore()
		}
		c.start("n0")
		c.start("n1")
	}

	// With no witness in reach, the older copies go their own way.
	rewind()
	// They must also get past the survivor's term, or it would be elected, and be the leader that stops.
	for c.onLeader(func(*member) error { return nil }).raft.CurrentTerm() <= lastTerm {
		for _, id := range []metadata.NodeID{"n0", "n1"} {
			c.stop(id)
			c.start(id)
		}
	}
	c.write("fork", 5, 1)
	survivor := c.startMarked("n2")
	testutil.Eventually(t, patience, func() error {
		if !errors.Is(errors.Join(c.members["n0"].Err(), c.members["n1"].Err()), ErrForked) || !survivor.Contradicted() {
			return errors.New("no leader has stopped")
		}
		return nil
	})

	// With the survivor there from the start, they follow it. It is restarted, since it would not stand for
	// election once it had heard how far the fork got.
	for _, id := range c.IDs {
		c.stop(id)
	}
	c.startMarked("n2")
	rewind()
	if items := c.converge(); !slices.Contains(items, "new-2") || slices.Contains(items, "fork-0") {
		t.Fatalf("the group has %q", items)
	}
}
