package overflow

import (
	"time"

	"github.com/spillway-db/spillway/metadata"
)

const (
	// joinFill is the part of PartitionSize that two siblings must fit in. The halves of a split, and
	// the two sides of a tail split, add up to well over it.
	joinFill = 0.5
	// guardedFill takes its place at a boundary that was drawn ahead of the load. It is under
	// scatterFill, so such a join never leads to another scatter.
	guardedFill = 0.125

	// A boundary drawn ahead of the load stays until its partition has filled to loadedFill and then
	// lost all but shrunkShare of that, or until it has waited for loadWait.
	loadedFill  = 1.0 / 1024
	shrunkShare = 0.25
	loadWait    = 24 * time.Hour
	// loadSplitLife is the least time for which a split by load stands.
	loadSplitLife = 10 * time.Minute

	// Two siblings are quiet under idleCost, or under quietShare of what a service should serve.
	idleCost   = 20
	quietShare = 1.0 / 16
)

// join returns the join of a partition with its right sibling, or the move that must come first.
// Partitions only ever move to the owner on their right, so two owners cannot trade them back and forth.
func (pl *planner) join(p *owned) *Task {
	if p.Range.End == "" {
		return pl.no("it is the last of its table")
	}
	if limit := joinFill * float64(pl.config.PartitionSize); float64(p.bytes) > limit {
		return pl.no("it holds %v, and siblings join under %v together", asBytes(p.bytes), asBytes(limit))
	}
	// The load is looked at before the sibling is looked up, since it rules out so many.
	quiet := pl.quiet()
	if p.cost > quiet && !pl.Advice.Idle {
		return pl.no("it serves %v, and only siblings under %v join", asRate(p.cost), asRate(quiet))
	}
	if p.right == nil && p.cost > quiet/4 && !pl.Advice.Idle {
		return pl.tooWarmToMove(p)
	}
	right := pl.rightOf(p)
	if !pl.joinable(p.Partition, right) || pl.leaving() {
		return nil
	}
	together := p.bytes + storedBytes(right)
	// Deleting is load too, and its decayed rate outlasts it by far.
	ended := pl.Advice.Idle && right.Boundary.Cause != metadata.ByLoad && pl.shrunk(right)
	if p.right != nil {
		if cost := p.cost + p.right.cost; cost > quiet && !ended {
			return pl.no("it and its right sibling serve %v, and only those under %v join", asRate(cost), asRate(quiet))
		}
		return &Task{Action: metadata.Join, Reason: phrase("the siblings hold only %v together, of %v", asBytes(together), asBytes(pl.config.PartitionSize))}
	}
	switch {
	case right.Owner == pl.Service:
		return pl.no("its right sibling is idle, and was passed over")
	case p.cost > quiet/4 && !ended:
		return pl.tooWarmToMove(p)
	case pl.Index.BalancerPaused:
		return pl.no("its right sibling is on another node, and the balancer is paused")
	case !pl.Advice.Accepts(pl.Index, right.Owner):
		return pl.no("its right sibling's node cannot take partitions")
	case pl.givesWay(p, right):
		return pl.no("a neighbouring join goes first")
	}
	return pl.moveTo(right.Owner, phrase("it is to join its right sibling, with which it holds only %v", asBytes(together)))
}

func (pl *planner) tooWarmToMove(p *owned) *Task {
	return pl.no("it serves %v, and only those under %v move to join a sibling", asRate(p.cost), asRate(pl.quiet()/4))
}

func (pl *planner) quiet() float64 { return max(idleCost, quietShare*pl.Advice.Share) }

// joinable reports whether the index, which all owners see alike, lets two siblings join.
func (pl *planner) joinable(left, right *metadata.Partition) bool {
	if left == nil || right == nil {
		return false
	}
	size, together := float64(pl.config.PartitionSize), float64(storedBytes(left)+storedBytes(right))
	cause, age := right.Boundary.Cause, pl.Now.Sub(right.Boundary.Drawn)
	ahead := cause == metadata.ByScatter || cause == metadata.ByRequest
	switch {
	case together > joinFill*size:
		pl.no("it and its right sibling hold %v, and siblings join under %v", asBytes(together), asBytes(joinFill*size))
	case pl.undelivered(left) || pl.undelivered(right):
		pl.no("it or its right sibling has yet to move where a split sent it")
	case cause == metadata.ByLoad && age < loadSplitLife:
		pl.no("it was split for load %v ago, and such a split stands for %v", asSpan(age), asSpan(loadSplitLife))
	case ahead && together > guardedFill*size:
		pl.no("its end was drawn to spread load, and stays while the two sides hold over %v", asBytes(guardedFill*size))
	case ahead && age < loadWait && !pl.shrunk(right):
		pl.no("its end was drawn %v ago to spread load, and waits %v for it", asSpan(age), asSpan(loadWait))
	default:
		return true
	}
	return false
}

// shrunk reports whether a partition has had its data and lost most of it.
func (pl *planner) shrunk(p *metadata.Partition) bool {
	loaded := float64(p.Loaded)
	if loaded < loadedFill*float64(pl.config.PartitionSize) {
		// The load may have ended just after a tail split, which leaves next to nothing to lose.
		return p.Boundary.Cause == metadata.ByTail
	}
	return float64(storedBytes(p)) <= shrunkShare*loaded
}

// givesWay reports whether a partition must stay put because a join on either side could take one of
// the pair away. Every owner ranks boundaries alike, so of two that touch only one goes ahead. The
// ranks are drawn anew each second, since the winner may be held back by a load that others cannot see.
func (pl *planner) givesWay(p *owned, right *metadata.Partition) bool {
	if right.Claim != 0 {
		return true
	}
	rank := func(left, right *metadata.Partition) uint64 {
		mixed := (uint64(right.ID)<<32 ^ uint64(pl.Now.Unix())) * 0x9e3779b97f4a7c15
		mixed = (mixed ^ mixed>>29) * 0xbf58476d1ce4e5b9
		if left.Owner == right.Owner {
			// A join that needs no move wins seven times in eight.
			return mixed >> 2
		}
		return mixed
	}
	own := rank(p.Partition, right)
	if left := pl.leftOf(p); pl.joinable(left, p.Partition) && (left.Claim != 0 || rank(left, p.Partition) <= own) {
		return true
	}
	next := pl.Index.RightSibling(right)
	return pl.joinable(right, next) && (next.Claim != 0 || rank(right, next) <= own)
}

// awaitsJoin reports whether moving a partition to even things out could be undone by a join, or undo
// a move that was made for one.
func (pl *planner) awaitsJoin(p *owned) bool {
	return (pl.Advice.Idle || p.cost <= pl.quiet()/2) &&
		(pl.joinable(p.Partition, pl.rightOf(p)) || pl.joinable(pl.leftOf(p), p.Partition))
}

func (pl *planner) rightOf(p *owned) *metadata.Partition {
	if p.right != nil {
		return p.right.Partition
	}
	return pl.Index.RightSibling(p.Partition)
}

func (pl *planner) leftOf(p *owned) *metadata.Partition {
	switch {
	case p.left != nil:
		return p.left.Partition
	case p.Range.Start == "":
		return nil
	}
	before := p.Range
	before.Start, before.End = "", p.Range.Start
	return pl.Index.LocateLast(before)
}
