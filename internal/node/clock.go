package node

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"github.com/spillway-db/spillway/internal/base/clock"
	"github.com/spillway-db/spillway/internal/base/durable"
	"github.com/spillway-db/spillway/internal/base/health"
	"github.com/spillway-db/spillway/internal/base/notify"
	"github.com/spillway-db/spillway/internal/base/recordfile"
)

const (
	// clockFile holds the steady time, so that a clock which is wrong at the next start is doubted too.
	clockFile = "CLOCK"
	// saveClockEvery is short enough that a quick restart after a crash raises no doubt.
	saveClockEvery = clock.Tolerance / 2
	readClockEvery = 5 * time.Second
)

var (
	clockFormat = recordfile.Format[time.Time]{Kind: "clock", Version: 1}
	jumpTopic   = health.Topic{Kind: health.Clock, Subject: "the clock has jumped"}
)

// guardClock starts to watch the wall clock. The node can do without its file, so no error of that is fatal.
func (n *Node) guardClock() {
	path := n.dir.join(clockFile)
	var last time.Time
	data, err := os.ReadFile(path)
	if err == nil {
		last, err = clockFormat.Decode(path, data)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		n.logger.Warn("cannot tell when this node last ran, so it goes by the metadata index", "error", err)
	}
	n.clock = clock.NewGuard(last)
	n.clockKnown.Store(err == nil)
}

// resumeClock has a node that does not know when it last ran go by when its federation did. It comes
// before the node's data services start, and before it collects.
func (n *Node) resumeClock() {
	if n.clockKnown.Swap(true) {
		return
	}
	for service := range n.index.State().Services {
		n.clock.Resume(service.Flushed)
	}
}

// watchClock reports jumps and stores the steady time, from when the node has started until ctx ends.
func (n *Node) watchClock(ctx context.Context) {
	select {
	case <-n.proved:
	case <-ctx.Done():
		return
	}
	var saved time.Time
	// A stop looks like a jump, but is no fault.
	stopped := n.clock.Read().Doubt()
	if stopped != 0 {
		n.logger.Info("the node was stopped, or its clock has jumped; backups and cells expire by the earlier time until the new one has held",
			"by", stopped.Round(time.Second), "for", clock.Probation)
	}
	for running := true; running; running = notify.Wait(ctx, nil, notify.Beat(readClockEvery)) == nil {
		reading := n.clock.Read()
		if doubt := reading.Doubt(); doubt == 0 {
			stopped = 0
			n.health.Clear(jumpTopic)
		} else if jump := doubt - stopped; jump.Abs() <= clock.Tolerance {
			n.health.Clear(jumpTopic)
		} else {
			n.health.Raise(jumpTopic, fmt.Sprintf("it has moved by %v", jump.Round(time.Second)),
				"if the new time is wrong, correct it within an hour, or backups and cells will expire by it")
		}
		if reading.Steady.Sub(saved).Abs() < saveClockEvery {
			continue
		}
		saved = reading.Steady
		if err := durable.WriteFile(n.dir.join(clockFile), clockFormat.Encode(saved)); err != nil {
			// An old time in the file only delays expiry, and trouble with the disk is reported elsewhere.
			n.logger.Debug("cannot store the time", "error", err)
		}
	}
}
