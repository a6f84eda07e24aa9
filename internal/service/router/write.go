package router

import (
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/internal/base/wire"
	"github.com/spillway-db/spillway/metadata"
)

const (
	// parcelBytes keeps one request from monopolizing a journal. A larger row goes alone.
	parcelBytes = 1 << 20
	// parcelFootprint bounds a parcel once each change carries its row key, as it will in the journal.
	parcelFootprint = 64 << 20
	// smallestChange is the size of an encoded row tombstone.
	smallestChange = 3
)

// row is one row of a batch.
type row struct {
	key     []byte
	changes cell.Changes
	// place is its position in the batch.
	place int
}

// parcel is rows that go to one data service in one request.
type parcel struct {
	rows             []row
	bytes, footprint int
}

// Write applies each row of batch atomically, and at most once. It returns nil if all were applied, and
// otherwise an entry for each row. An entry that is metadata.ErrConflict means that the schema has
// changed: the row was not applied, and the node's copy of the index has the new schema.
func (r *Router) Write(ctx context.Context, table *metadata.Table, batch cell.Batch) []error {
	var pending []row
	for key, changes := range batch.Rows {
		pending = append(pending, row{key: key, changes: changes, place: len(pending)})
	}
	outcome := &writeOutcome{total: len(pending), whole: batch}
	for wait := (backoff{}); len(pending) > 0; {
		state := r.Index.State()
		if state.Table(table.ID) == nil {
			outcome.record(pending, ErrNoTable)
			break
		}
		r.dispatch(ctx, table, pack(state, table.ID, pending), outcome)
		if len(outcome.misdirected) < len(pending) {
			wait = backoff{}
		}
		if pending, outcome.misdirected = outcome.misdirected, nil; len(pending) == 0 {
			break
		}
		slices.SortFunc(pending, func(a, b row) int { return a.place - b.place })
		if err := r.pause(ctx, &wait, state, errNotServed.error); err != nil {
			outcome.record(pending, err)
			break
		}
	}
	return outcome.errs
}

// shipment is the parcels for one data service, in the order of their rows.
type shipment struct {
	service metadata.ServiceID
	parcels []parcel
}

func pack(state *metadata.State, table cell.TableID, rows []row) []shipment {
	var (
		shipments []shipment
		holder    *metadata.Partition
		at        int
	)
	for _, one := range rows {
		if holder == nil || !holder.Range.Contains(string(one.key)) {
			holder = state.Locate(table, string(one.key))
			if at = slices.IndexFunc(shipments, func(s shipment) bool { return s.service == holder.Owner }); at < 0 {
				at, shipments = len(shipments), append(shipments, shipment{service: holder.Owner, parcels: []parcel{{}}})
			}
		}
		shipments[at].add(one)
	}
	return shipments
}

func (s *shipment) add(one row) {
	bytes := len(one.key) + len(one.changes)
	// This is the most that it could be, which spares decoding the changes.
	footprint := bytes + len(one.changes)/smallestChange*(2*len(one.key)+8)
	last := &s.parcels[len(s.parcels)-1]
	if len(last.rows) > 0 && (last.bytes+bytes > parcelBytes || last.footprint+footprint > parcelFootprint) {
		s.parcels = append(s.parcels, parcel{})
		last = &s.parcels[len(s.parcels)-1]
	}
	last.rows, last.bytes, last.footprint = append(last.rows, one), last.bytes+bytes, last.footprint+footprint
}

// dispatch sends the shipments side by side, and the parcels of each in turn.
func (r *Router) dispatch(ctx context.Context, table *metadata.Table, shipments []shipment, outcome *writeOutcome) {
	if len(shipments) == 1 {
		r.ship(ctx, table, shipments[0], outcome)
		return
	}
	var senders sync.WaitGroup
	for _, one := range shipments {
		senders.Go(func() { r.ship(ctx, table, one, outcome) })
	}
	senders.Wait()
}

func (r *Router) ship(ctx context.Context, table *metadata.Table, s shipment, outcome *writeOutcome) {
	var err error
	for _, one := range s.parcels {
		// What stopped one parcel would stop the next, and holding it back keeps a row's entries in order.
		if _, stopped := errors.AsType[misdirected](err); !stopped {
			request := newRequest(table, s.service)
			if request.Batch = outcome.whole; len(one.rows) < outcome.total {
				request.Batch = one.encode()
			}
			_, err = r.deliver(ctx, request)
		}
		outcome.record(one.rows, err)
	}
}

func (p *parcel) encode() cell.Batch {
	batch := make(cell.Batch, 0, p.bytes+6*len(p.rows))
	for _, one := range p.rows {
		batch = cell.AppendField(cell.AppendField(batch, one.key), one.changes)
	}
	return batch
}

func newRequest(table *metadata.Table, service metadata.ServiceID) *wire.WriteRequest {
	return &wire.WriteRequest{Service: uint64(service), Table: uint32(table.ID), Schema: uint64(table.Version)}
}

// writeOutcome collects what became of a batch's rows.
type writeOutcome struct {
	whole cell.Batch
	total int

	mu          sync.Mutex
	errs        []error
	misdirected []row
}

func (o *writeOutcome) record(rows []row, err error) {
	if err == nil {
		return
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	if _, again := errors.AsType[misdirected](err); again {
		o.misdirected = append(o.misdirected, rows...)
		return
	}
	if o.errs == nil {
		o.errs = make([]error, o.total)
	}
	for _, one := range rows {
		o.errs[one.place] = err
	}
}
