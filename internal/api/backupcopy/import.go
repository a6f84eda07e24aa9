package backupcopy

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/spillway-db/spillway/internal/api/bigtableapi"
	"github.com/spillway-db/spillway/internal/base/health"
	"github.com/spillway-db/spillway/internal/base/notify"
	"github.com/spillway-db/spillway/internal/storage/segment"
	"github.com/spillway-db/spillway/metadata"
)

const (
	// lease is how long a dead node's uploads stay in the store.
	lease       = 2 * time.Minute
	giveUpLimit = 5 * time.Second
)

// Index is a node's client of the metadata index.
type Index interface {
	State() *metadata.State
	Propose(context.Context, metadata.Command) (metadata.Result, error)
}

// Importer adds exported backups to a federation.
type Importer struct {
	Node     metadata.NodeID
	Index    Index
	Segments *segment.Library
	Health   *health.Board
}

// Import adds the backup at location, to expire after keep. name is a whole resource name, or an id to
// replace the backup's own, or empty. If it fails, what it uploaded is collected.
func (m Importer) Import(ctx context.Context, location, name string, keep time.Duration, progress Progress) (_ Copied, err error) {
	if keep < bigtableapi.MinBackupLife || keep > bigtableapi.MaxBackupLife {
		return Copied{}, errors.New("a backup is kept for between 6 hours and 90 days")
	}
	from, err := openPlace(ctx, location, m.Health)
	if err != nil {
		return Copied{}, err
	}
	defer func() { err = errors.Join(err, from.close()) }()
	exported, err := from.manifest(ctx)
	if err != nil {
		return Copied{}, err
	}
	backup := &exported.Backup
	if !strings.Contains(name, "/") {
		parent, id := path.Split(backup.Info.Name)
		name = parent + cmp.Or(name, id)
	}
	if err := bigtableapi.CheckBackupName(name); err != nil {
		return Copied{}, err
	}
	if m.Index.State().Backup(name) != nil {
		return Copied{}, fmt.Errorf("backup %s already exists; give the import another --name", name)
	}
	backup.Info.Name, backup.Info.Original = name, ""
	if err := backup.Validate(); err != nil {
		return Copied{}, err
	}
	// Verifying is the first half of the work, and uploading the second.
	verified, size := int64(0), exported.describe("").Bytes
	for _, id := range slices.Sorted(maps.Keys(exported.Sizes)) {
		verified += exported.Sizes[id]
		if err := errors.Join(from.segments.Verify(ctx, id, exported.Sizes[id]), progress(verified/2, size)); err != nil {
			return Copied{}, fmt.Errorf("%s: %w", from.store.Location(), err)
		}
	}
	upload := &copier{from: from.segments, to: m.Segments, progress: func(done, _ int64) error { return progress((size+done)/2, size) }}
	imported, err := m.add(ctx, upload, exported, keep)
	return imported.describe(from.store.Location()), err
}

func (m Importer) add(ctx context.Context, upload *copier, exported contents, keep time.Duration) (_ contents, err error) {
	begun, err := m.Index.Propose(ctx, metadata.Command{BeginImport: &metadata.BeginImport{Holder: m.Node, Segments: len(exported.Backup.Pieces), Lease: lease}})
	if err != nil {
		return contents{}, err
	}
	reservation := metadata.ReservationID(begun.ID)
	defer m.hold(ctx, reservation)()
	imported, err := upload.copy(ctx, &exported.Backup, begun.Segments)
	if err != nil {
		return contents{}, err
	}
	if got, want := imported.describe(""), exported.describe(""); got.Rows != want.Rows || got.Cells != want.Cells {
		return contents{}, fmt.Errorf("the export holds %d cells in %d rows, and should hold %d in %d", got.Cells, got.Rows, want.Cells, want.Rows)
	}
	imported.Backup.Retention = metadata.Retention{Expires: time.Now().Add(keep).Truncate(time.Microsecond)}
	_, err = m.Index.Propose(ctx, metadata.Command{ImportBackup: &metadata.ImportBackup{Reservation: reservation, Backup: imported.Backup, Written: imported.Sizes}})
	return imported, err
}

// hold renews a reservation until release is called, which gives it up if it is still there.
func (m Importer) hold(ctx context.Context, id metadata.ReservationID) (release func()) {
	renew := func(ctx context.Context, lease time.Duration) {
		// A lease that is not renewed makes the commit fail, and one that is not given up runs out.
		_, _ = m.Index.Propose(ctx, metadata.Command{Renew: &metadata.Renew{Reservations: []metadata.ReservationID{id}, Lease: lease}})
	}
	holding, stop := context.WithCancel(ctx)
	var renewer sync.WaitGroup
	renewer.Go(func() {
		for notify.Wait(holding, nil, lease/4) == nil {
			renew(holding, lease)
		}
	})
	return func() {
		stop()
		renewer.Wait()
		if m.Index.State().Reservation(id) != nil {
			ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), giveUpLimit)
			defer cancel()
			renew(ctx, 0)
		}
	}
}
