package node

import (
	"context"
	"slices"
	"time"

	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/base/health"
	"github.com/spillway-db/spillway/internal/base/notify"
)

const (
	// A start is explained once it has taken explainEvery, and then when the reason changes or after repeatEvery.
	explainEvery = 5 * time.Second
	repeatEvery  = 30 * time.Second
)

var slowStart = health.Topic{Kind: health.Startup, Subject: "a node is not ready yet"}

// explainWait logs what a slow start is waiting for, until the node is ready or ctx ends. Until
// assembled is closed it may touch nothing that the start sets.
func (n *Node) explainWait(ctx context.Context, assembled <-chan struct{}) {
	defer n.health.Clear(slowStart)
	began := time.Now()
	var told time.Time
	var toldOf string
	var toldCauses int
	for notify.Wait(ctx, n.ready, explainEvery) == nil && !isClosed(n.ready) && !n.stopping.Load() {
		awaited, causes := n.awaited(isClosed(assembled))
		if isClosed(assembled) && n.index.Linked() && time.Since(began) > health.HangLimit {
			n.health.Raise(slowStart, "it is waiting for "+awaited, "See to any other warning first, and then read that node's log.")
		}
		if awaited == toldOf && len(causes) == toldCauses && time.Since(told) < repeatEvery {
			continue
		}
		told, toldOf, toldCauses = time.Now(), awaited, len(causes)
		n.logger.Warn("not ready yet", "waiting_for", awaited)
		for _, cause := range causes {
			n.logger.Warn("in the way of the start", "problem", cause.Problem, "next", cause.Remedy)
		}
	}
}

// awaited returns what the start needs next, and the warnings that may be why it has not come.
func (n *Node) awaited(assembled bool) (awaited string, causes []admin.Warning) {
	if !assembled {
		for _, problem := range n.health.Problems() {
			causes = append(causes, admin.Warning{Problem: problem.String(), Remedy: problem.Next})
		}
		return "the segment store, its own logs to be read, or on its first start a node to join through", causes
	}
	causes = slices.DeleteFunc(n.operator.Glance().Warnings, func(w admin.Warning) bool { return !w.Delays() || w.Kind == health.Startup })
	switch {
	case !n.index.Linked():
		return "a majority of the metadata index's voters", causes
	case !isClosed(n.proved):
		return "the check of the segment store", causes
	default:
		return "its journal to have a leader", causes
	}
}

func isClosed(signal <-chan struct{}) bool {
	select {
	case <-signal:
		return true
	default:
		return false
	}
}
