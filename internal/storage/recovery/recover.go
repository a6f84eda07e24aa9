package recovery

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/spillway-db/spillway/internal/storage/objectstore"
	"github.com/spillway-db/spillway/internal/storage/segment"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

const (
	// idLeap is more ids than the old federation can have given out since its snapshot, or will if it is
	// still running: a year's worth, at a hundred a second.
	idLeap        = 1 << 32
	verifyAtOnce  = 8
	verifierCache = 8 << 20
	// maxLooks bounds the pursuit of a federation that keeps replacing its snapshot.
	maxLooks = 4
)

// ErrDamage says that segments which the snapshot needs are missing or damaged.
var ErrDamage = errors.New("segments are missing or damaged")

// Options says how to recover.
type Options struct {
	// Quick checks only that the segments exist, and not their checksums.
	Quick bool
	// AllowDamage goes ahead without some segments. Reads that need them fail.
	AllowDamage bool
	// Progress, if set, is told how many bytes have been verified.
	Progress func(done, total int64)
}

// Report is what a store can be recovered to.
type Report struct {
	// Federation is the id of the one that wrote the snapshot.
	Federation string    `json:"federation"`
	Taken      time.Time `json:"taken"`
	Tables     []Table   `json:"tables"`
	Backups    int       `json:"backups"`
	Segments   int       `json:"segments"`
	Bytes      int64     `json:"bytes"`
	// Problems are about segments. Notes are about damage that was got round.
	Problems []string `json:"problems"`
	Notes    []string `json:"notes"`
}

// Table is how much of a table there is.
type Table struct {
	Name string `json:"name"`
	// Complete is a time before which every acknowledged write is there, unless Damaged.
	Complete   time.Time `json:"complete"`
	Damaged    bool      `json:"damaged"`
	Partitions int       `json:"partitions"`
	Bytes      int64     `json:"bytes"`
}

// Plan is a snapshot whose segments have been looked for.
type Plan struct {
	Report
	store   objectstore.Store
	options Options
	// owner is the federation that the store's marker named, if it had one.
	owner string
	from  snapshot
	// checked holds what is wrong with each segment that has been looked at, which may be nil.
	checked map[partition.SegmentID]error
	highest partition.SegmentID
}

// Inspect changes nothing, and is safe while the federation runs.
func Inspect(ctx context.Context, store objectstore.Store, options Options) (*Plan, error) {
	p := &Plan{store: store, options: options, checked: make(map[partition.SegmentID]error)}
	var err error
	if p.owner, err = objectstore.Owner(ctx, store); errors.Is(err, objectstore.ErrNotFound) || errors.Is(err, objectstore.ErrDamagedNote) {
		p.Notes = append(p.Notes, err.Error())
	} else if err != nil {
		return nil, err
	}
	return p, p.look(ctx)
}

// look brings the plan up to the newest snapshot. One that has been replaced may rightly lack segments.
func (p *Plan) look(ctx context.Context) error {
	for range maxLooks {
		found, passed, err := newest(ctx, p.store, p.owner)
		if errors.Is(err, objectstore.ErrNotFound) {
			continue
		} else if err != nil {
			return err
		}
		if p.from.State != nil && stem(p.from.State) == stem(found.State) {
			return nil
		}
		if _, err := refound(found.State, metadata.Node{}, found.taken); err != nil {
			return err
		}
		p.from, p.Notes = found, append(p.Notes, passed...)
		if err := p.verify(ctx); err != nil {
			return err
		}
		if p.Report = describe(found, p.checked, p.Notes); len(p.Problems) == 0 {
			return nil
		}
	}
	return errors.New("the recovery snapshot keeps changing, so the federation is still running")
}

