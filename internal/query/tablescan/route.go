// Package tablescan takes a scan from partition to partition, and resumes it wherever it is cut off.
// Nodes and package client both route with it.
package tablescan

import (
	"context"
	"errors"
	"slices"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/base/grant"
	"github.com/spillway-db/spillway/internal/query/partitionscan"
	"github.com/spillway-db/spillway/partition"
)

const (
	// maxLegBytes bounds the row ranges that one call carries.
	maxLegBytes = 1 << 20
	// shunFor is how long a scan avoids a scan server that failed it. Gossip takes a while to notice.
	shunFor = 10 * time.Second
)

// Leg is the part of a scan that one server is asked for.
type Leg struct {
	partitionscan.Request
	// Consistency is eventual for a scan server, which has BusyTimeout to start.
	Consistency partitionscan.Consistency
	BusyTimeout time.Duration
}

// Scanner serves the first partition of a leg. Its errors are those of the Scans service.
type Scanner interface {
	Scan(context.Context, *Leg, partitionscan.Sink) error
}

// Server is a scan server.
type Server struct {
	Name string
	Scanner
}

// Federation finds the servers for a scan.
type Federation interface {
	// Route calls try with the first partition that overlaps rows, or the last if reversed, and its
	// owner. While try fails with UNAVAILABLE it looks again and repeats, for a bounded time.
	Route(ctx context.Context, rows partition.Range, reversed bool, try func(within partition.Range, owner Scanner) error) error
	// ScanServers returns the scan servers of a group that are thought to be alive.
	ScanServers(group string) []Server
}

// Scan is a scan across partitions. It returns each row once and in order, whatever happens to them.
type Scan struct {
	Federation Federation
	// Request shrinks to what is left as the scan goes on.
	Request     partitionscan.Request
	Consistency partitionscan.Consistency
	// Dispatch and Table, the table's name, are needed for eventual scans.
	Dispatch Dispatcher
	Table    string
	// Sink gets a Last batch for each partition, and a Reset for each row that is cut off.
	Sink partitionscan.Sink
	// Final, if set, picks out the refusals by an owner that go to the caller instead of being retried.
	Final func(error) bool

	// ctx is that of Run.
	ctx context.Context
	// span covers the rows of the current leg. Those up to the end of done are finished with.
	span, done partition.Range
	advanced   bool
	open, full bool
	// began is when an eventual leg was sent. An owner has every write acknowledged before then.
	began time.Time
	// fatal is a failure that no other try would cure, or none before a wait for memory.
	fatal error

	busy    int
	shunned map[string]time.Time
}

// Run runs the scan on the caller's goroutine.
func (s *Scan) Run(ctx context.Context) error {
	s.ctx = ctx
	try := func(within partition.Range, owner Scanner) error { return s.try(ctx, within, owner) }
	for len(s.Request.Rows) > 0 && !s.full && s.fatal == nil {
		if err := s.Federation.Route(ctx, s.Request.Rows.First(s.Request.Reversed), s.Request.Reversed, try); err != nil {
			return err
		}
		if errors.Is(s.fatal, grant.ErrShort) {
			if s.fatal = nil; len(s.Request.Rows) > 0 && !s.full {
				s.fatal, s.open = partitionscan.AwaitMemory(grant.From(ctx), s.Sink, s.open, s.Request.Heartbeat), false
			}
		}
	}
	return s.fatal
}

