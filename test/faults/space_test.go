package faults

import (
	"regexp"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
)

func TestNewReplicaWaitsForDiskSpace(t *testing.T) {
	t.Parallel()
	// The index is idle, so a node that tried again only when that changed would take many minutes.
	const refusals = 6
	// The second step comes after the replica's directory has got its name.
	for name, step := range map[string]string{"unfinished": `/data/index\.new/`, "finished": `/data$`} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := startCluster(t, 1)
			joiner, full := c.define(), regexp.MustCompile(`^sync .*`+step)
			var begun atomic.Bool
			var refused atomic.Int64
			c.failAs(syscall.ENOSPC)
			c.watch(func(node, step string) bool {
				if strings.Contains(step, "/index.new/") {
					begun.Store(true)
				}
				return node == joiner.Name && begun.Load() && full.MatchString(step) && refused.Add(1) <= refusals
			})
			c.revive()
			c.settle()
			c.audit()
			if refused.Load() < refusals {
				t.Fatalf("only %d syncs found the disk full", refused.Load())
			}
		})
	}
}
