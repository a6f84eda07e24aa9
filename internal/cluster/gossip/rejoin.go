package gossip

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"time"
)

const (
	firstRejoinPause = 50 * time.Millisecond
	rejoinPause      = time.Second
	rejoinFanout     = 4
)

// rejoin keeps calling on the nodes that seem dead. memberlist forgets them after a while, so the
// sides of a partition would never meet again. The exchange also shows a restarted node the old
// notice of its death, which only it can refute.
func (g *Gossip) rejoin(ctx context.Context) {
	for pause := firstRejoinPause; ; pause = min(2*pause, rejoinPause) {
		missing := g.missing()
		rand.Shuffle(len(missing), func(i, j int) { missing[i], missing[j] = missing[j], missing[i] })
		var calls sync.WaitGroup
		for _, address := range missing[:min(len(missing), rejoinFanout)] {
			calls.Go(func() {
				if err := g.join(ctx, address); err != nil {
					g.config.Logger.Debug("cannot gossip", "address", address, "error", err)
				}
			})
		}
		calls.Wait()
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
		}
	}
}

// missing returns the addresses at which no live node is known.
func (g *Gossip) missing() []string {
	candidates := slices.Clone(g.config.Seeds)
	covered := map[string]bool{g.config.Advertise: true}
	for id, address := range g.config.Network.Addresses() {
		if g.Alive(id) {
			covered[address] = true
		} else {
			candidates = append(candidates, address)
		}
	}
	var missing []string
	for _, address := range candidates {
		if !covered[address] {
			covered[address] = true
			missing = append(missing, address)
		}
	}
	return missing
}

func (g *Gossip) join(ctx context.Context, address string) error {
	ctx, cancel := context.WithTimeout(ctx, streamTimeout)
	defer cancel()
	id, err := g.config.Network.Identify(ctx, address)
	if err != nil || id == g.config.Node {
		return err
	}
	// A live node may be a seed under another name, or may have moved before its death was noticed.
	// Either way it has just answered at this address.
	g.config.Network.SetAddress(id, address)
	_, err = g.list.Join([]string{string(id) + "/" + placeholder.String()})
	return err
}