// try runs one leg. It fails, with UNAVAILABLE, only if the partition should be looked up again and
// the scan has got no further.
func (s *Scan) try(ctx context.Context, within partition.Range, owner Scanner) error {
	leg := &Leg{Request: s.Request}
	leg.Rows = leg.Rows.Overlapping(within).Head(maxLegBytes, leg.Reversed).Clip(within)
	s.span, s.advanced = leg.Rows.Span(), false
	server := Server{Scanner: owner}
	if s.Consistency.Eventual {
		if server, s.fatal = s.dispatch(within, server, leg); s.fatal != nil {
			return nil //nolint:nilerr // Run returns s.fatal.
		}
	}
	err := server.Scan(ctx, leg, s)
	if s.advanced {
		s.Request.Rows, s.busy = s.Request.Rows.Beyond(s.done, leg.Reversed), 0
	}
	if err == nil && !s.advanced {
		err = status.Error(codes.Internal, "a server ended a scan without saying how far it got")
	}
	if err != nil && s.fatal == nil && !s.full {
		return s.resume(ctx, server, err)
	}
	return nil
}

// dispatch picks a scan server, or else falls back on the owner.
func (s *Scan) dispatch(within partition.Range, owner Server, leg *Leg) (Server, error) {
	s.began = time.Now()
	servers := slices.DeleteFunc(s.Federation.ScanServers(s.Consistency.Group), func(server Server) bool {
		return s.began.Before(s.shunned[server.Name])
	})
	if len(servers) == 0 {
		return owner, nil
	}
	attempt := Attempt{Table: s.Table, Rows: within, Busy: s.busy}
	for _, server := range servers {
		attempt.Servers = append(attempt.Servers, server.Name)
	}
	chosen, busyTimeout := s.Dispatch(attempt)
	if chosen < 0 || chosen >= len(servers) {
		return Server{}, status.Errorf(codes.InvalidArgument, "the dispatcher chose server %d of %d", chosen, len(servers))
	}
	leg.Consistency, leg.BusyTimeout = s.Consistency, busyTimeout
	return servers[chosen], nil
}

// resume decides what follows a leg that failed, and returns what try should.
func (s *Scan) resume(ctx context.Context, server Server, err error) error {
	switch code := status.Code(err); {
	case ctx.Err() != nil:
		s.fatal = status.FromContextError(ctx.Err()).Err()
	case errors.Is(err, grant.ErrShort), server.Name == "" && s.Final != nil && s.Final(err):
		s.fatal = err
	case code == codes.ResourceExhausted:
		s.busy++
	// A scan server may run an older release than the owner, which has the last word.
	case code == codes.Unavailable || code == codes.Canceled || (code == codes.Unimplemented && server.Name != ""):
		if s.shunned == nil {
			s.shunned = make(map[string]time.Time)
		}
		s.shunned[server.Name] = time.Now().Add(shunFor)
	case code != codes.Aborted && code != codes.DeadlineExceeded:
		s.fatal = err
	}
	// The next snapshot may differ, so a row is never continued from another. With no row open, this
	// is a heartbeat for the wait.
	if s.fatal == nil {
		s.fatal = s.Send(&partitionscan.Batch{Reset: s.open})
	}
	if s.fatal == nil && !s.advanced {
		return status.Error(codes.Unavailable, status.Convert(err).Message())
	}
	return nil
}

// Send passes a batch on, and notes how far it takes the scan. One that the sink refuses is read again.
func (s *Scan) Send(batch *partitionscan.Batch) error {
	if batch.Last {
		// The partition may have grown beyond the rows that the leg asked for.
		batch.Served, _ = batch.Served.Intersect(s.span)
	}
	if s.Consistency.Eventual && batch.Fresh.IsZero() && batch.Last {
		batch.Fresh = s.began
	}
	if s.fatal = s.Sink.Send(batch); s.fatal != nil {
		return s.fatal
	}
	s.open = batch.Open
	if batch.Last {
		s.done, s.advanced = batch.Served, true
	} else if len(batch.Scanned) > 0 {
		s.done, s.advanced = partition.Row(s.span.Table, string(batch.Scanned)), true
	}
	if s.Request.Limit > 0 {
		s.Request.Limit -= batch.Stats.RowsReturned
		s.full = s.Request.Limit <= 0
	}
	if batch.EndsRow() && !s.full {
		s.fatal = grant.From(s.ctx).Yield()
	}
	return s.fatal
}
