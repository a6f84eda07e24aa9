package node

import (
	"context"
	"fmt"

	"github.com/spillway-db/spillway/metadata"
)

// settleLevel raises the directory's mark before the node is ready.
func (n *Node) settleLevel(context.Context) {
	if err := n.joinAt(uint32(n.index.State().Level())); err != nil {
		n.logger.Warn("could not mark the data directory with the federation's level", "error", err)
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