// verify checks the snapshot's segments that have not been checked yet.
func (p *Plan) verify(ctx context.Context) (err error) {
	library := segment.NewLibrary(p.store, segment.Options{BlockCacheBytes: verifierCache})
	defer func() { err = errors.Join(err, library.Close()) }()
	stored, err := library.List(ctx)
	if err != nil {
		return err
	}
	p.highest = slices.Max(append(stored, p.highest))
	var mu sync.Mutex
	var done, total int64
	var unread []*metadata.Segment
	for _, slice := range holders(p.from.State) {
		if _, seen := p.checked[slice.Segment]; seen {
			continue
		}
		file := p.from.Segment(slice.Segment)
		p.checked[file.ID] = nil
		if _, present := slices.BinarySearch(stored, file.ID); !present || !p.options.Quick {
			unread, total = append(unread, file), total+file.Bytes
		}
	}
	readers, ctx := errgroup.WithContext(ctx)
	readers.SetLimit(verifyAtOnce)
	for _, file := range unread {
		readers.Go(func() error {
			fault := library.Verify(ctx, file.ID, file.Bytes)
			if fault != nil && !errors.Is(fault, segment.ErrDamaged) && !errors.Is(fault, segment.ErrMissing) {
				return fault
			}
			mu.Lock()
			defer mu.Unlock()
			if p.checked[file.ID], done = fault, done+file.Bytes; p.options.Progress != nil {
				p.options.Progress(done, total)
			}
			return nil
		})
	}
	return readers.Wait()
}

func describe(from snapshot, faults map[partition.SegmentID]error, notes []string) Report {
	report := Report{Federation: from.Federation.ID, Taken: from.taken.UTC(), Tables: []Table{}, Problems: []string{}, Notes: append([]string{}, notes...)}
	needs, damaged := make(map[partition.SegmentID][]string), make(map[string]bool)
	for name, slice := range holders(from.State) {
		needs[slice.Segment] = slices.Compact(append(needs[slice.Segment], name))
		damaged[name] = damaged[name] || faults[slice.Segment] != nil
	}
	for _, id := range slices.Sorted(maps.Keys(needs)) {
		report.Segments, report.Bytes = report.Segments+1, report.Bytes+from.Segment(id).Bytes
		if faults[id] != nil {
			report.Problems = append(report.Problems, fmt.Sprintf("%v; it is part of %s", faults[id], strings.Join(needs[id], " and ")))
		}
	}
	for table := range from.Tables("") {
		described := Table{Name: table.Name, Damaged: damaged[table.Name]}
		for p := range from.Partitions(table.Range()) {
			// A move stores all that its source had, so the present owner's time speaks for the range.
			if flushed := from.Service(p.Owner).Flushed; described.Partitions == 0 || flushed.Before(described.Complete) {
				described.Complete = flushed
			}
			described.Partitions, described.Bytes = described.Partitions+1, described.Bytes+p.View.Stats().Bytes
		}
		described.Complete = later(described.Complete, table.Created).UTC()
		report.Tables = append(report.Tables, described)
	}
	report.Backups = len(slices.Collect(from.Backups("")))
	return report
}

// Check returns ErrDamage if the plan has problems that have not been accepted.
func (p *Plan) Check() error {
	if len(p.Problems) > 0 && !p.options.AllowDamage {
		return fmt.Errorf("%w; put them back, or give --allow-damage to recover the rest", ErrDamage)
	}
	return nil
}

// TakeOver gives the store to a new federation, and returns the file for Seed. It may update the
// report. After a failure at any step, the store can be recovered again to the same data.
func (p *Plan) TakeOver(ctx context.Context, federation string) ([]byte, error) {
	if err := p.Check(); err != nil {
		return nil, err
	}
	// From here on the old federation deletes nothing, so the snapshot that is newest now stays whole.
	if err := objectstore.Release(ctx, p.store); err != nil {
		return nil, err
	}
	if err := p.look(ctx); err != nil {
		return nil, err
	}
	if err := p.Check(); err != nil {
		return nil, err
	}
	// The store has the successor's snapshot before it has its name, so it is never without one.
	successor := snapshot{p.from.Snapshot(), p.from.taken}
	successor.Federation.ID, successor.LastID = federation, max(successor.LastID, uint64(p.highest))+idLeap
	if err := successor.write(ctx, p.store); err != nil {
		return nil, err
	}
	return successor.encode(), objectstore.Inherit(ctx, p.store, federation)
}
