package faults

import (
	"slices"
	"time"
)

// smallLogFile makes logs start a new file, and reuse an old one, every second or so.
const smallLogFile = 256 << 10

// fullWorkload runs every kind of client until stop is called.
func (tb *table) fullWorkload(unfitTokens []string) (stop func()) {
	// With one node giving up early, clients hear both UNKNOWN and refusals. The others retry across failovers.
	tb.hurry(tb.Nodes[0].Name, 500*time.Millisecond)
	stops := []func(){
		tb.traffic(10*time.Millisecond, slices.Repeat([]turn{tb.contend}, 4)...),
		tb.traffic(100*time.Millisecond, tb.extendBy(30), tb.extendBy(30), tb.browse, tb.reshape, tb.reshape, tb.tally, tb.backUp),
		tb.traffic(700*time.Millisecond, tb.writeLarge, tb.dropRange, tb.writeWithAny(unfitTokens)),
	}
	return func() {
		for _, stop := range stops {
			stop()
		}
		tb.hurry(tb.Nodes[0].Name, 0)
	}
}

// untried returns what the full workload is meant to do, and has not yet done.
func (tb *table) untried() []string {
	wanted := []string{string(applied), "scan", largeWrite, rangeDrop, resend, backupCycle, tokenRefusal}
	for _, one := range deletions {
		wanted = append(wanted, string(one))
	}
	tb.mu.Lock()
	defer tb.mu.Unlock()
	wanted = slices.DeleteFunc(wanted, func(event string) bool { return tb.events[event] > 0 })
	if tb.reuses.Load() == 0 {
		wanted = append(wanted, "reuse of a log file")
	}
	return wanted
}
