package overflow

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/spillway-db/spillway/metadata"
)

// Verdict is the planner's answer on one kind of task for one partition.
type Verdict struct {
	Action metadata.Action `cbor:"1,keyasint"`
	// Due says that the task is called for. It may still be waiting its turn, and then Reason says so.
	Due    bool   `cbor:"2,keyasint,omitempty"`
	Reason string `cbor:"3,keyasint"`
}

// Explain says why a partition is or is not merged, split, joined and moved, in that order, by the
// rules that Plan follows. It returns nil if the snapshot's service does not own the partition.
func Explain(snapshot Snapshot, config Config, id metadata.PartitionID) []Verdict {
	pl := newPlanner(snapshot, config)
	at := slices.IndexFunc(pl.owned, func(p *owned) bool { return p.ID == id })
	if at < 0 {
		return nil
	}
	p, planned := pl.owned[at], Plan(snapshot, config)
	pl.explaining = true
	taskOn := func(tasks []Task) *Task {
		for i, task := range tasks {
			if task.Action != metadata.Build && slices.ContainsFunc(task.Partitions, func(q *metadata.Partition) bool { return q.ID == id }) {
				return &tasks[i]
			}
		}
		return nil
	}
	chosen := taskOn(slices.Concat(pl.Running, planned))
	judge := func(action metadata.Action, task *Task) Verdict {
		switch {
		case chosen != nil && (chosen.Action == action || (task != nil && chosen.Action == task.Action)):
			return Verdict{Action: action, Due: true, Reason: chosen.Reason}
		case task == nil:
			return Verdict{Action: action, Reason: pl.objection}
		case chosen != nil:
			return Verdict{Action: action, Due: true, Reason: fmt.Sprintf("%s; it waits for a %s", task.Reason, chosen.Action)}
		}
		return Verdict{Action: action, Due: true, Reason: task.Reason + "; it waits its turn"}
	}
	return []Verdict{
		judge(metadata.Merge, pl.mergeTask(pl.merge(p))),
		judge(metadata.Split, pl.split(p)),
		judge(metadata.Join, pl.join(p)),
		judge(metadata.Move, pl.explainMove(p)),
	}
}

// figure is a number in a reason. Rules run far more often than they are explained, and unlike an
// interface value a figure costs no allocation until it is printed.
type figure struct {
	value float64
	unit  unit
}

type unit uint8

const (
	unitCount unit = iota
	unitBytes
	unitRate
	unitPercent
	unitSpan
)

func asCount[N int | int64 | float64](n N) figure { return figure{float64(n), unitCount} }
func asBytes[N int64 | float64](n N) figure       { return figure{float64(n), unitBytes} }
func asRate(perSecond float64) figure             { return figure{perSecond, unitRate} }
func asPercent(fraction float64) figure           { return figure{fraction, unitPercent} }
func asSpan(d time.Duration) figure               { return figure{float64(d), unitSpan} }

func (f figure) String() string {
	switch f.unit {
	case unitBytes:
		return humanize.IBytes(uint64(max(0, f.value)))
	case unitRate:
		if f.value < 10 {
			return fmt.Sprintf("%.1f/s", f.value)
		}
		return fmt.Sprintf("%.0f/s", f.value)
	case unitPercent:
		return fmt.Sprintf("%.0f%%", 100*f.value)
	case unitSpan:
		return strings.NewReplacer("h0m0s", "h", "m0s", "m").Replace(time.Duration(f.value).Round(time.Second).String())
	default:
		return fmt.Sprintf("%.0f", f.value)
	}
}

// phrase fills the %v verbs of format with figures.
func phrase(format string, figures ...figure) string {
	args := make([]any, len(figures))
	for i, f := range figures {
		args[i] = f
	}
	return fmt.Sprintf(format, args...)
}

// no is a rule's refusal. It returns no task.
func (pl *planner) no(format string, figures ...figure) *Task {
	if pl.explaining {
		pl.objection = phrase(format, figures...)
	}
	return nil
}
