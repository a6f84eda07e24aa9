package overflow

import (
	"context"
	"runtime"
	"sync/atomic"
	"time"

	"github.com/spillway-db/spillway/internal/base/notify"
	"github.com/spillway-db/spillway/metadata"
)

const (
	// bytesPerCheck is how much a task copies between looks at the clock, counting entryBytes for each entry.
	bytesPerCheck = 16 << 10
	entryBytes    = 64
	// servingRate is the requests a second from which tasks make way for them.
	servingRate = 100
	// longestPaced leaves a large task most of its time limit at full speed.
	longestPaced = taskLimit / 10
	// timeSlice is how long a task copies without a rest. A request may have to wait that long for a core.
	timeSlice = 400 * time.Microsecond
	// backgroundShare is the part of the cores that tasks share while there are requests to serve.
	backgroundShare = 0.25
)

// pacing is what a manager's tasks need to know to share the cores with requests.
type pacing struct {
	serving atomic.Bool
	copying atomic.Int64
}

// pacer breaks one task's copying into time slices. Go's scheduler has no priorities, and would let it keep
// a core from requests for ten milliseconds at a time.
type pacer struct {
	*pacing
	// urgent reports whether waiting for the task would now cost more than competing with it.
	urgent func() bool
	bytes  int
	// began is when the time slice did, and started the first.
	began, started time.Time
}

// start returns a pacer, which must be stopped.
func (p *pacing) start(urgent func() bool) *pacer {
	p.copying.Add(1)
	return &pacer{pacing: p, urgent: urgent, began: time.Now(), started: time.Now()}
}

func (p *pacer) stop() { p.copying.Add(-1) }

// copied counts an entry, and rests if that is due. It fails once ctx has ended.
func (p *pacer) copied(ctx context.Context, bytes int) error {
	if p.bytes += entryBytes + bytes; p.bytes < bytesPerCheck {
		return nil
	}
	if p.bytes = 0; time.Since(p.began) < timeSlice {
		return nil
	}
	defer func() { p.began = time.Now() }()
	pause := rest(int(p.copying.Load()), runtime.GOMAXPROCS(0))
	if pause > 0 && p.serving.Load() && time.Since(p.started) < longestPaced && !p.urgent() {
		return notify.Wait(ctx, nil, pause)
	}
	return ctx.Err()
}

// rest returns how long each of so many tasks rests after a time slice, to keep them within their share.
func rest(tasks, cores int) time.Duration {
	return time.Duration(float64(timeSlice) * (float64(tasks)/(backgroundShare*float64(cores)) - 1))
}

// urgent reports whether requests are waiting for the task, or soon will be.
func (r *run) urgent() bool {
	if r.hurried {
		return true
	}
	if r.task.Action != metadata.Merge {
		// It has the lane, so no other task can free the journal.
		return r.env.Journal.State().Bytes() > r.config.JournalSize*3/2
	}
	p, err := r.current(0)
	return err != nil || len(p.View) > maxLayers*3/4 || sliceCount(p.View) > maxSlices
}
