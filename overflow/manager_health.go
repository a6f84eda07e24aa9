package overflow

import (
	"context"
	"errors"
	"fmt"
	"path"
	"strings"

	"github.com/spillway-db/spillway/internal/base/health"
	"github.com/spillway-db/spillway/internal/cluster/raftgroup"
	"github.com/spillway-db/spillway/internal/storage/headroom"
	"github.com/spillway-db/spillway/internal/storage/objectstore"
	"github.com/spillway-db/spillway/internal/storage/segment"
	"github.com/spillway-db/spillway/metadata"
)

// What the manager does besides tasks, in the words for its failure.
const (
	planning    = "could not plan"
	reconciling = "could not reconcile the journal with the metadata index"
	aborting    = "could not abort an attempt"
	marking     = "could not record how fresh the segments are"
)

// partitionActions are those whose failures belong to one partition.
var partitionActions = []metadata.Action{
	metadata.Merge, metadata.Split, metadata.TailSplit, metadata.ScatterSplit, metadata.Join, metadata.Move, metadata.DropRange,
}

func (m *Manager) choreTopic(chore string) health.Topic {
	return health.Topic{Kind: health.Journal, Subject: "a journal's leader " + chore, Instance: uint64(m.env.Service)}
}

func (m *Manager) buildTopic() health.Topic {
	return health.Topic{Kind: health.Build, Subject: "builds keep failing, so writes stay in the journals", Instance: uint64(m.env.Service)}
}

func partitionTopic(action metadata.Action, id metadata.PartitionID) health.Topic {
	topic := health.Topic{Kind: health.Task, Subject: "a " + strings.ReplaceAll(string(action), "_", " ") + " keeps failing", Instance: uint64(id)}
	if action == metadata.Merge {
		topic.Kind = health.Merge
	}
	return topic
}

// noteChore records one turn of a chore.
func (m *Manager) noteChore(ctx context.Context, chore string, err error) {
	m.note(ctx, m.choreTopic(chore), chore, err)
}

// noteTask records how a task ended.
func (m *Manager) noteTask(ctx context.Context, task Task, err error) {
	topic := m.buildTopic()
	if task.Action != metadata.Build {
		p := task.Partitions[0]
		topic = partitionTopic(task.Action, p.ID)
		if table := m.env.Index.State().Table(p.Range.Table); table != nil && err != nil {
			err = fmt.Errorf("table %s, from row %.80q: %w", path.Base(table.Name), p.Range.Start, err)
		}
	}
	m.note(ctx, topic, "a "+string(task.Action)+" failed", err)
}

// note logs and reports an outcome. The end of the term, or a lost race, is no failure.
func (m *Manager) note(ctx context.Context, topic health.Topic, what string, err error) {
	switch {
	case err == nil:
		m.env.Health.Clear(topic)
	case ctx.Err() != nil, errors.Is(err, raftgroup.ErrNotLeader), errors.Is(err, raftgroup.ErrUnknown),
		errors.Is(err, metadata.ErrConflict), errors.Is(err, errOvertaken):
		m.env.Logger.Debug(what, "error", err)
	default:
		m.env.Logger.Warn(what, "error", err)
		m.env.Health.Report(topic, err, nextStep(err))
	}
}

func nextStep(err error) string {
	const retried = " It is tried again by itself."
	switch {
	case errors.Is(err, segment.ErrDamaged), errors.Is(err, segment.ErrMissing):
		return "Run 'spillway check', which names the damage and the way out."
	case headroom.IsNoSpace(err):
		return "Free some space on the segment store's disk, or delete a table." + retried
	case errors.Is(err, objectstore.ErrUnavailable):
		return "Put the segment store right." + retried
	default:
		return "Deal with that error; 'spillway tasks' and the node's log show each try." + retried
	}
}

// forgetPartition withdraws the problems of a partition that is no longer this service's.
func (m *Manager) forgetPartition(id metadata.PartitionID) {
	delete(m.history, id)
	for _, action := range partitionActions {
		m.env.Health.Clear(partitionTopic(action, id))
	}
}

// forgetTerm withdraws every problem, since the next leader may have none of them.
func (m *Manager) forgetTerm() {
	m.mu.Lock()
	defer m.mu.Unlock()
	for id := range m.history {
		m.forgetPartition(id)
	}
	m.env.Health.Clear(m.buildTopic())
	for _, chore := range []string{planning, reconciling, aborting, marking} {
		m.env.Health.Clear(m.choreTopic(chore))
	}
}
