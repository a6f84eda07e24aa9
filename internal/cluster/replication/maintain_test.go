package replication

import (
	"context"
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

	"github.com/spillway-db/spillway/internal/cluster/raftgroup"
	"github.com/spillway-db/spillway/internal/testing/peertest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/metadata"
)

const patience = 60 * time.Second

func (f *federation) Propose(_ context.Context, command metadata.Command) (metadata.Result, error) {
	return f.apply(command)
}

// counter is a machine that counts its entries.
type counter struct{ n atomic.Int64 }

func (c *counter) Apply(uint64, uint64, []byte) (int64, error) { return c.n.Add(1), nil }

func (c *counter) Snapshot() raftgroup.Snapshot {
	n := c.n.Load()
	return func(_ context.Context, w io.Writer) error {
		_, err := fmt.Fprintln(w, n)
		return err
	}
}

func (c *counter) Restore(r io.Reader) error {
	var n int64
	_, err := fmt.Fscanln(r, &n)
	c.n.Store(n)
	return err
}

// hosts runs one service's real replicas wherever the index lists them, as nodes do.
type hosts struct {
	*federation
	mesh    *peertest.Mesh
	service metadata.ServiceID
	dir     string
	// acknowledged is the highest count that a write has returned.
	acknowledged atomic.Int64
}

func (h *hosts) run(id metadata.NodeID) (stop func()) {
	ctx, cancel := context.WithCancel(h.t.Context())
	var running sync.WaitGroup
	running.Go(func() {
		for h.await(ctx, id, true) {
			if err := h.host(ctx, id); err != nil {
				h.t.Error(err)
				return
			}
		}
	})
	stop = func() {
		cancel()
		running.Wait()
	}
	h.t.Cleanup(stop)
	return stop
}

func (h *hosts) await(ctx context.Context, id metadata.NodeID, listed bool) bool {
	for ctx.Err() == nil {
		if group, _ := h.State().Group(h.service); group.Includes(id) == listed {
			return true
		}
		time.Sleep(5 * time.Millisecond)
	}
	return false
}

func (h *hosts) host(ctx context.Context, id metadata.NodeID) error {
	listed, _ := h.State().Group(h.service)
	dir := filepath.Join(h.dir, string(id))
	logger := slog.New(slog.NewTextHandler(h.t.Output(), nil)).With("node", id)
	group, err := raftgroup.Open(raftgroup.Config[int64]{
		ID: h.service, Node: id, Dir: dir, Network: h.mesh.Network(id), Machine: &counter{},
		Bootstrap: listed.Term == 0, LogSegmentBytes: 64 << 10, Logger: logger,
	})
	if err != nil {
		return err
	}
	var leading sync.WaitGroup
	leading.Go(func() {
		group.Lead(ctx, func(ctx context.Context, term uint64) {
			if _, err := h.apply(metadata.Command{Lead: &metadata.Lead{Group: h.service, Node: id, Term: term}}); err != nil {
				return
			}
			leading.Go(func() { h.write(ctx, group) })
			Maintain(ctx, Config{Replica: group, Group: h.service, Term: term, Node: id, Index: h, Liveness: h, ReplaceAfter: replaceAfter, Logger: logger})
		})
	})
	unlisted := h.await(ctx, id, false)
	err = errors.Join(group.Close(), group.Err())
	leading.Wait()
	if unlisted {
		err = errors.Join(err, raftgroup.Destroy(dir))
	}
	return err
}

func (h *hosts) write(ctx context.Context, group *raftgroup.Group[int64]) {
	for ctx.Err() == nil {
		before := h.acknowledged.Load()
		n, err := group.Propose(nil).Wait()
		if err != nil {
			return
		}
		if n <= before {
			h.t.Errorf("the count fell from %d to %d: acknowledged writes were lost", before, n)
		}
		h.acknowledged.CompareAndSwap(before, n)
		time.Sleep(2 * time.Millisecond)
	}
}

func (h *hosts) want(leader metadata.NodeID, voters ...metadata.NodeID) {
	h.t.Helper()
	before := h.acknowledged.Load()
	testutil.Eventually(h.t, patience, func() error {
		group, _ := h.State().Group(h.service)
		if !slices.Equal(group.Voters, voters) || len(group.Learners) > 0 || (leader != "" && group.Leader != leader) {
			return fmt.Errorf("the group is %+v, want leader %q and voters %v", group, leader, voters)
		}
		if h.acknowledged.Load() == before {
			return errors.New("no write has been acknowledged")
		}
		return nil
	})
}

func TestRealGroupGrowsHealsGoesHomeAndDrains(t *testing.T) {
	h := &hosts{federation: found(t, 3), mesh: peertest.New(t, 4), dir: t.TempDir()}
	h.service = h.openService("n0")
	h.own(h.service)
	stopHome := h.run("n0")
	for _, id := range h.mesh.IDs[1:] {
		h.run(id)
	}
	h.want("n0", "n0")
	h.register("n1")
	h.register("n2")
	h.want("n0", "n0", "n1", "n2")

	stopHome()
	h.setDown("n0", long)
	h.register("n3")
	h.want("", "n1", "n2", "n3")

	// The home returns with the stale replica that it had no chance to delete.
	h.setStanding("n3", metadata.Draining)
	h.run("n0")
	h.setDown("n0", 0)
	h.want("n0", "n0", "n1", "n2")

	h.setStanding("n3", metadata.Active)
	h.setStanding("n0", metadata.Draining)
	h.want("", "n1", "n2", "n3")
	testutil.Eventually(t, patience, func() error {
		if _, err := os.Stat(filepath.Join(h.dir, "n0")); !os.IsNotExist(err) {
			return errors.New("the drained node still has its replica")
		}
		return nil
	})
}
