package node

import (
	"cmp"
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"time"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/internal/base/codec"
	"github.com/spillway-db/spillway/internal/base/notify"
	"github.com/spillway-db/spillway/internal/cluster/raftgroup"
	"github.com/spillway-db/spillway/internal/storage/headroom"
	"github.com/spillway-db/spillway/loadbalancer"
	"github.com/spillway-db/spillway/metadata"
)

const (
	// shareEvery is how soon other nodes' shortages are noticed.
	shareEvery   = 500 * time.Millisecond
	relieveEvery = 5 * time.Second
	// urgentPurgeAge may catch an upload that has only stalled. Its task then fails, and is tried again.
	urgentPurgeAge = time.Minute
	// oldReaderAge is how long a scan may keep replaced segments in a store that is full.
	oldReaderAge = 30 * time.Second
)

// disks is the node's answer to a shortage of space, its own or another node's. It implements
// dataservice.Resources.
type disks struct {
	node *Node
	// store is data if the segment store lies in the data directory, and nil if it is in S3.
	data, store *headroom.Disk
	ballast     headroom.Ballast
	meter       headroom.Meter
	changed     notify.Nudge
	short       atomic.Pointer[headroom.Conditions]
}

func (n *Node) watchDisks() (err error) {
	d := &disks{node: n, ballast: headroom.Ballast(n.dir.join(ballastFile)), changed: notify.NewNudge()}
	d.short.Store(new(headroom.Conditions))
	n.disks = d
	shared := headroom.DiskConfig{Reserve: n.config.DiskReserve, JournalSize: n.config.Overflow.JournalSize, Changed: d.changed, Health: n.health, Logger: n.logger}
	data := shared
	data.Name, data.Path, data.Quota, data.Purge = "node "+n.Name(), n.dir.path, n.config.DiskQuota, d.purge
	if d.data, err = headroom.WatchDisk(data); err != nil {
		return err
	}
	n.run(d.data.Run)
	if n.holdsSegments() {
		d.store = d.data
	} else if filepath.IsAbs(n.store.Location()) {
		shared.Name, shared.Path = "the segment store", n.store.Location()
		if d.store, err = headroom.WatchDisk(shared); err != nil {
			return err
		}
		n.run(d.store.Run)
	}
	return nil
}

// purge frees what the data directory holds only for speed.
func (d *disks) purge() error {
	journals, err := os.ReadDir(d.node.dir.join(journalsDir))
	err = errors.Join(err, d.node.store.DropCache(), raftgroup.RemoveSpares(d.node.dir.join(indexDir)))
	for _, journal := range journals {
		err = errors.Join(err, raftgroup.RemoveSpares(filepath.Join(d.node.dir.join(journalsDir), journal.Name())))
	}
	return err
}

// Admit lets deletes into the reserve, since they are how a user frees space.
func (d *disks) Admit(service metadata.ServiceID, batch cell.Batch) error {
	err := d.admit(service, len(batch), headroom.Full)
	if err != nil && batch.OnlyDeletes() {
		return d.admit(service, len(batch), headroom.Exhausted)
	}
	return err
}

func (d *disks) admit(service metadata.ServiceID, bytes int, stopAt headroom.Level) error {
	if err := d.data.Admit(bytes, stopAt); err != nil {
		return err
	}
	if err := d.store.Admit(0, stopAt); err != nil {
		return err
	}
	short := d.shortages()
	if len(short) == 0 {
		return nil
	}
	state := d.node.index.State()
	group, _ := state.Group(service)
	return short.Admit(state, group.Voters, d.node.gossip.Alive, stopAt)
}

func (d *disks) MergeLimit() int64 { return d.store.Space().MergeLimit() }

// Describe leaves a shared store out, since no move would relieve it.
func (d *disks) Describe(report *loadbalancer.Report) {
	usage, err := d.meter.Usage()
	if err != nil {
		d.node.logger.Debug("cannot measure the host", "error", err)
	}
	space := d.data.Space()
	report.CPU, report.Memory = usage.CPU, usage.Memory
	report.DiskFree, report.DiskTotal, report.LowDisk = space.Free, space.Total, space.Level > headroom.Ample
}

// DownFor counts a node that has closed a replica as down, so that it is given no leadership and no
// new replica, and is replaced in the end.
func (d *disks) DownFor(id metadata.NodeID) time.Duration {
	return max(d.node.gossip.DownFor(id), d.shortages()[id].SuspendedFor(time.Now()))
}

func (d *disks) shortages() headroom.Conditions { return *d.short.Load() }

// share gossips this node's condition and gathers the others', until ctx ends.
func (d *disks) share(ctx context.Context) {
	var told headroom.Condition
	for {
		own := headroom.Condition{Data: d.data.Space().Level, Suspended: d.node.replicas.suspendedSince()}
		if own.Data == headroom.Exhausted {
			// Otherwise a node that had been relieved of the closed replica would be given another at once.
			own.Suspended = cmp.Or(told.Suspended, own.Suspended)
		}
		if d.store != d.data {
			own.Store = d.store.Space().Level
		}
		if own != told {
			if err := d.node.gossip.SetLoad(codec.Marshal(own)); err != nil {
				d.node.logger.Warn("cannot tell other nodes about disk space", "error", err)
			}
			told = own
		}
		d.short.Store(new(d.gather()))
		if notify.Wait(ctx, d.changed, notify.Beat(shareEvery)) != nil {
			return
		}
	}
}

func (d *disks) gather() headroom.Conditions {
	short := make(headroom.Conditions)
	// Not the index's nodes, since a full disk may be keeping the index from this one.
	for id := range d.node.network.Addresses() {
		said := d.node.gossip.Load(id)
		if len(said) == 0 {
			continue
		}
		if condition, err := codec.Unmarshal[headroom.Condition](said); err != nil {
			d.node.logger.Debug("cannot read a node's condition", "peer", d.node.network.Name(id), "error", err)
		} else if condition != (headroom.Condition{}) {
			short[id] = condition
		}
	}
	return short
}

// relieve frees what it can while space is short, until ctx ends.
func (d *disks) relieve(ctx context.Context) {
	for {
		if d.data.Space().Level == headroom.Ample && d.node.replicas.suspendedSince() == 0 {
			if err := d.ballast.Fill(); err != nil {
				d.node.logger.Debug("cannot set disk space aside", "error", err)
			}
		}
		store := d.store.Space().Level
		if store < headroom.Exhausted {
			d.overflowEarly(store)
		}
		if store >= headroom.Low {
			if err := d.node.store.Purge(ctx, urgentPurgeAge); err != nil {
				d.node.logger.Debug("could not purge the segment store's temporary files", "error", err)
			}
		}
		if store >= headroom.Full {
			d.node.scans.Expire(oldReaderAge)
		}
		if notify.Wait(ctx, nil, notify.Beat(relieveEvery)) != nil {
			return
		}
	}
}

// overflowEarly trims the log on every voter, and takes deletes to where merges can act on them.
func (d *disks) overflowEarly(store headroom.Level) {
	short, state := d.shortages(), d.node.index.State()
	for id, manager := range d.node.host.Managers() {
		group, _ := state.Group(id)
		if store > headroom.Ample || slices.ContainsFunc(group.Voters, func(id metadata.NodeID) bool { return short[id].Data > headroom.Ample }) {
			manager.FlushSoon()
		}
	}
}
