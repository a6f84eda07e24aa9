package metaindex

import (
	"fmt"
	"slices"
	"testing"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/metadata"
)

// BenchmarkUpdate times a task's two atomic updates as a data service makes them: through the network and
// a synced raft log, until its own copy of the index shows them.
func BenchmarkUpdate(b *testing.B) {
	for _, count := range []int{100, 100_000} {
		b.Run(fmt.Sprint(count), func(b *testing.B) {
			c := newCluster(b, 1)
			propose := func(command metadata.Command) uint64 {
				result, err := c.watcher().Propose(b.Context(), command)
				testutil.Must(b, err)
				return result.ID
			}
			propose(metadata.Command{Register: &metadata.Register{Node: metadata.Node{ID: "n", Name: "n", Roles: []metadata.Role{metadata.RoleData}}}})
			service := metadata.ServiceID(propose(metadata.Command{OpenService: &metadata.OpenService{Home: "n"}}))
			create := &metadata.CreateTable{Table: metadata.Table{Name: "t"}, Owners: slices.Repeat([]metadata.ServiceID{service}, count)}
			for i := 1; i < count; i++ {
				create.Splits = append(create.Splits, fmt.Sprintf("row%08d", i))
			}
			table := cell.TableID(propose(metadata.Command{CreateTable: create}))
			for i := 0; b.Loop(); i++ {
				p := c.watcher().State().Locate(table, create.Splits[i*7919%len(create.Splits)])
				attempt := propose(metadata.Command{Begin: &metadata.Begin{Action: metadata.Build, Service: service}})
				built := []metadata.Built{{Partition: p.Ref(), From: p.Floor, Through: p.Floor + 1}}
				propose(metadata.Command{Commit: &metadata.Commit{Attempt: metadata.AttemptID(attempt), Build: built}})
			}
		})
	}
}
