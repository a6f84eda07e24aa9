package node

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/spillway-db/spillway/internal/base/notify"
	"github.com/spillway-db/spillway/internal/base/recordfile"
	"github.com/spillway-db/spillway/internal/storage/objectstore"
	"github.com/spillway-db/spillway/internal/storage/recovery"
	"github.com/spillway-db/spillway/metadata"
)

// seedFile holds the snapshot that a recovered federation's index starts from.
const seedFile = "SEED"

// ownerCheckEvery is how long a node may go on after its store has been taken over.
const ownerCheckEvery = 30 * time.Second

// foundRecovered prepares the first start in a directory that Recover made.
func (n *Node) foundRecovered(ctx context.Context) error {
	if !n.config.has(metadata.RoleMetadata) || !n.config.has(metadata.RoleData) {
		return errors.New("the first node of a recovered federation needs the data and metadata roles")
	}
	file, err := os.ReadFile(n.dir.join(seedFile))
	if err != nil {
		return fmt.Errorf("the recovery into %s did not finish; run 'spillway recover' again: %w", n.dir.path, err)
	}
	if err := n.openStore(ctx); err != nil {
		return err
	}
	if n.seed, err = recovery.Seed(n.dir.join(seedFile), file, n.record(), n.store.Location()); errors.Is(err, recordfile.ErrDamaged) {
		return fmt.Errorf("%w; run 'spillway recover' again", err)
	} else if err != nil {
		return err
	}
	if n.seed[0].Header.Federation.ID != n.identity.Federation {
		return fmt.Errorf("the recovery into %s did not finish; run 'spillway recover' again", n.dir.path)
	}
	return objectstore.Verify(ctx, n.store, n.identity.Federation)
}

// watchOwner stops a node that outlived a recovery, since nothing that it accepts would ever be read.
func (n *Node) watchOwner(ctx context.Context) error {
	for {
		if err := notify.Wait(ctx, nil, ownerCheckEvery); err != nil {
			return err
		}
		// A store that is out of reach is reported by whatever needs it.
		if owner, err := objectstore.Owner(ctx, n.store); err == nil && owner != n.identity.Federation {
			return fmt.Errorf("%w: %s now belongs to federation %s; if that was recovered from this one, join it with an empty data directory",
				objectstore.ErrWrongStore, n.store.Location(), owner)
		}
	}
}

// showPresence lets a recovery that cannot reach this node find it through the store.
func (n *Node) showPresence(ctx context.Context) {
	// A store that fails is reported by whatever needs it.
	objectstore.ShowPresence(ctx, n.store, func(err error) { n.logger.Debug("cannot show in the store that this node is running", "error", err) })
}
