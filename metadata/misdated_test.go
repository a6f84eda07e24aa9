package metadata

import (
	"testing"
	"time"

	"github.com/spillway-db/spillway/partition"
)

func TestDatesFromAWrongClockAreCorrected(t *testing.T) {
	f := newFixture(t)
	truth, early := f.now, f.build(5, "z")
	written := f.Segment(early).Written
	f.now = truth.AddDate(1, 0, 0)
	late := f.build(5, "a")
	f.do(Command{Commit: f.splitting("c")})
	schema := *f.Table(tableID)
	schema.Families = nil
	f.do(Command{UpdateTable: &UpdateTable{Table: schema}})
	held := ReservationID(f.do(Command{Reserve: &Reserve{Holder: "a", Rows: partition.Range{Table: tableID}, Lease: time.Minute}}).ID)

	wrong := f.now
	f.now = truth.Add(time.Minute)
	expect(t, "due while this clock may be the wrong one", (&Expire{Latest: wrong}).Due(f.State, f.now), false)
	expect(t, "due", new(Expire).Due(f.State, f.now), true)
	f.do(Command{Expire: &Expire{}})
	expect(t, "still due", new(Expire).Due(f.State, f.now), false)

	expect(t, "the early segment's date", f.Segment(early).Written, written)
	expect(t, "the late segment's date", f.Segment(late).Written, f.now.UnixMicro()-1)
	expect(t, "the pruning's date", f.Table(tableID).Pruned, f.now.UnixMicro())
	expect(t, "the split's date", f.at("c").Reshaped, f.now)
	expect(t, "the boundary's date", f.at("c").Boundary.Drawn, f.now)
	expect(t, "the lease's end", f.Reservation(held).Expires, f.now.Add(longestLease))
}
