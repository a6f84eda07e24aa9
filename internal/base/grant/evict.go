package grant

import "time"

const (
	// looksPerStall is how often a pool under pressure looks at its readers, in the time that makes one stalled.
	looksPerStall = 5
	// maxDoublings bounds the patience with a reader that comes back after each eviction. It has more each
	// time, or a slow one might never get to the end of a row.
	maxDoublings = 4
)

func (p *Pool) pressed() bool { return p.line.length > 0 || p.stats.Held > p.config.Size }

// watch schedules a look at the readers, if the pool is under pressure. Otherwise nobody is evicted.
func (p *Pool) watch() {
	if !p.watching && p.pressed() {
		p.watching = true
		time.AfterFunc(stallTime/looksPerStall, p.relieve)
	}
}

// relieve takes back what stalled readers hold. A scan gives up its grant and carries on when its reader does.
// But gRPC drops a response that it has been given only when the connection ends, so that is the last resort.
func (p *Pool) relieve() {
	p.mu.Lock()
	var hangUp func()
	if p.pressed() {
		hangUp = p.dropStalledClient()
		p.pauseStalled()
	}
	p.watching = false
	p.serve()
	p.mu.Unlock()
	if hangUp != nil {
		hangUp()
	}
}

func (p *Pool) pauseStalled() {
	for c := range p.behind {
		switch {
		case time.Since(c.moved) < stallTime<<min(c.evictions, maxDoublings):
		case c.room > 0:
			c.evicted = true
			c.nudge()
		case c.client.HangUp == nil:
			p.set(c, 0, 0)
		}
	}
}

// dropStalledClient writes off the client with the most unread responses, if such responses keep others out.
// It returns what closes its connection.
func (p *Pool) dropStalledClient() (hangUp func()) {
	var (
		total   int64
		stalled = make(map[any]int64)
		worst   Client
	)
	for c := range p.behind {
		if c.client.HangUp != nil && time.Since(c.moved) >= hangUpTime {
			stuck := c.unwritten
			if c.evicted {
				// It was told to let go at the last look, and cannot.
				stuck = c.charge()
			}
			total += stuck
			if stalled[c.client.Key] += stuck; stalled[c.client.Key] >= stalled[worst.Key] {
				worst = c.client
			}
		}
	}
	if next := p.line.first(); total <= p.config.Size/2 && (next == nil || p.fits(total, next.want)) {
		return nil
	}
	for c := range p.behind {
		if c.client.Key == worst.Key {
			p.set(c, c.room, 0)
		}
	}
	p.stats.HungUp++
	return worst.HangUp
}
