package node

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/spillway-db/spillway/internal/base/health"
	"github.com/spillway-db/spillway/internal/base/notify"
	"github.com/spillway-db/spillway/internal/cluster/raftgroup"
	"github.com/spillway-db/spillway/internal/storage/scrub"
	"github.com/spillway-db/spillway/metadata"
)

const (
	scrubFile = "SCRUB"
	// replicaRestFactor leaves most of the scrub's rate to the segments, however long the logs are.
	replicaRestFactor = 3
	// mendPause is the wait for another try at a replica that only its own memory can save.
	mendPause = 2 * time.Second
)

func (n *Node) newScrubber() *scrub.Scrubber {
	return scrub.New(scrub.Config{
		Node: n.identity.Node, Index: n.index, Alive: n.gossip.Alive, Segments: n.segments, File: n.dir.join(scrubFile),
		Rate: n.config.ScrubRate, Rest: n.config.ScrubRest, Health: n.health, Logger: n.logger,
	})
}

// scrub reads the node's share of the segments, and its own replicas, until ctx ends.
func (n *Node) scrub(ctx context.Context) {
	select {
	case <-n.proved:
	case <-ctx.Done():
		return
	}
	var segments sync.WaitGroup
	defer segments.Wait()
	segments.Go(func() { n.scrubber.Run(ctx) })
	for pause := n.scrubber.FirstRest(); n.config.ScrubRate > 0 && notify.Wait(ctx, nil, pause) == nil; {
		began, unmended := time.Now(), false
		// A map's order varies, so a node that keeps restarting does not always read the same replica first.
		for id, running := range n.replicas.all() {
			unmended = !n.scrubReplica(ctx, id, running.Raft()) || unmended
		}
		if pause = max(n.config.ScrubRest, replicaRestFactor*time.Since(began)); unmended {
			pause = min(pause, mendPause)
		} else {
			n.health.Clear(damagedReplica)
		}
	}
}

var damagedReplica = health.Topic{Kind: health.Damage, Subject: "the files of a running replica are damaged, and would not survive a restart"}

// scrubReplica reports whether the replica is sound, or is being rebuilt.
//
// Its own memory is tried before the other copies, because a rebuild gives up a vote. If several copies are
// damaged at once, each would give up its own in the belief that the others were sound.
func (n *Node) scrubReplica(ctx context.Context, id metadata.ServiceID, replica *raftgroup.Replica) bool {
	over := func() bool {
		running := n.replicas.all()[id]
		return ctx.Err() != nil || running == nil || running.Raft() != replica || replica.Err() != nil
	}
	found := replica.Scrub(func(bytes int64) error { return n.scrubber.Pace(ctx, bytes) })
	if found == nil || over() {
		return true
	}
	if !errors.Is(found, raftgroup.ErrDamaged) {
		n.logger.Warn("the scrub could not read a replica", "group", id, "error", found)
		return true
	}
	const next = "Keep the node running: its memory still holds the data, and it keeps trying to write the files afresh. Have its disk looked at."
	n.logger.Error("a replica is damaged on the disk; writing it afresh from memory", "group", id, "error", found)
	n.replicaFaults.Add(1)
	n.health.Raise(damagedReplica, found.Error(), next)
	err := n.replicas.whileRunning(id, replica, func() error { return replica.Mend(ctx) })
	switch {
	case over():
	case err == nil:
		n.logger.Warn("a damaged replica has been written afresh, and nothing was lost; have the disk looked at", "group", id)
	case errors.Is(err, raftgroup.ErrDamaged) && n.canRebuild(id):
		replica.Condemn(err)
	default:
		n.health.Raise(damagedReplica, err.Error(), next)
		return false
	}
	return true
}

// canRebuild reports whether a group has a live and sound majority without this node.
func (n *Node) canRebuild(id metadata.ServiceID) bool {
	group, _ := n.index.State().Group(id)
	others := 0
	for _, voter := range group.Voters {
		if voter != n.identity.Node && n.gossip.Alive(voter) && !slices.Contains(group.Damaged, voter) {
			others++
		}
	}
	return others > len(group.Voters)/2
}

// whileRunning does work that a replica's closing waits for, so that it never writes to a directory that is
// being deleted. It does nothing if the replica has been closed.
func (r *replicas) whileRunning(id metadata.ServiceID, replica *raftgroup.Replica, work func() error) error {
	r.mu.Lock()
	running := r.running[id]
	if running == nil || running.Raft() != replica {
		r.mu.Unlock()
		return nil
	}
	running.workers.Add(1)
	r.mu.Unlock()
	defer running.workers.Done()
	return work()
}
