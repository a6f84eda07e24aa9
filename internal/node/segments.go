package node

import (
	"context"
	"time"

	"github.com/spillway-db/spillway/internal/base/health"
	"github.com/spillway-db/spillway/internal/base/notify"
	"github.com/spillway-db/spillway/internal/storage/objectstore"
	"github.com/spillway-db/spillway/internal/storage/segment"
	"github.com/spillway-db/spillway/partition"
)

// purgeAge is how old a temporary file in the segment store must be before it counts as abandoned. It
// is well above the time limit of a task.
const purgeAge = 30 * time.Minute

// purgeRetry follows a purge that failed.
const purgeRetry = 15 * time.Second

// openLibrary returns a library of the segments in store, with a block cache of its own.
func (n *Node) openLibrary(store objectstore.Store) *segment.Library {
	library := segment.NewLibrary(store, segment.Options{BlockCacheBytes: n.config.BlockCacheBytes, Suspects: n.suspects, Logger: n.logger})
	n.onClose(library.Close)
	n.run(func(ctx context.Context) { n.closeCollected(ctx, library) })
	return library
}

// closeCollected closes the segments that another node's collector deletes, since an open file keeps
// its disk space.
func (n *Node) closeCollected(ctx context.Context, library *segment.Library) {
	for notify.Wait(ctx, nil, notify.Beat(time.Second)) == nil {
		state := n.index.State()
		library.EvictIf(func(id partition.SegmentID) bool {
			record := state.Segment(id)
			return uint64(id) <= state.LastID && (record == nil || record.Condemned)
		})
	}
}

// purgeStore removes what crashed uploads have left in the segment store.
func (n *Node) purgeStore(ctx context.Context) {
	topic := health.Topic{Kind: health.Collection, Subject: "abandoned uploads cannot be purged from the segment store"}
	for pause := time.Minute; notify.Wait(ctx, nil, pause) == nil; {
		err := n.store.Purge(ctx, purgeAge)
		n.health.Report(topic, err, "Make sure that the node may list and delete there, and in S3 also list and abort multipart uploads.")
		if err != nil && pause != purgeRetry && ctx.Err() == nil {
			n.logger.Warn("could not purge the segment store's temporary files", "error", err)
		}
		if pause = purgeAge; err != nil {
			pause = purgeRetry
		}
	}
}
