package policy

import (
	"math"
	"math/rand/v2"
	"slices"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/sim/internal/rows"
	"github.com/spillway-db/spillway/sim/internal/world"
)

// StochasticLoadBalancer's defaults.
const (
	balancePeriod = 300
	loadSamples   = 15
	countSlop     = 0.2
	minCost       = 0.025
	maxSteps      = 1_000_000
	stepsPerPair  = 800

	countWeight = 500
	tableWeight = 35
	loadWeight  = 5
	moveWeight  = 7
	// allWeights includes the costs that are always zero here: locality, coprocessors and the growth
	// of memstores.
	allWeights = countWeight + 2*tableWeight + 25 + 15 + moveWeight + 5*loadWeight
)

// skew is how unevenly the servers hold some quantity, from 0 to 1.
type skew struct {
	weight float64
	held   []float64
	// squares sums the squares of held. least and most bound the deviation that follows from it.
	total, squares, least, most float64
}

func (k *skew) add(server int, amount float64) {
	k.squares += amount * (2*k.held[server] + amount)
	k.held[server] += amount
}

func (k *skew) fixBounds() {
	n := float64(len(k.held))
	for _, held := range k.held {
		k.total += held
	}
	extra := math.Mod(math.Floor(k.total), n)
	k.least, k.most = math.Sqrt(extra*(n-extra)/n), k.total*math.Sqrt((n-1)/n)
}

func (k *skew) cost() float64 {
	deviation := math.Sqrt(max(0, k.squares-k.total*k.total/float64(len(k.held))))
	if k.most <= k.least || deviation <= k.least+1e-9*k.most {
		return 0
	}
	return min(1, (deviation-k.least)/(k.most-k.least))
}

// The skews that every region adds to. Each table has two more.
const (
	skewCount = iota
	skewReads
	skewWrites
	skewBytes
	skewsShared
)

type region struct {
	id           metadata.PartitionID
	table        cell.TableID
	amounts      [skewsShared]float64
	home, server int
	// slot is its place in its server's list.
	slot int
}

// cluster is an assignment of regions to servers, with its cost kept up to date.
type cluster struct {
	regions []region
	on      [][]int
	shared  [skewsShared]*skew
	tables  map[cell.TableID][2]*skew
	moved   int
	// cost is weighted, and others is the plain sum of the costs but that of the count.
	cost, others float64
}

func (c *cluster) skewsOf(r *region) [skewsShared + 2]*skew {
	table := c.tables[r.table]
	return [...]*skew{c.shared[0], c.shared[1], c.shared[2], c.shared[3], table[0], table[1]}
}

func (r *region) amount(i int) float64 {
	return r.amounts[[...]int{skewCount, skewReads, skewWrites, skewBytes, skewCount, skewBytes}[i]]
}

func (h *hbase) survey(servers []*world.Service) *cluster {
	w := h.w
	c := &cluster{on: make([][]int, len(servers)), tables: map[cell.TableID][2]*skew{}}
	var all []*skew
	newSkew := func(weight float64) *skew {
		all = append(all, &skew{weight: weight, held: make([]float64, len(servers))})
		return all[len(all)-1]
	}
	c.shared = [...]*skew{newSkew(countWeight), newSkew(loadWeight), newSkew(loadWeight), newSkew(loadWeight)}
	for server, s := range servers {
		for p := range w.Index.Owned(s.ID) {
			r := region{id: p.ID, table: p.Range.Table, home: server, server: server, slot: len(c.on[server])}
			r.amounts[skewCount], r.amounts[skewBytes] = 1, float64(p.View.Stats().Bytes>>20)
			span := rows.OfRange(p.Range)
			for i := 0.0; i < loadSamples && w.Workload.Touches(span); i++ {
				counts := w.Workload.Count(span, w.Now-60*(i+1), w.Now-60*i)
				r.amounts[skewReads] += counts.Reads / loadSamples
				r.amounts[skewWrites] += counts.Changes() / loadSamples
			}
			if c.tables[r.table][0] == nil {
				c.tables[r.table] = [...]*skew{newSkew(tableWeight), newSkew(tableWeight)}
			}
			for i, k := range c.skewsOf(&r) {
				k.add(server, r.amount(i))
			}
			c.on[server], c.regions = append(c.on[server], len(c.regions)), append(c.regions, r)
		}
	}
	for _, k := range all {
		k.fixBounds()
		c.charge(k, 1)
	}
	return c
}

