package admin

import (
	"cmp"
	"context"
	"sync"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/internal/base/keytext"
	"github.com/spillway-db/spillway/loadbalancer"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

// Span is the rows from Start up to End. An empty End is the end of the table.
type Span struct {
	Start keytext.Key `json:"start"`
	End   keytext.Key `json:"end"`
}

func spanOf(rows partition.Range) Span { return Span{keytext.Key(rows.Start), keytext.Key(rows.End)} }

// Bounds returns the two keys for people to read, with a sign for each that is open.
func (s Span) Bounds() (start, end string) {
	return cmp.Or(s.Start.String(), "-∞"), cmp.Or(s.End.String(), "+∞")
}

func (s Span) String() string {
	start, end := s.Bounds()
	return "[" + start + ", " + end + ")"
}

// Partition is a key range, the node that serves it, and what it has in segments.
type Partition struct {
	Span
	Node  string `json:"node"`
	Bytes int64  `json:"bytes"`
	// Depth is the number of layers of segments that a read may have to consult.
	Depth int `json:"depth"`
}

func describePartition(state *metadata.State, p *metadata.Partition) Partition {
	return Partition{Span: spanOf(p.Range), Node: leaderName(state, p.Owner), Bytes: p.View.Stats().Bytes, Depth: len(p.View)}
}

// Partitions returns those that overlap rows, in key order.
func Partitions(state *metadata.State, rows partition.Range) []Partition {
	described := []Partition{}
	for p := range state.Partitions(rows) {
		described = append(described, describePartition(state, p))
	}
	return described
}

// Stored totals what a table has in segments.
type Stored struct {
	Table      string `json:"table"`
	Partitions int    `json:"partitions"`
	Bytes      int64  `json:"bytes"`
}

func stored(state *metadata.State, table *metadata.Table) Stored {
	total := Stored{Table: table.Name}
	for p := range state.Partitions(table.Range()) {
		total.Partitions++
		total.Bytes += p.View.Stats().Bytes
	}
	return total
}

// compact counts its progress in partitions.
func (a *Admin) compact(ctx context.Context, table *metadata.Table, progress progressFunc) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var mu sync.Mutex
	done, total := int64(0), int64(stored(a.Index.State(), table).Partitions)
	return a.Router.Compact(ctx, table, func(partition.Range) {
		mu.Lock()
		defer mu.Unlock()
		if done++; progress(done, max(done, total)) != nil {
			cancel()
		}
	})
}

// split returns the rows on both sides of the new boundary.
func (a *Admin) split(ctx context.Context, table *metadata.Table, row string) (partition.Range, error) {
	if row == "" || len(row) > cell.MaxRowKeySize {
		return partition.Range{}, status.Errorf(codes.InvalidArgument, "a key to split at has from 1 to %d bytes", cell.MaxRowKeySize)
	}
	err := a.Router.Split(ctx, table, row)
	sides := partition.Row(table.ID, row)
	if left := a.Index.State().LocateLast(partition.Range{Table: table.ID, End: row}); left != nil {
		sides.Start = left.Range.Start
	}
	return sides, err
}

func (a *Admin) move(ctx context.Context, table *metadata.Table, row, to string) error {
	state := a.Index.State()
	node, err := findNode(state, to)
	if err != nil {
		return err
	}
	target := state.ServiceAt(node.ID)
	switch condition := nodeState(state, node, a.Liveness); {
	case !node.Has(metadata.RoleData):
		return status.Errorf(codes.FailedPrecondition, "%s cannot take partitions: it lacks the data role", to)
	case condition != Up:
		return status.Errorf(codes.FailedPrecondition, "%s cannot take partitions: it is %s", to, condition)
	case !loadbalancer.Eligible(state, target):
		return status.Errorf(codes.Unavailable, "%s is not leading its own journal yet; try again in a moment", to)
	default:
		return a.Router.Move(ctx, table, row, target.ID)
	}
}
