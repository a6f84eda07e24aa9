package node

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/spillway-db/spillway/internal/base/durable"
	"github.com/spillway-db/spillway/internal/base/notify"
	"github.com/spillway-db/spillway/internal/storage/objectstore"
	"github.com/spillway-db/spillway/internal/storage/recovery"
	"github.com/spillway-db/spillway/metadata"
)

// seedFile holds the snapshot that a recovered federation's index starts from.
const seedFile = "SEED"

// ownerCheckEvery is how long a node may go on after its store has been taken over.
const ownerCheckEvery = 30 * time.Second

// Recover takes a segment store over, and makes data the directory of the new federation's founder.
// It may be run again until that node has started. A plan that it refuses is returned with the error.
func Recover(ctx context.Context, data string, store objectstore.Store, options recovery.Options) (plan *recovery.Plan, err error) {
	dir, err := openDataDir(ctx, data)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, dir.Close()) }()
	earlier, err := dir.load()
	if err != nil {
		return nil, err
	}
	if groups, err := dir.groups(); err != nil {
		return nil, err
	} else if len(groups) > 0 || (earlier != nil && !earlier.Recovered) {
		return nil, fmt.Errorf("%s belongs to a node; recover into a new directory", dir.path)
	}
	if plan, err = recovery.Inspect(ctx, store, options); err != nil {
		return nil, err
	}
	founder := newIdentity(founding)
	founder.Segments, founder.Recovered = store.Location(), true
	if err := plan.Check(); err != nil {
		return plan, err
	}
	// With the identity first, a directory that is left unfinished cannot start as an empty federation.
	if err := errors.Join(os.RemoveAll(dir.join(seedFile)), dir.save(founder)); err != nil {
		return plan, err
	}
	seed, err := plan.TakeOver(ctx, founder.Federation)
	if err != nil {
		return plan, err
	}
	return plan, durable.WriteFile(dir.join(seedFile), seed)
}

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
	if n.seed, err = recovery.Seed(n.dir.join(seedFile), file, n.record(), n.store.Location()); err != nil {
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
