package replication

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"time"

	"github.com/spillway-db/spillway/internal/base/health"
	"github.com/spillway-db/spillway/internal/base/notify"
	"github.com/spillway-db/spillway/metadata"
)

const (
	// DefaultReplaceAfter rides out a restart without copying a journal.
	DefaultReplaceAfter = 30 * time.Second

	reviewInterval = 500 * time.Millisecond
	// stepTimeout is when a step is reconsidered. A learner goes on catching up regardless.
	stepTimeout = 3 * time.Second
	// transferPause follows a transfer that failed.
	transferPause = time.Second
	// stuckNotice is how long steps must fail before that is logged.
	stuckNotice = 30 * time.Second
)

// Replica is the group's leader, a *raftgroup.Replica.
type Replica interface {
	Members() (voters, learners []metadata.NodeID)
	AddLearner(ctx context.Context, node metadata.NodeID) error
	CaughtUp(ctx context.Context, node metadata.NodeID) error
	Promote(ctx context.Context, node metadata.NodeID) error
	Remove(ctx context.Context, node metadata.NodeID) error
	Settle(ctx context.Context) error
	Committed() metadata.Position
	Transfer(ctx context.Context, to metadata.NodeID) error
}

// Index is the metadata index. Propose returns once State shows the command.
type Index interface {
	State() *metadata.State
	Propose(ctx context.Context, command metadata.Command) (metadata.Result, error)
}

// Config describes one term of a group's leadership.
type Config struct {
	Replica Replica
	Group   metadata.ServiceID
	// Term has been announced by metadata.Lead.
	Term     uint64
	Node     metadata.NodeID
	Index    Index
	Liveness Liveness
	// ReplaceAfter defaults to DefaultReplaceAfter.
	ReplaceAfter time.Duration
	Health       *health.Board
	Logger       *slog.Logger
}

// Maintain takes the steps that Next chooses, until ctx ends. It must end with the term.
func Maintain(ctx context.Context, config Config) {
	config.ReplaceAfter = cmp.Or(config.ReplaceAfter, DefaultReplaceAfter)
	logger := cmp.Or(config.Logger, slog.Default()).With("group", uint64(config.Group))
	var transferFailed time.Time
	topic := health.Topic{Kind: health.Replication, Subject: "a raft group's voters or leader cannot be changed", Instance: uint64(config.Group)}
	defer config.Health.Clear(topic)
	lastWell := time.Now()
	for ctx.Err() == nil {
		step := config.next(time.Since(transferFailed) < transferPause)
		err := config.take(ctx, step)
		// A transfer that failed is followed by a rest, which is no cure.
		if step.Action != Rest || time.Since(transferFailed) > 2*transferPause {
			config.Health.Report(topic, step.failure(config.name(step.Node), err), "Read the log of the node that the error names, and make sure that it is in reach. It is tried again by itself.")
		}
		switch {
		case step.Action == Rest:
			lastWell = time.Now()
		case err == nil:
			lastWell = time.Now()
			step.log(ctx, logger, config.name(step.Node))
			continue
		case ctx.Err() == nil && time.Since(lastWell) > stuckNotice:
			lastWell = time.Now()
			logger.Warn("cannot change a raft group", "step", step.Action, "peer", config.name(step.Node), "reason", step.Reason, "error", err)
		}
		if step.Action == Transfer {
			transferFailed = time.Now()
		}
		select {
		case <-ctx.Done():
		case <-time.After(notify.Beat(reviewInterval)):
		}
	}
}

func (s Step) failure(peer string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%v %s, since %s: %w", s.Action, peer, s.Reason, err)
}

func (c *Config) next(keepLeader bool) Step {
	view := View{State: c.Index.State(), Group: c.Group, Leader: c.Node, Liveness: c.Liveness, ReplaceAfter: c.ReplaceAfter, KeepLeader: keepLeader}
	if group, _ := view.State.Group(c.Group); group.Term != c.Term {
		return Step{}
	}
	view.Voters, view.Learners = c.Replica.Members()
	return Next(view)
}

func (c *Config) take(ctx context.Context, step Step) error {
	if step.Action == Rest {
		return nil
	}
	stepCtx, cancel := context.WithTimeout(ctx, stepTimeout)
	defer cancel()
	switch step.Action {
	case List:
		// A node deletes its replica when it is unlisted, so its removal must be past undoing.
		if err := c.Replica.Settle(stepCtx); err != nil {
			return err
		}
		listed, _ := c.Index.State().Group(c.Group)
		_, err := c.Index.Propose(stepCtx, metadata.Command{SetMembers: &metadata.SetMembers{
			Group: c.Group, Term: c.Term, Edition: listed.Edition, Committed: c.Replica.Committed(),
			Voters: step.Voters, Learners: step.Learners,
		}})
		return err
	case AddLearner:
		return c.Replica.AddLearner(stepCtx, step.Node)
	case Promote:
		if err := c.Replica.CaughtUp(stepCtx, step.Node); err != nil {
			return err
		}
		return c.Replica.Promote(stepCtx, step.Node)
	case Remove:
		return c.Replica.Remove(stepCtx, step.Node)
	case Transfer:
		return c.Replica.Transfer(stepCtx, step.Node)
	case Retire:
		_, err := c.Index.Propose(stepCtx, metadata.Command{RetireService: &metadata.RetireService{Service: c.Group}})
		return err
	}
	return fmt.Errorf("unknown step %q", step.Action)
}

// name falls back on the id of a node that the index has dropped.
func (c *Config) name(id metadata.NodeID) string {
	if node := c.Index.State().Node(id); node != nil {
		return node.Name
	}
	return string(id)
}

func (s Step) log(ctx context.Context, logger *slog.Logger, peer string) {
	level := slog.LevelInfo
	if s.Action == List || s.Action == AddLearner {
		level = slog.LevelDebug
	}
	logger.Log(ctx, level, "changed a raft group", "step", s.Action, "peer", peer, "reason", s.Reason)
}
