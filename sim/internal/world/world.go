// Package world is the simulated federation: hosts, journals, segments and the real metadata index,
// on virtual time. It offers the mechanisms that every policy shares, and decides nothing itself.
//
// Clients are an open loop. A write that is held back waits and is applied later, so all policies
// take in the same bytes, and the waiting is reported as a stall.
package world

import (
	"cmp"
	"container/heap"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
	"github.com/spillway-db/spillway/sim/internal/rows"
	"github.com/spillway-db/spillway/sim/internal/scenario"
	"github.com/spillway-db/spillway/sim/internal/workload"
)

// Policy decides when a data service builds, merges, splits, joins and moves.
type Policy interface {
	// Open is called for a new service, and again when a follower has taken it over. By then its
	// tasks have been aborted, and their callbacks will not run.
	Open(*Service)
	// Tick is called for each service once a tick, and Full when its journal reaches its FullAt.
	Tick(*Service)
	Full(*Service)
}

// World is one run. Times are seconds since its start.
type World struct {
	Scenario *scenario.Scenario
	Workload *workload.Workload
	Index    *metadata.State
	Now      float64
	Random   *rand.Rand
	Hosts    []*Host
	// Services has those that are not retired, oldest first.
	Services []*Service

	policy   Policy
	sizes    sizes
	events   events
	sequence uint64
	failure  error

	services map[metadata.ServiceID]*Service
	parts    map[metadata.PartitionID]*Part
	// contents has every segment but those that the run began with, which are parts of their table's initial.
	contents map[partition.SegmentID]rows.Content
	initial  []rows.Content
	// partitions counts those of each table, by id.
	partitions []int
	meters
}

// maxAtOnce bounds the events of one instant.
const maxAtOnce = 100_000

// epoch is when every run begins.
var epoch = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

// Time converts a time of the run.
func Time(seconds float64) time.Time { return epoch.Add(time.Duration(seconds * float64(time.Second))) }

// Run plays a scenario under the policy that start returns, and then lets the federation settle. It
// fails if an invariant breaks or the metadata index refuses a task. progress is called Samples times.
func Run(ctx context.Context, s *scenario.Scenario, seed uint64, start func(*World) Policy, progress func()) (*Result, error) {
	w := &World{
		Scenario: s, Workload: workload.New(s, seed), Index: metadata.NewState(), Random: rand.New(rand.NewPCG(seed, 0)),
		sizes: sizesOf(s.Row), services: map[metadata.ServiceID]*Service{}, parts: map[metadata.PartitionID]*Part{},
		contents: map[partition.SegmentID]rows.Content{}, partitions: make([]int, len(s.Tables)+1),
	}
	w.policy = start(w)
	w.found()
	w.startMeters(progress)
	for steps, still := 0, 0; w.failure == nil && !w.settled(); steps++ {
		if steps%1024 == 0 && ctx.Err() != nil {
			return nil, ctx.Err()
		}
		next := heap.Pop(&w.events).(*event)
		if still++; next.at > w.Now {
			still = 0
		} else if still > maxAtOnce {
			w.fail(errors.New("the policy goes round in circles without time passing"))
		}
		w.Now = next.at
		next.do()
	}
	if w.failure == nil {
		w.finish()
	}
	return &w.result, w.failure
}

// settled reports whether the workload is over and nothing has happened for longer than any timer.
func (w *World) settled() bool {
	s := w.Scenario
	end, quiet := float64(s.Duration), float64(2*s.MaxAge+s.MaxAge/2+s.ReportDelay+2*s.Tick)
	if w.Now > end+quiet+max(end, 2*time.Hour.Seconds()) {
		w.fail(errors.New("the federation is still busy long after its workload ended"))
	}
	return w.Now >= max(end, w.lastEnded)+quiet && w.attempts == 0
}

func (w *World) fail(err error) {
	if err != nil && w.failure == nil {
		w.failure = fmt.Errorf("after %.3f simulated seconds: %w", w.Now, err)
	}
}

// Apply makes an update of the metadata index. A refusal ends the run.
func (w *World) Apply(command metadata.Command) metadata.Result {
	result, err := w.Index.Apply(command, Time(w.Now))
	w.fail(err)
	return result
}

// After schedules do.
func (w *World) After(seconds float64, do func()) {
	w.sequence++
	heap.Push(&w.events, &event{at: w.Now + seconds, sequence: w.sequence, do: do})
}

// Every schedules do after first, and then once every period.
func (w *World) Every(first, period float64, do func()) {
	w.After(first, func() {
		w.Every(period, period, do)
		do()
	})
}

type event struct {
	at       float64
	sequence uint64
	do       func()
}

// events is a heap by time, and then by order of scheduling.
type events []*event

func (e events) Len() int      { return len(e) }
func (e events) Swap(i, j int) { e[i], e[j] = e[j], e[i] }
func (e *events) Push(x any)   { *e = append(*e, x.(*event)) }

func (e events) Less(i, j int) bool {
	return cmp.Or(cmp.Compare(e[i].at, e[j].at), cmp.Compare(e[i].sequence, e[j].sequence)) < 0
}

func (e *events) Pop() any {
	last := (*e)[len(*e)-1]
	*e = (*e)[:len(*e)-1]
	return last
}
