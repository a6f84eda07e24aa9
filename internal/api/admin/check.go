package admin

import (
	"context"
	"errors"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/storage/damage"
	"github.com/spillway-db/spillway/internal/storage/segment"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

// verifiesAtOnce keeps a check from crowding out the node's reads.
const verifiesAtOnce = 4

// Checkup is what a check found.
type Checkup struct {
	Problems []string `json:"problems"`
	// Damage lists the rows that damaged segments keep from being read.
	Damage []damage.Rows `json:"damage"`
	// The counts say how much was checked.
	Tables       int           `json:"tables"`
	Partitions   int           `json:"partitions"`
	Segments     int           `json:"segments"`
	Bytes        int64         `json:"bytes"`
	Reservations []Reservation `json:"reservations"`
}

// Reservation is a scan server's hold on the segments of one view.
type Reservation struct {
	ID     metadata.ReservationID `json:"id"`
	Holder string                 `json:"holder"`
	// Table is empty if it has been deleted.
	Table string `json:"table"`
	Span
	Bytes   int64     `json:"bytes"`
	Expires time.Time `json:"expires"`
}

// check counts its progress in bytes of segments. An error means that it could not finish.
func (a *Admin) check(ctx context.Context, progress progressFunc) (Checkup, error) {
	state, stale := a.look(ctx)
	checkup := Checkup{Problems: []string{}, Reservations: reservations(state)}
	if stale {
		checkup.Problems = append(checkup.Problems, "the metadata index does not answer, so the rest of this check is of one node's copy")
	}
	for _, problem := range state.Audit() {
		checkup.Problems = append(checkup.Problems, "metadata: "+problem.Error())
	}
	rewound, err := a.rewindProblems(ctx, state, stale)
	if err != nil {
		return checkup, err
	}
	checkup.Problems = append(checkup.Problems, rewound...)
	var tables []partition.Range
	for table := range state.Tables("") {
		tables = append(tables, table.Range())
		checkup.Tables++
		checkup.Partitions += stored(state, table).Partitions
	}
	unserved, err := a.probeOwners(ctx, tables)
	if err != nil {
		return checkup, err
	}
	var referenced []*metadata.Segment
	for file := range state.Segments {
		if file.Refs > 0 {
			referenced = append(referenced, file)
			checkup.Segments++
			checkup.Bytes += file.Bytes
		}
	}
	faults, err := a.verify(ctx, referenced, func(done int64) error { return progress(done, checkup.Bytes) })
	if err != nil {
		return checkup, err
	}
	findings, err := a.assess(ctx, faults)
	if err != nil {
		return checkup, err
	}
	checkup.Problems, checkup.Damage = append(checkup.Problems, unserved...), []damage.Rows{}
	for _, finding := range findings {
		checkup.Problems, checkup.Damage = append(checkup.Problems, describeFinding(finding)), append(checkup.Damage, finding.Rows...)
	}
	return checkup, nil
}

func reservations(state *metadata.State) []Reservation {
	described := []Reservation{}
	for held := range state.Reservations {
		if len(held.Uploads) > 0 {
			continue
		}
		reservation := Reservation{
			ID: held.ID, Holder: nodeName(state, held.Holder), Span: spanOf(held.Partition.Range),
			Bytes: held.Partition.View.Stats().Bytes, Expires: held.Expires.UTC(),
		}
		if table := state.Table(held.Partition.Range.Table); table != nil {
			reservation.Table = table.Name
		}
		described = append(described, reservation)
	}
	return described
}

// verify reads every byte of files from the store, and returns what is wrong with each that is at fault.
func (a *Admin) verify(ctx context.Context, files []*metadata.Segment, progress func(bytes int64) error) (map[partition.SegmentID]error, error) {
	var mu sync.Mutex
	faults, done := make(map[partition.SegmentID]error), int64(0)
	workers, working := errgroup.WithContext(ctx)
	workers.SetLimit(verifiesAtOnce)
	for _, file := range files {
		if working.Err() != nil {
			break
		}
		workers.Go(func() error {
			err := a.Segments.Verify(working, file.ID, file.Bytes)
			mu.Lock()
			defer mu.Unlock()
			if segment.IsDamage(err) || errors.Is(err, segment.ErrNewerFormat) {
				faults[file.ID] = err
			} else if err != nil {
				return status.Errorf(codes.Unavailable, "the check could not finish: %v", err)
			}
			done += file.Bytes
			return progress(done)
		})
	}
	if err := workers.Wait(); err != nil {
		return nil, err
	}
	return faults, ctx.Err()
}
