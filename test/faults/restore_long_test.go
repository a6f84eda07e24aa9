//go:build long

package faults

import (
	"slices"
	"testing"
)

// Only the leader and the victim get the last writes. If the restored victim voted by its own log, it would
// elect the laggard.
func TestLongOlderCopyDoesNotElectALaggard(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 3)
	c.pauseBalancer(true)
	n, tb := &nemesis{cluster: c}, c.createTable()
	for turn := range c.Nodes {
		nodes := slices.Concat(c.Nodes[turn:], c.Nodes[:turn])
		leader, victim, laggard := nodes[0], nodes[1], nodes[2]
		insist(c, tb.move("0", leader))
		tb.mustPut(leader, "old")
		restore := n.restoreOlderCopy(victim)
		c.crash(keepAll, laggard)
		tb.mustPut(leader, "new")
		c.crash(keepAll, leader)
		restore()
		c.restart(victim, laggard)
		for range 2 {
			tb.attempt(laggard, tb.request(get, ""))
		}
		c.revive()
		c.settle()
	}
	tb.verify()
}
