package client

import (
	"context"
	"slices"
	"sort"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/internal/base/wire"
	"github.com/spillway-db/spillway/internal/query/tablescan"
	"github.com/spillway-db/spillway/partition"
)

const (
	// placeLifetime is how long the locator trusts what it has learnt. A node forwards a write that
	// reaches it by mistake, so no error would ever say that a partition has moved.
	placeLifetime = 5 * time.Second
	locateTimeout = 30 * time.Second
)

// Table is one table. It is safe for concurrent use. If the table is deleted and made again, open it
// again.
type Table struct {
	client           *Client
	federation, name string
	id               cell.TableID

	mu sync.Mutex
	// places ascend and do not overlap. A stale one costs a retry or a forward, never a wrong answer,
	// because servers say which rows they served.
	places []place
	// latest is the last answer, which lists the scan servers.
	latest *wire.LocateResponse
}

// place is where a partition was, at some time.
type place struct {
	rows    partition.Range
	owner   *wire.Endpoint
	expires time.Time
}

// Open finds a table by its resource name, projects/P/instances/I/tables/T, or by T alone if no other
// table has that id.
func (c *Client) Open(ctx context.Context, name string) (*Table, error) {
	t := &Table{client: c, name: name}
	answer, err := t.ask(ctx, partition.Range{}, false)
	if err != nil {
		return nil, err
	}
	t.federation, t.name, t.id = answer.GetFederation(), answer.GetTableName(), cell.TableID(answer.GetTable())
	t.learn(answer)
	return t, nil
}

// Name returns the table's resource name.
func (t *Table) Name() string { return t.name }

func (t *Table) ask(ctx context.Context, rows partition.Range, reversed bool) (*wire.LocateResponse, error) {
	conn, err := t.client.anyNode(ctx, t.federation)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, locateTimeout)
	defer cancel()
	answer, err := wire.NewScansClient(conn).Locate(ctx, &wire.LocateRequest{Table: t.name, Rows: tablescan.EncodeSpan(rows), Reversed: reversed})
	for _, located := range answer.GetPartitions() {
		if owner := located.GetOwner(); owner != nil {
			// A link connects on first use. One that cannot be made only leaves a node fewer to fall back on.
			_, _ = t.client.link(owner.GetAddress())
		}
	}
	return answer, err
}

// locate returns the first partition that overlaps rows, or the last if reversed.
func (t *Table) locate(ctx context.Context, rows partition.Range, reversed bool) (place, error) {
	if known, found := t.cached(rows, reversed); found {
		return known, nil
	}
	answer, err := t.ask(ctx, rows, reversed)
	if err != nil {
		return place{}, err
	}
	if answer.GetFederation() != t.federation || cell.TableID(answer.GetTable()) != t.id || len(answer.GetPartitions()) == 0 {
		return place{}, status.Errorf(codes.NotFound, "table %s has been deleted since it was opened", t.name)
	}
	return t.learn(answer), nil
}

func (t *Table) cached(rows partition.Range, reversed bool) (place, bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	first, end := t.overlapping(rows)
	if first == end {
		return place{}, false
	}
	known := t.places[first]
	begins := known.rows.Start <= rows.Start
	if reversed {
		known = t.places[end-1]
		begins = known.rows.Covers(partition.Range{Table: t.id, Start: known.rows.Start, End: rows.End})
	}
	return known, begins && time.Now().Before(known.expires)
}

// learn caches an answer in place of whatever overlaps it, and returns its first partition.
func (t *Table) learn(answer *wire.LocateResponse) (first place) {
	t.mu.Lock()
	defer t.mu.Unlock()
	now := time.Now()
	t.latest, t.places = answer, slices.DeleteFunc(t.places, func(p place) bool { return now.After(p.expires) })
	for i, located := range answer.GetPartitions() {
		learnt := place{rows: tablescan.DecodeSpan(t.id, located.GetRows()), owner: located.GetOwner(), expires: now.Add(placeLifetime)}
		from, end := t.overlapping(learnt.rows)
		if t.places = slices.Replace(t.places, from, end, learnt); i == 0 {
			first = learnt
		}
	}
	return first
}

func (t *Table) forget(rows partition.Range) {
	t.mu.Lock()
	defer t.mu.Unlock()
	first, end := t.overlapping(rows)
	t.places = slices.Delete(t.places, first, end)
}

func (t *Table) overlapping(rows partition.Range) (first, end int) {
	first = sort.Search(len(t.places), func(i int) bool { return !t.places[i].rows.Before(rows) })
	end = sort.Search(len(t.places), func(i int) bool { return rows.Before(t.places[i].rows) })
	return first, end
}

func (t *Table) latestAnswer() *wire.LocateResponse {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.latest
}
