package dataservice

import (
	"context"
	"errors"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/base/health"
	"github.com/spillway-db/spillway/internal/base/notify"
	"github.com/spillway-db/spillway/journal"
	"github.com/spillway-db/spillway/loadbalancer"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/overflow"
)

const takeOverPause = 100 * time.Millisecond

// service is a data service during one term of this node's leadership.
type service struct {
	*Config
	id metadata.ServiceID
	// term ends when the leadership does.
	term    context.Context
	journal *journal.Leader
	manager *overflow.Manager
	locks   *rowLocks
	delay   meanDelay
}

func (r *Replica) lead(ctx context.Context, leader *journal.Leader) {
	config := &r.host.config
	s := &service{Config: config, id: r.id, term: ctx, journal: leader, locks: newRowLocks()}
	s.manager = overflow.NewManager(overflow.Environment{
		Service: r.id, Journal: leader, Index: config.Index, Segments: config.Segments, Warm: config.Warm, Logger: r.logger,
		MergeLimit: config.Resources.MergeLimit, Clock: config.Clock, Health: config.Health,
	}, config.Overflow)
	stuck := health.Topic{Kind: health.Journal, Subject: "a journal's new leader cannot begin to serve", Instance: uint64(r.id)}
	defer config.Health.Clear(stuck)
	for {
		err := s.takeOver(ctx)
		if err == nil {
			config.Health.Clear(stuck)
			break
		}
		if notify.Wait(ctx, nil, takeOverPause) != nil {
			return
		}
		// A refusal means that a later leader, or the service's retirement, came first.
		if _, refused := errors.AsType[*metadata.Refusal](err); !refused {
			r.logger.Warn("could not take up the lead of the data service", "error", err)
			config.Health.Report(stuck, err, "Make sure that the metadata index has a quorum, and that the node can reach it.")
		}
	}
	r.host.mu.Lock()
	r.host.leading[r.id] = s
	r.host.mu.Unlock()

	var duties sync.WaitGroup
	duties.Go(func() { s.manager.Run(ctx) })
	duties.Go(func() { config.Maintain(ctx, r.id, r.Raft(), leader.Term()) })
	duties.Go(func() { s.report(ctx) })
	<-ctx.Done()

	r.host.mu.Lock()
	delete(r.host.leading, r.id)
	r.host.mu.Unlock()
	duties.Wait()
}

// takeOver announces the term, which aborts the last leader's attempts and brings the node's copy of
// the index up to date, and then settles the moves that those attempts left half done.
func (s *service) takeOver(ctx context.Context) error {
	lead := &metadata.Lead{Group: s.id, Node: s.Node, Term: s.journal.Term()}
	if _, err := s.Index.Propose(ctx, metadata.Command{Lead: lead}); err != nil {
		return err
	}
	if err := s.Vet(s.id, s.journal.State()); err != nil {
		return err
	}
	return s.manager.Reconcile()
}

// report keeps the balancer informed, and passes its advice to the planner.
func (s *service) report(ctx context.Context) {
	interval := loadbalancer.ReportInterval
	for pause := interval / 10; notify.Wait(ctx, nil, pause) == nil; pause = notify.Beat(interval) {
		report := overflow.Summarize(s.manager.Snapshot())
		report.Node, report.QueueDelay = s.Node, s.delay.take()
		s.Resources.Describe(&report)
		asking, cancel := context.WithTimeout(ctx, interval)
		advice, err := s.Advise(asking, report)
		cancel()
		if err != nil {
			// The service builds, merges and splits without a balancer, and status reports its absence.
			s.Logger.Debug("no advice from the load balancer", "error", err)
			continue
		}
		s.manager.Advise(advice)
	}
}

// during runs work under a context that also ends with the term.
func (s *service) during(ctx context.Context, work func(context.Context) error) error {
	bounded, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(s.term, cancel)()
	err := work(bounded)
	if err != nil && s.term.Err() != nil {
		return ErrNotServing
	}
	if errors.Is(err, context.DeadlineExceeded) && ctx.Err() == nil {
		// The limit was a task's own, and another try may keep to it.
		return status.Error(codes.Unavailable, err.Error())
	}
	return Status(err)
}
