// Package heat remembers where load has fallen, and draws it as a map of key range against time.
//
// Each node samples the rates that its planners keep anyway, so a request pays nothing, and keeps them
// in memory. Nodes exchange histories only when somebody asks for a map.
package heat

import (
	"context"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/internal/base/notify"
	"github.com/spillway-db/spillway/internal/base/wire"
	"github.com/spillway-db/spillway/internal/cluster/metaindex"
	"github.com/spillway-db/spillway/internal/cluster/peer"
	"github.com/spillway-db/spillway/internal/service/dataservice"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

const (
	askLimit  = 3 * time.Second
	askAtOnce = 16
	// minColumns keeps a young table's first seconds from filling the map.
	minColumns = 45
)

// Recorder keeps this node's history, and draws maps from every node's. Set its exported fields, then Run it.
type Recorder struct {
	wire.UnimplementedHeatServer
	Network *peer.Network
	Index   *metaindex.Client
	Host    *dataservice.Host
	Alive   func(metadata.NodeID) bool

	mu      sync.Mutex
	history history
	layout  layout
}

// Run samples as each second begins, so that the frames of all nodes line up, until ctx ends.
func (r *Recorder) Run(ctx context.Context) {
	for notify.Wait(ctx, nil, time.Second-time.Duration(time.Now().Nanosecond())) == nil {
		var patches []patch
		for _, manager := range r.Host.Managers() {
			snapshot := manager.Snapshot()
			for id, activity := range snapshot.Activity {
				if p, load := snapshot.Index.Partition(id), activity.Load; p != nil && load.Reads+load.Writes > 0 {
					patches = append(patches, patch{p.Range, float32(load.Reads), float32(load.Writes)})
				}
			}
		}
		second := time.Now().Unix()
		r.mu.Lock()
		if second < r.history.last-maxFill {
			// The clock was set back. Nothing could be added until it had caught up with the old frames.
			r.history, r.layout = history{}, layout{}
		}
		r.history.add(second, patches)
		r.layout.observe(r.Index.State(), second)
		r.mu.Unlock()
	}
}

// Recall implements wire.HeatServer.
func (r *Recorder) Recall(_ context.Context, request *wire.RecallRequest) (*wire.RecallResponse, error) {
	level := slices.IndexFunc(tiers[:], func(t tier) bool { return t.step == request.GetStepSeconds() })
	if level < 0 {
		return nil, status.Errorf(codes.InvalidArgument, "this node keeps no history in steps of %d s", request.GetStepSeconds())
	}
	r.mu.Lock()
	frames := r.history.frames(level)
	r.mu.Unlock()
	return encodeFrames(frames, cell.TableID(request.GetTable())), nil
}

func encodeFrames(frames []frame, table cell.TableID) *wire.RecallResponse {
	response, places := &wire.RecallResponse{}, make(map[string]uint32)
	place := func(key string) uint32 {
		if _, known := places[key]; !known {
			places[key], response.Keys = uint32(len(response.Keys)), append(response.Keys, []byte(key))
		}
		return places[key]
	}
	for _, f := range frames {
		encoded := &wire.HeatFrame{Slot: f.slot}
		for _, p := range f.patches {
			if p.rows.Table == table {
				encoded.Starts, encoded.Ends = append(encoded.Starts, place(p.rows.Start)), append(encoded.Ends, place(p.rows.End))
				encoded.Reads, encoded.Writes = append(encoded.Reads, p.reads), append(encoded.Writes, p.writes)
			}
		}
		if len(encoded.Starts) > 0 {
			response.Frames = append(response.Frames, encoded)
		}
	}
	return response
}

// Draw maps some rows of a table, from the shortest history that covers window, or else the longest.
func (r *Recorder) Draw(ctx context.Context, table *metadata.Table, rows partition.Range, window time.Duration) Map {
	t := tiers[len(tiers)-1]
	for _, shorter := range slices.Backward(tiers[:]) {
		if time.Duration(shorter.step*shorter.slots)*time.Second >= window {
			t = shorter
		}
	}
	state, now := r.Index.State(), time.Now().Unix()
	r.mu.Lock()
	r.layout.observe(state, now)
	tenures := r.layout.tenures(table.ID)
	r.mu.Unlock()

	// Other nodes may not have sampled the present second yet.
	last := (now - 1) / t.step
	columns := min(t.slots, max(minColumns, last+1-table.Created.Unix()/t.step))
	c := newCanvas(tenures, rows, period{step: t.step, first: last + 1 - columns, columns: int(columns)})
	silent := r.gather(ctx, state, &wire.RecallRequest{Table: uint32(table.ID), StepSeconds: t.step}, c)
	drawn := c.finish(state)
	drawn.Silent = silent
	return drawn
}

// gather paints the history of each data node, and returns the names of those that gave none.
func (r *Recorder) gather(ctx context.Context, state *metadata.State, request *wire.RecallRequest, c *canvas) []string {
	ctx, cancel := context.WithTimeout(ctx, askLimit)
	defer cancel()
	var (
		askers errgroup.Group
		mu     sync.Mutex
		silent = []string{}
	)
	askers.SetLimit(askAtOnce)
	for node := range state.Nodes {
		if !node.Has(metadata.RoleData) {
			continue
		}
		askers.Go(func() error {
			recalled, err := r.ask(ctx, node.ID, request)
			mu.Lock()
			defer mu.Unlock()
			if err != nil || c.paint(recalled) != nil {
				silent = append(silent, node.Name)
			}
			return nil
		})
	}
	_ = askers.Wait() // The askers report failure through silent.
	slices.Sort(silent)
	return silent
}

func (r *Recorder) ask(ctx context.Context, node metadata.NodeID, request *wire.RecallRequest) (*wire.RecallResponse, error) {
	if !r.Alive(node) {
		return nil, status.Error(codes.Unavailable, "the node is down")
	}
	conn, err := r.Network.Conn(node)
	if err != nil {
		return nil, err
	}
	return wire.NewHeatClient(conn).Recall(ctx, request)
}
