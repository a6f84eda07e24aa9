package recovery

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

// Seed returns the first changes of a recovered federation's index, given the file that TakeOver
// returned. The same file always gives as many changes, with the same records in each, so a founding
// that was cut short can go on from where it stopped.
func Seed(name string, file []byte, founder metadata.Node, segments string) ([]*metadata.Change, error) {
	from, err := decode(name, file)
	if err != nil {
		return nil, err
	}
	from.Federation.Segments = segments
	state, err := refound(from.State, founder, time.Now().UTC())
	if err != nil {
		return nil, err
	}
	changes := slices.Collect(state.Pages)
	for i, change := range changes {
		change.Header.Revision = metadata.Revision(i + 1)
	}
	return changes, nil
}

// refound returns old's tables, backups and profiles in a federation of one node, whose empty journal
// owns every partition.
func refound(old *metadata.State, founder metadata.Node, now time.Time) (*metadata.State, error) {
	const first metadata.Revision = 1
	alone, service := metadata.Group{Voters: []metadata.NodeID{founder.ID}}, metadata.ServiceID(old.LastID+1)
	change := &metadata.Change{Header: metadata.Header{
		Revision: first, Federation: old.Federation, Index: alone, LastID: uint64(service), LastTable: old.LastTable,
	}}
	founder.Standing = metadata.Active
	change.Nodes.Put = []*metadata.Node{&founder}
	change.Services.Put = []*metadata.Service{{ID: service, Home: founder.ID, Group: alone, Flushed: now}}
	change.Profiles.Put, change.Backups.Put = slices.Collect(old.Profiles("")), slices.Collect(old.Backups(""))
	for stored := range old.Tables("") {
		table := *stored
		table.Version = first
		change.Tables.Put = append(change.Tables.Put, &table)
		for stored := range old.Partitions(table.Range()) {
			p := *stored
			p.Owner, p.Grant, p.Floor, p.Claim, p.Destination = service, first, 0, 0, 0
			change.Partitions.Put = append(change.Partitions.Put, &p)
		}
	}
	refs := make(map[partition.SegmentID]int)
	for _, slice := range holders(old) {
		refs[slice.Segment]++
	}
	for stored := range old.Segments {
		if file := *stored; refs[file.ID] > 0 {
			file.Refs = refs[file.ID]
			change.Segments.Put = append(change.Segments.Put, &file)
		}
	}
	state := metadata.NewState()
	state.Install(change)
	if err := errors.Join(state.Audit()...); err != nil {
		return nil, fmt.Errorf("the recovery snapshot is inconsistent: %w", err)
	}
	return state, nil
}

// holders yields every slice that recovery keeps, with the name of its table or backup.
func holders(state *metadata.State) func(yield func(string, partition.Slice) bool) {
	return func(yield func(string, partition.Slice) bool) {
		more := true
		each := func(name string, view partition.View) {
			for slice := range view.Slices {
				more = more && yield(name, slice)
			}
		}
		for table := range state.Tables("") {
			for p := range state.Partitions(table.Range()) {
				each(table.Name, p.View)
			}
		}
		for backup := range state.Backups("") {
			for _, piece := range backup.Pieces {
				each(backup.Info.Name, piece.View)
			}
		}
	}
}
