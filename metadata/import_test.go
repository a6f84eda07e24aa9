package metadata_test

import (
	"errors"
	"testing"
	"time"

	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

func TestImportKeepsItsUploadsOnlyIfItCommitsInTime(t *testing.T) {
	state, now := metadata.NewState(), time.Unix(1e9, 0)
	apply := func(command metadata.Command, want error) metadata.Result {
		t.Helper()
		result, err := state.Apply(command, now)
		if !errors.Is(err, want) {
			t.Fatalf("got %v, want %v", err, want)
		}
		testutil.Must(t, errors.Join(state.Audit()...))
		return result
	}
	commit := func(begun metadata.Result, id partition.SegmentID, rows partition.Range) metadata.Command {
		piece := metadata.Piece{Range: rows, View: partition.View{{{Segment: id, Range: rows}}}}
		return metadata.Command{ImportBackup: &metadata.ImportBackup{
			Reservation: metadata.ReservationID(begun.ID), Written: map[partition.SegmentID]int64{id: 1},
			Backup: metadata.Backup{Table: metadata.Table{ID: 7}, Pieces: []metadata.Piece{piece}, Retention: metadata.Retention{Expires: now.Add(time.Hour)}},
		}}
	}
	begin, whole := metadata.Command{BeginImport: &metadata.BeginImport{Segments: 2, Lease: time.Minute}}, partition.Range{Table: 7}
	prompt, late := apply(begin, nil), apply(begin, nil)
	apply(commit(prompt, late.Segments[0], whole), metadata.ErrInvalid)
	apply(commit(prompt, prompt.Segments[0], partition.Range{Table: 7, End: "m"}), metadata.ErrInvalid)
	apply(commit(prompt, prompt.Segments[0], whole), nil)
	now = now.Add(2 * time.Minute)
	apply(metadata.Command{Expire: &metadata.Expire{}}, nil)
	apply(commit(late, late.Segments[0], whole), metadata.ErrConflict)
	for segment := range state.Segments {
		if kept := segment.Retired == 0; kept != (segment.ID == prompt.Segments[0]) {
			t.Errorf("segment %+v", segment)
		}
	}
}
