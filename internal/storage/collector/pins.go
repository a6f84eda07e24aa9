package collector

import (
	"context"
	"maps"
	"slices"
	"sync"

	"github.com/spillway-db/spillway/internal/base/wire"
	"github.com/spillway-db/spillway/metadata"
)

// Pins records which views a node's readers are using. One old reader holds on to its own segments
// and to no others.
type Pins struct {
	wire.UnimplementedPinsServer
	state func() *metadata.State

	mu   sync.Mutex
	held map[*metadata.Partition]int
}

// NewPins returns the pins of a node whose copy of the index is state.
func NewPins(state func() *metadata.State) *Pins {
	return &Pins{state: state, held: make(map[*metadata.Partition]int)}
}

// Pin lets choose pick a partition from the current index, and keeps its segments until Unpin. It
// pins nothing if choose returns nil.
func (p *Pins) Pin(choose func(*metadata.State) *metadata.Partition) (*metadata.State, *metadata.Partition) {
	// Choosing under the lock leaves no moment at which Pinned could report a later revision and
	// miss this reader.
	p.mu.Lock()
	defer p.mu.Unlock()
	state := p.state()
	chosen := choose(state)
	if chosen != nil {
		p.held[chosen]++
	}
	return state, chosen
}

// Unpin undoes one Pin.
func (p *Pins) Unpin(chosen *metadata.Partition) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.held[chosen]--; p.held[chosen] == 0 {
		delete(p.held, chosen)
	}
}

// Pinned implements wire.PinsServer.
func (p *Pins) Pinned(context.Context, *wire.PinnedRequest) (*wire.PinnedResponse, error) {
	p.mu.Lock()
	state, held := p.state(), slices.Collect(maps.Keys(p.held))
	p.mu.Unlock()
	pinned := make(map[uint64]bool)
	for _, one := range held {
		for slice := range one.View.Slices {
			if segment := state.Segment(slice.Segment); segment != nil && segment.Retired != 0 {
				pinned[uint64(slice.Segment)] = true
			}
		}
	}
	return &wire.PinnedResponse{Revision: uint64(state.Revision), Segments: slices.Collect(maps.Keys(pinned))}, nil
}