func (c *cluster) charge(k *skew, sign float64) {
	cost := sign * k.cost()
	if c.cost += k.weight * cost; k != c.shared[skewCount] {
		c.others += cost
	}
}

func (c *cluster) assign(index, server int) {
	r := &c.regions[index]
	for i, k := range c.skewsOf(r) {
		c.charge(k, -1)
		k.add(r.server, -r.amount(i))
		k.add(server, r.amount(i))
		c.charge(k, 1)
	}
	if r.server == r.home {
		c.moved++
	} else if server == r.home {
		c.moved--
	}
	from := c.on[r.server]
	last := from[len(from)-1]
	from[r.slot], c.regions[last].slot = last, r.slot
	c.on[r.server] = from[:len(from)-1]
	r.server, r.slot, c.on[server] = server, len(c.on[server]), append(c.on[server], index)
}

func (c *cluster) total() float64 {
	return c.cost + moveWeight*float64(c.moved)/float64(len(c.regions))
}

func (c *cluster) needsBalance() bool {
	counts := c.shared[skewCount].held
	mean, fewest, most := float64(len(c.regions))/float64(len(counts)), slices.Min(counts), slices.Max(counts)
	return (fewest == 0 && most > 1) || fewest < math.Floor(mean*(1-countSlop)) || most > math.Ceil(mean*(1+countSlop)) ||
		c.total()/allWeights >= minCost
}

// search tries random moves and swaps, and keeps those that lower the cost.
func (c *cluster) search(random *rand.Rand) {
	counts := c.shared[skewCount]
	fullest, emptiest := -1, -1
	for range min(maxSteps, stepsPerPair*len(c.regions)*len(c.on)) {
		from, to := random.IntN(len(c.on)), random.IntN(len(c.on)-1)
		if to >= from {
			to++
		}
		if uneven := counts.cost(); random.Float64()*(uneven+c.others) < uneven {
			if fullest < 0 {
				fullest, emptiest = slices.Index(counts.held, slices.Max(counts.held)), slices.Index(counts.held, slices.Min(counts.held))
			}
			from, to = fullest, emptiest
		}
		if len(c.on[from]) < len(c.on[to]) {
			from, to = to, from
		}
		if len(c.on[from]) == 0 || from == to {
			continue
		}
		before, given, taken := c.total(), c.on[from][random.IntN(len(c.on[from]))], -1
		if len(c.on[to]) > 0 && random.IntN(2) == 0 {
			taken = c.on[to][random.IntN(len(c.on[to]))]
			c.assign(taken, from)
		}
		if c.assign(given, to); c.total() < before-1e-9 {
			fullest = -1
			continue
		}
		if c.assign(given, from); taken >= 0 {
			c.assign(taken, to)
		}
	}
}

// balance searches for a better assignment, and has each server give up its regions one at a time.
func (h *hbase) balance() {
	servers := h.alive()
	if len(servers) < 2 || len(servers) < len(h.w.Services) {
		return
	}
	c := h.survey(servers)
	if len(c.regions) == 0 || !c.needsBalance() {
		return
	}
	c.search(h.w.Random)
	leaving := make([][]region, len(servers))
	for _, r := range c.regions {
		if r.server != r.home {
			leaving[r.home] = append(leaving[r.home], r)
		}
	}
	for i, s := range servers {
		var step func(r region, next func())
		step = func(r region, next func()) {
			switch record := h.w.Index.Partition(r.id); {
			case record == nil || record.Owner != s.ID || servers[r.server].Home.Lost:
				next()
			case h.servers[s].occupied(h.w.Part(r.id)):
				s.After(0.1, func() { step(r, next) })
			default:
				h.move(h.w.Part(r.id), servers[r.server], next)
			}
		}
		s.After(0, func() { each(leaving[i], step, func() {}) })
	}
}
