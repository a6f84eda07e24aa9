package grant

import (
	"errors"
	"sync"
	"time"
)

// Config sizes a pool.
type Config struct {
	// Size is what calls share. One that needs more is served when the others hold little, up to Most.
	Size, Most int64
	// MaxWaiting bounds the line.
	MaxWaiting int
	// Crowded, if set, reports that the process is short of memory whatever the pool holds.
	Crowded func() bool
}

const (
	// While others wait, a scan keeps its grant for turnTime, or until its reader has taken nothing for stallTime. A
	// client whose unread responses keep others out is disconnected once it has taken none of them for hangUpTime.
	turnTime   = 250 * time.Millisecond
	stallTime  = 500 * time.Millisecond
	hangUpTime = 2 * time.Second
	// aloneShare is the part of a pool that others may hold beside a call that does not fit in it.
	aloneShare = 4
)

// Stats describes a pool.
type Stats struct {
	Size, Held int64
	Waiting    int
	// The rest are totals. Refused counts the waits that ended because the line was full or too slow.
	Waits, Refused int64
	Waited         time.Duration
	// Paused counts the stalled scans that lost their grants, and HungUp the connections that were closed.
	Paused, HungUp int64
}

// Pool is memory that calls take turns at. It is safe for concurrent use.
type Pool struct {
	config Config

	mu    sync.Mutex
	stats Stats
	line  line
	// behind is the claims with a response that is charged and unwritten.
	behind map[*claim]struct{}
	// watching says that a look at those is scheduled.
	watching bool
}

// NewPool returns a pool that nothing holds.
func NewPool(config Config) *Pool {
	return &Pool{config: config, stats: Stats{Size: config.Size}, behind: make(map[*claim]struct{})}
}

// Stats returns the pool's figures.
func (p *Pool) Stats() Stats {
	p.mu.Lock()
	defer p.mu.Unlock()
	stats := p.stats
	stats.Waiting = p.line.length
	return stats
}

// claim is an account's place in a pool. The pool's mu guards all but the fields above room.
type claim struct {
	pool   *Pool
	client Client
	wake   chan struct{}
	held   [uses]int64

	// room is the grant, which covers unwritten too. granted is when the turn began.
	room    int64
	granted time.Time

	// want is the grant to wait for. senior says that the call outgrew one, and so has waited already.
	want    int64
	senior  bool
	waiting bool
	joined  time.Time
	refusal error

	// sending says that gRPC has a response to write, of which it last wrote a part at moved. unwritten is
	// what that is charged.
	sending   bool
	moved     time.Time
	unwritten int64
	// evicted tells the call to let go, and evictions is how often it has been told.
	evicted   bool
	evictions int
}

func (c *claim) charge() int64 { return max(c.room, c.unwritten) }

func (c *claim) nudge() {
	select {
	case c.wake <- struct{}{}:
	default:
	}
}

// set changes what c is charged. It needs mu, as do the other methods that do not take it.
func (p *Pool) set(c *claim, room, unwritten int64) {
	if c.room == 0 && room > 0 {
		c.granted = time.Now()
	}
	p.stats.Held -= c.charge()
	c.room, c.unwritten = room, unwritten
	p.stats.Held += c.charge()
	if unwritten > 0 {
		p.behind[c] = struct{}{}
	} else {
		delete(p.behind, c)
	}
}

// fits reports whether a call may have bytes while others hold so much.
func (p *Pool) fits(others, bytes int64) bool {
	crowded := p.config.Crowded != nil && p.config.Crowded()
	return others <= p.config.Size/aloneShare || (others+bytes <= p.config.Size && !crowded)
}

// grow makes c's grant cover need, or else notes what c should wait for.
func (p *Pool) grow(c *claim, need, headroom int64) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	// Headroom alone never makes a call too large to share the pool.
	ample := max(need, min(need+headroom, p.config.Size))
	others, now := p.stats.Held-c.charge(), need+c.unwritten
	switch {
	case now <= c.room:
	case c.room == 0 && p.line.length == 0 && p.fits(others, max(ample, now)):
		p.set(c, max(ample, now), c.unwritten)
	case c.room > 0 && p.fits(others, now):
		p.set(c, now, c.unwritten)
	default:
		// Doubling bounds how often a row that keeps growing is read again.
		c.want, c.senior = max(ample, min(2*c.room, p.config.Size)), c.room > 0
		return ErrShort
	}
	return nil
}

func (p *Pool) yield(c *claim) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if c.room == 0 || p.line.length == 0 || time.Since(c.granted) < turnTime {
		return nil
	}
	c.want, c.senior = c.room, false
	return ErrShort
}

func (p *Pool) letGo(c *claim) {
	p.mu.Lock()
	defer p.mu.Unlock()
	c.evicted = false
	p.set(c, 0, c.unwritten)
	p.serve()
}

// join puts c in line.
func (p *Pool) join(c *claim) {
	p.mu.Lock()
	defer p.mu.Unlock()
	c.waiting, c.joined, c.refusal = true, time.Now(), nil
	p.stats.Waits++
	p.line.add(c)
	if p.serve(); p.line.length > p.config.MaxWaiting {
		p.dismiss(p.line.lastOfLongest(), errLineFull)
	}
}

// standing reports whether c is still in line, and if not, why it has no grant.
func (p *Pool) standing(c *claim) (waiting bool, refusal error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return c.waiting, c.refusal
}

// leave takes c out of line, unless it has just been served.
func (p *Pool) leave(c *claim, why error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if c.waiting {
		p.dismiss(c, why)
		p.serve()
	}
}

// dismiss ends c's wait.
func (p *Pool) dismiss(c *claim, refusal error) {
	p.line.remove(c)
	c.waiting, c.refusal = false, refusal
	p.stats.Waited += time.Since(c.joined)
	if errors.Is(refusal, errLineFull) || errors.Is(refusal, errWaited) {
		p.stats.Refused++
	}
	c.nudge()
}

// serve makes grants in the line's order. None passes a call that does not fit, so that one never starves.
func (p *Pool) serve() {
	for c := p.line.first(); c != nil && p.fits(p.stats.Held-c.charge(), c.want); c = p.line.first() {
		p.set(c, c.want, c.unwritten)
		c.want = 0
		p.line.rotate()
		p.dismiss(c, nil)
	}
	p.watch()
}
