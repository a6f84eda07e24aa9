package node

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/spillway-db/spillway/internal/base/recordfile"
	"github.com/spillway-db/spillway/internal/cluster/raftgroup"
	"github.com/spillway-db/spillway/internal/storage/objectstore"
	"github.com/spillway-db/spillway/metadata"
)

const (
	// highWaterDir holds a mark for each replica, in the data directory, and a copy of each node's marks, in
	// the store. It sorts before the replicas, so that a tool which copies a running node reads it first.
	highWaterDir = "highwater"
	// depositEvery bounds what a crash, followed by the restore of a whole data directory, can lose unnoticed.
	depositEvery = 2 * time.Second
	// lastDepositLimit is how long a stop waits for a store that does not answer.
	lastDepositLimit = 2 * time.Second
	maxDepositBytes  = 1 << 20
)

type marks map[metadata.ServiceID]raftgroup.HighWater

var depositFormat = recordfile.Format[marks]{Kind: "high-water marks", Version: 1}

func (d *dataDir) highWaterFile(id metadata.ServiceID) string {
	return filepath.Join(d.path, highWaterDir, strconv.FormatUint(uint64(id), 10))
}

// marks leaves out the commit indexes, which mean something only beside their logs.
func (d *dataDir) marks() (marks, error) {
	entries, err := os.ReadDir(d.join(highWaterDir))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	found := make(marks)
	for _, entry := range entries {
		id, notNumber := strconv.ParseUint(entry.Name(), 10, 64)
		if notNumber != nil {
			continue
		}
		mark, err := raftgroup.ReadHighWater(d.highWaterFile(metadata.ServiceID(id)))
		if err != nil {
			return nil, err
		}
		mark.Commit = 0
		found[metadata.ServiceID(id)] = mark
	}
	return found, nil
}

// deposit is the copy of a node's marks in the segment store, which outlives a restore of its whole data
// directory. A store replaces nothing, so each edition has a number of its own.
type deposit struct {
	store objectstore.Store
	node  metadata.NodeID

	mu sync.Mutex
	// names are the editions in the store, oldest first, and stored is what the last one holds.
	names  []string
	stored marks
	next   uint64
}

func (d *deposit) prefix() string { return highWaterDir + "/" + string(d.node) + "-" }

// load reads the newest edition. A damaged one says nothing, and is replaced like any other.
func (d *deposit) load(ctx context.Context) (err error) {
	if d.names, err = d.store.List(ctx, d.prefix()); err != nil || len(d.names) == 0 {
		return err
	}
	name := d.names[len(d.names)-1]
	if number, err := strconv.ParseUint(strings.TrimPrefix(name, d.prefix()), 10, 64); err == nil {
		d.next = number + 1
	}
	data, err := objectstore.Get(ctx, d.store, name, maxDepositBytes)
	if err == nil {
		d.stored, err = depositFormat.Decode(name, data)
	}
	if errors.Is(err, recordfile.ErrDamaged) {
		return nil
	}
	return err
}

// vanished reports whether the last edition has gone, as it has if the store was swapped for a copy.
func (d *deposit) vanished(ctx context.Context) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	if len(d.names) == 0 {
		return false
	}
	_, err := objectstore.Get(ctx, d.store, d.names[len(d.names)-1], maxDepositBytes)
	return errors.Is(err, objectstore.ErrNotFound)
}

func (d *deposit) holds(now marks) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return maps.Equal(d.stored, now)
}

// replace stores an edition, and only then deletes the earlier ones.
func (d *deposit) replace(ctx context.Context, now marks) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	name := fmt.Sprintf("%s%020d", d.prefix(), d.next)
	err := objectstore.Put(ctx, d.store, name, depositFormat.Encode(now))
	for errors.Is(err, objectstore.ErrExists) {
		// A try that seemed to fail has landed.
		d.names, d.next = append(d.names, name), d.next+1
		name = fmt.Sprintf("%s%020d", d.prefix(), d.next)
		err = objectstore.Put(ctx, d.store, name, depositFormat.Encode(now))
	}
	if err != nil {
		return err
	}
	d.names, d.stored, d.next = append(d.names, name), now, d.next+1
	for ; len(d.names) > 1; d.names = d.names[1:] {
		if err := d.store.Delete(ctx, d.names[0]); err != nil {
			return err
		}
	}
	return nil
}

// sweep deletes the deposits of nodes that have left, or that belonged to a federation since recovered.
func (d *deposit) sweep(ctx context.Context, latest func(context.Context) (*metadata.State, error)) error {
	names, err := d.store.List(ctx, highWaterDir+"/")
	if err != nil {
		return err
	}
	// A node is registered before it deposits anything.
	state, err := latest(ctx)
	if err != nil {
		return err
	}
	if err := objectstore.Verify(ctx, d.store, state.Federation.ID); err != nil {
		return err
	}
	for member := range state.Nodes {
		theirs := (&deposit{node: member.ID}).prefix()
		names = slices.DeleteFunc(names, func(name string) bool { return strings.HasPrefix(name, theirs) })
	}
	for _, name := range names {
		if err := d.store.Delete(ctx, name); err != nil {
			return err
		}
	}
	return nil
}
