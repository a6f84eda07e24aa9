package raftgroup

import (
	"context"
	"encoding/gob"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/raft-wal/types"

	"github.com/spillway-db/spillway/internal/testing/peertest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/metadata"
)

const (
	patience         = 60 * time.Second
	testSegmentBytes = 16 << 10
	poison           = "poison"
)

// list is a machine that keeps every entry, and answers with their number.
type list struct {
	mu       sync.Mutex
	items    []string
	restores int
	// beforeApply and beforeWrite let a test stall the machine.
	beforeApply atomic.Pointer[func()]
	beforeWrite atomic.Pointer[func(context.Context) error]
}

func (l *list) Apply(_, _ uint64, data []byte) (int, error) {
	if hook := l.beforeApply.Load(); hook != nil {
		(*hook)()
	}
	if string(data) == poison {
		return 0, errors.New("cannot decode the entry")
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.items = append(l.items, string(data))
	return len(l.items), nil
}

func (l *list) Snapshot() Snapshot {
	items := l.all()
	return func(ctx context.Context, w io.Writer) error {
		if hook := l.beforeWrite.Load(); hook != nil {
			if err := (*hook)(ctx); err != nil {
				return err
			}
		}
		return gob.NewEncoder(w).Encode(items)
	}
}

func (l *list) Restore(r io.Reader) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.items = nil
	l.restores++
	return gob.NewDecoder(r).Decode(&l.items)
}

func (l *list) all() []string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.items)
}

func (l *list) restoreCount() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.restores
}

// disk is the real file system, with a hook before each sync of the log.
type disk struct {
	types.VFS
	beforeSync atomic.Pointer[func() error]
}

type diskFile struct {
	types.WritableFile
	disk *disk
}

func (d *disk) Create(dir, name string, size uint64) (types.WritableFile, error) {
	file, err := d.VFS.Create(dir, name, size)
	return diskFile{file, d}, err
}

func (d *disk) OpenWriter(dir, name string) (types.WritableFile, error) {
	file, err := d.VFS.OpenWriter(dir, name)
	return diskFile{file, d}, err
}

func (f diskFile) Sync() error {
	if hook := f.disk.beforeSync.Load(); hook != nil {
		if err := (*hook)(); err != nil {
			return err
		}
	}
	return f.WritableFile.Sync()
}

type member struct {
	*Group[int]
	list *list
	disk *disk
}

type cluster struct {
	*peertest.Mesh
	t       testing.TB
	dir     string
	members map[metadata.NodeID]*member
}

// newCluster starts a group of voters, and that many more networks as spares.
func newCluster(t testing.TB, voters, spares int) *cluster {
	c := &cluster{Mesh: peertest.New(t, voters+spares), t: t, dir: t.TempDir(), members: map[metadata.NodeID]*member{}}
	for _, id := range c.IDs[:voters] {
		c.start(id)
	}
	for _, id := range c.IDs[min(1, voters):voters] {
		c.onLeader(func(m *member) error { return m.AddLearner(t.Context(), id) })
		c.onLeader(func(m *member) error { return m.CaughtUp(t.Context(), id) })
		c.onLeader(func(m *member) error { return m.Promote(t.Context(), id) })
	}
	return c
}

func testLogger(t testing.TB) *slog.Logger {
	level := slog.LevelInfo
	if os.Getenv("SPILLWAY_TEST_DEBUG") != "" {
		level = slog.LevelDebug
	}
	return slog.New(slog.NewTextHandler(t.Output(), &slog.HandlerOptions{Level: level}))
}

func (c *cluster) path(id metadata.NodeID) string { return filepath.Join(c.dir, string(id)) }

func (c *cluster) open(id metadata.NodeID) (*member, error) {
	m := &member{list: &list{}, disk: &disk{VFS: newLogFS()}}
	var err error
	m.Group, err = open(Config[int]{
		ID: 7, Node: id, Dir: c.path(id), Network: c.Network(id), Machine: m.list,
		Bootstrap: id == c.IDs[0], LogSegmentBytes: testSegmentBytes, Logger: testLogger(c.t).With("node", id),
	}, m.disk)
	if err != nil {
		return nil, err
	}
	c.members[id] = m
	c.t.Cleanup(func() { testutil.Must(c.t, m.Close()) })
	return m, nil
}

func (c *cluster) start(id metadata.NodeID) *member {
	c.t.Helper()
	m, err := c.open(id)
	testutil.Must(c.t, err)
	return m
}

func (c *cluster) stop(id metadata.NodeID) {
	c.t.Helper()
	testutil.Must(c.t, c.members[id].Close())
	delete(c.members, id)
}

// onLeader repeats action until it succeeds on an established leader, other than those excepted.
func (c *cluster) onLeader(action func(*member) error, except ...*member) (leader *member) {
	c.t.Helper()
	testutil.Eventually(c.t, patience, func() error {
		err := errors.New("no leader")
		for _, leader = range c.members {
			if _, notLeading := leader.reigning(); notLeading == nil && !slices.Contains(except, leader) {
				if err = action(leader); err == nil {
					break
				}
			}
		}
		return err
	})
	return leader
}

func (c *cluster) leader(except ...*member) *member {
	c.t.Helper()
	return c.onLeader(func(m *member) error { return m.barrier() }, except...)
}

func (c *cluster) followers(leader *member) (followers []*member) {
	for _, id := range c.IDs {
		if m := c.members[id]; m != nil && m != leader {
			followers = append(followers, m)
		}
	}
	return followers
}

// write commits count entries of about size bytes, each at least once.
func (c *cluster) write(label string, count, size int, except ...*member) *member {
	c.t.Helper()
	return c.onLeader(func(m *member) (err error) {
		var proposals []Proposal[int]
		for i := range count {
			proposals = append(proposals, m.Propose(fmt.Appendf(nil, "%s-%0*d", label, size, i)))
		}
		for _, p := range proposals {
			_, failure := p.Wait()
			err = errors.Join(err, failure)
		}
		return err
	}, except...)
}

// converge waits until every machine holds what the leader's does, and returns that.
func (c *cluster) converge() (items []string) {
	c.t.Helper()
	c.onLeader(func(leader *member) error {
		if err := leader.barrier(); err != nil {
			return err
		}
		items = leader.list.all()
		for id, m := range c.members {
			if got := m.list.all(); !slices.Equal(got, items) {
				return fmt.Errorf("%s has %d items and differs from the leader, with %d; its fault is %w", id, len(got), len(items), m.Err())
			}
		}
		return nil
	})
	return items
}

func (m *member) term() uint64 { return m.reign.Load().term }

func await[T any](t testing.TB, what string, ch <-chan T) T {
	t.Helper()
	select {
	case value := <-ch:
		return value
	case <-time.After(patience):
		t.Fatalf("still waiting for %s", what)
		panic("unreachable")
	}
}

func wantError(t testing.TB, err error, targets ...error) {
	t.Helper()
	if !slices.ContainsFunc(targets, func(target error) bool { return errors.Is(err, target) }) {
		t.Fatalf("got error %v, want one of %v", err, targets)
	}
}
