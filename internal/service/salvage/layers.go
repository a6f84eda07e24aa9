package salvage

import (
	"context"
	"errors"
	"time"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/internal/storage/segment"
	"github.com/spillway-db/spillway/journal"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

// drain stores every cell that is in memory.
func (p *pass) drain(ctx context.Context) error {
	err := p.save(ctx, p.machine.AllStays())
	p.machine.Clear()
	return err
}

// share is the part of a stay that lies in one stretch.
type share struct {
	stretch *stretch
	rows    partition.Range
	floor   uint64
	grant   metadata.Revision
}

func (p *pass) shares(stays []journal.Stay) (shares []share) {
	for _, stay := range stays {
		for _, s := range p.stretches.overlapping(stay.Range) {
			floor, lacks := s.floorFor(p.service, stay)
			one := share{stretch: s, floor: floor}
			if one.rows, _ = s.Range.Intersect(stay.Range); stay.Grant > s.known {
				one.grant = stay.Grant
			}
			if lacks && (p.early == nil || one.grant != 0 || p.early.concerns(s)) {
				shares = append(shares, one)
			}
		}
	}
	return shares
}

// save packs the cells that the views lack of stays, which are in key order, into one segment.
func (p *pass) save(ctx context.Context, stays []journal.Stay) (err error) {
	p.confirmSuspicions()
	shares := p.shares(stays)
	if p.store.Create == nil {
		for _, one := range shares {
			err = errors.Join(err, p.copyCells(one, nil))
		}
		return err
	}
	id, writer := p.store.Create(ctx)
	for _, one := range shares {
		if err := p.copyCells(one, writer); err != nil {
			return errors.Join(err, writer.Abort())
		}
		writer.Cut()
	}
	layers, size, err := writer.Finish()
	if err != nil || size == 0 {
		return err
	}
	p.segments = append(p.segments, &metadata.Segment{ID: id, Bytes: size, Written: time.Now().UnixMicro()})
	for i, one := range shares {
		one.stretch.layers = append(one.stretch.layers, layer{Layer: layers[i], grant: one.grant, early: p.early != nil})
	}
	return nil
}

// copyCells only counts them, if writer is nil.
func (p *pass) copyCells(one share, writer *segment.Writer) (err error) {
	cursor := p.machine.Cursor(one.rows, one.floor)
	defer func() { err = errors.Join(err, cursor.Close()) }()
	lastFamily := p.index.Table(one.rows.Table).LastFamily
	for entry := cursor.Next(); entry != nil; entry = cursor.Next() {
		if entry.Kind == cell.Hidden {
			continue
		}
		// The next family to be added would get this id, and these cells with it.
		if entry.Family > lastFamily {
			p.overtaken = true
			continue
		}
		if p.changes++; writer == nil {
			continue
		}
		if err := writer.Add(entry); err != nil {
			return err
		}
	}
	return cursor.Err()
}
