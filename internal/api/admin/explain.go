package admin

import (
	"context"
	"slices"

	"github.com/spillway-db/spillway/internal/base/wire"
	"github.com/spillway-db/spillway/internal/service/router"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/overflow"
	"github.com/spillway-db/spillway/partition"
)

// Explanation is a partition as its owner's planner sees it.
type Explanation struct {
	Partition
	Rates
	// WriteBytes is per second, and Ascending the share of written rows that lay past all stored ones.
	WriteBytes float64 `json:"write_bytes"`
	Ascending  float64 `json:"ascending"`
	// Layers are its view, newest first.
	Layers   []Layer   `json:"layers"`
	Verdicts []Verdict `json:"verdicts"`
}

// Layer is segments of one age. Its counts are estimates where a segment is shared with other partitions.
type Layer struct {
	Span
	Segments   []partition.SegmentID `json:"segments"`
	Bytes      int64                 `json:"bytes"`
	Rows       int64                 `json:"rows"`
	Tombstones int64                 `json:"tombstones"`
}

// Verdict says why a partition is or is not being merged, split, joined or moved.
type Verdict struct {
	Action metadata.Action `json:"action"`
	Due    bool            `json:"due"`
	Reason string          `json:"reason"`
}

// Explain asks the owner of each partition that overlaps rows for its verdicts, in key order.
func (a *Admin) Explain(ctx context.Context, rows partition.Range, send func(Explanation) error) error {
	revision := a.Index.State().Revision
	for {
		var explained Explanation
		err := a.Router.Route(ctx, rows, false, func(_ *metadata.Partition, leader *router.Leader) error {
			ctx, cancel := leader.Bind(ctx)
			defer cancel()
			owner, err := a.ownerAt(leader.Node)
			if err == nil {
				explained, err = decode[Explanation](owner.Judge(ctx, &wire.JudgeRequest{
					Service: uint64(leader.Service), Table: uint32(rows.Table), Row: []byte(rows.Start), Revision: uint64(revision),
				}))
			}
			return err
		})
		if err == nil {
			err = send(explained)
		}
		if end := string(explained.End); err != nil || end == "" || !rows.Contains(end) {
			return err
		}
		rows.Start = string(explained.End)
	}
}

func explain(snapshot overflow.Snapshot, config overflow.Config, p *metadata.Partition) Explanation {
	// An idle partition has verdicts too.
	snapshot.ActiveOnly = false
	load := snapshot.Activity[p.ID].Load
	explained := Explanation{Partition: describePartition(snapshot.Index, p), Rates: Rates{Reads: load.Reads, Writes: load.Writes}, Layers: []Layer{}}
	explained.WriteBytes, explained.Ascending = load.WriteBytes, snapshot.Activity[p.ID].Ascending
	for _, layer := range p.View {
		stats := layer.Stats()
		described := Layer{Bytes: stats.Bytes, Rows: stats.Rows, Tombstones: stats.Tombstones}
		described.Span = spanOf(partition.Range{Start: layer[0].Range.Start, End: layer[len(layer)-1].Range.End})
		for _, slice := range layer {
			described.Segments = append(described.Segments, slice.Segment)
		}
		slices.Sort(described.Segments)
		described.Segments = slices.Compact(described.Segments)
		explained.Layers = append(explained.Layers, described)
	}
	for _, verdict := range overflow.Explain(snapshot, config, p.ID) {
		explained.Verdicts = append(explained.Verdicts, Verdict(verdict))
	}
	return explained
}
