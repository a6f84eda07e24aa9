package node

import (
	"context"
	"fmt"

	"google.golang.org/grpc"

	"github.com/spillway-db/spillway/internal/base/wire"
	"github.com/spillway-db/spillway/internal/cluster/levels"
	"github.com/spillway-db/spillway/internal/storage/objectstore"
	"github.com/spillway-db/spillway/metadata"
)

// serveLevels answers other nodes' questions about this one's release.
func (n *Node) serveLevels(peers grpc.ServiceRegistrar) {
	n.levels = levels.New(levels.Config{
		Version: n.config.Version, Network: n.network, Index: n.index, Alive: n.gossip.Alive, Directory: n.dir,
		MarkStore: n.markStore, Health: n.health, Logger: n.logger,
	})
	wire.RegisterLevelsServer(peers, n.levels)
}

func (n *Node) markStore(ctx context.Context, level metadata.Level) error {
	return objectstore.Raise(ctx, n.store, n.identity.Federation, level)
}

// followLevel changes no mark until the node's state is known to be the federation's latest.
func (n *Node) followLevel(ctx context.Context) {
	select {
	case <-n.proved:
		n.levels.Run(ctx)
	case <-ctx.Done():
	}
}

// settleLevel comes before readiness, so that a ready node whose upgrade was called off can go back, and
// so that a new federation's store is marked from the start. What fails here, followLevel tries again.
func (n *Node) settleLevel(ctx context.Context) {
	err := n.levels.Settle(ctx)
	if err == nil && n.identity.Stage == founding {
		err = n.markStore(ctx, n.index.State().Level())
	}
	if err != nil {
		n.logger.Warn("could not record the federation's level yet", "error", err)
	}
}

// Level returns the directory's level, which is the format of its identity file.
func (d *dataDir) Level() metadata.Level {
	d.mu.Lock()
	defer d.mu.Unlock()
	return max(d.level, metadata.Level1)
}

// SetLevel rewrites the identity file in the level's format. A directory that has none yet remembers
// the level for when it does.
func (d *dataDir) SetLevel(level metadata.Level) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.saved != nil {
		if err := d.write(d.saved, level); err != nil {
			return err
		}
	}
	d.level = level
	return nil
}

// joinAt gives a joining node's directory the level that a member has told it of.
func (n *Node) joinAt(told uint32) error {
	federation := metadata.Header{Federation: metadata.Federation{StoredLevel: metadata.Level(told)}}
	if err := federation.Admits(metadata.NewestLevel); err != nil {
		return err
	}
	if level := federation.Level(); level > n.dir.Level() {
		if err := n.dir.SetLevel(level); err != nil {
			return fmt.Errorf("mark %s with level %d: %w", n.dir.path, level, err)
		}
	}
	return nil
}
