//go:build long

package test

import (
	"testing"
	"time"
)

func TestLongS3OutageRefusesWritesAndLosesNothing(t *testing.T) {
	t.Parallel()
	f, server := startOnS3(t)
	through := f.Nodes[0]
	tr := f.newTraffic()
	tr.writesOrRefusals(through, 32<<10)
	tr.awaitRows(150)

	server.SetOutage(true)
	tr.awaitRows(20)
	tr.await(func() error { return expect(tr.refusals.Load() > 0, "%d rows are written and none refused", tr.rows()) })
	// What the journals could not put in segments must outlive a node too.
	f.kill(f.Nodes[2])
	server.SetOutage(false)
	tr.awaitRows(100)
	f.start(f.Nodes[2])
	tr.stop()

	tr.writes(through, 32<<10, 10*time.Millisecond)
	tr.awaitRows(150)
	tr.stop()
	f.run(through, "flush", trafficTable)
	tr.verify(f.Nodes[2])
	f.run(through, "check")
}
