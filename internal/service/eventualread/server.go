// Package eventualread serves eventual reads from segments alone, so that heavy scans cost the data
// services nothing.
package eventualread

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/base/health"
	"github.com/spillway-db/spillway/internal/query/partitionscan"
	"github.com/spillway-db/spillway/internal/storage/segment"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

// Index is the metadata index.
type Index interface {
	State() *metadata.State
	Sync(context.Context) error
	Propose(context.Context, metadata.Command) (metadata.Result, error)
}

// Config is what a scan server needs. Zero numbers take their defaults.
type Config struct {
	Node  metadata.NodeID
	Index Index
	// Segments has a cache that no data service shares.
	Segments partition.Segments
	Runner   *partitionscan.Runner
	Health   *health.Board
	Logger   *slog.Logger

	// Slots is how many scans may read at once.
	Slots int
	// Lease is how long a reservation outlives the server, and Unused how long it outlives its last scan.
	Lease, Unused time.Duration
}

// DefaultSlots is the default of Config.Slots.
const DefaultSlots = 16

const (
	defaultLease  = 15 * time.Second
	defaultUnused = 30 * time.Second
)

// maxBusyTimeout bounds how long a scan may queue, whatever it asks for.
const maxBusyTimeout = time.Minute

// Server is a scan server. Run must be running while it is used.
type Server struct {
	runner       *partitionscan.Runner
	segments     partition.Segments
	reservations *reservations
	// slots holds a token for each scan that is reading. Go serves a channel's waiters in order.
	slots chan struct{}
}

// New returns a server that has reserved nothing.
func New(config Config) *Server {
	config.Lease, config.Unused = cmp.Or(config.Lease, defaultLease), cmp.Or(config.Unused, defaultUnused)
	return &Server{
		runner: config.Runner, segments: config.Segments, reservations: newReservations(config),
		slots: make(chan struct{}, cmp.Or(config.Slots, DefaultSlots)),
	}
}

// Run renews and gives up reservations until ctx ends.
func (s *Server) Run(ctx context.Context) { s.reservations.keep(ctx) }

// Scan serves the request's first partition. It returns partitionscan.ErrBusy unless it can start within
// busyTimeout.
//
// A scan that has started gives up its slot for each send. So a slow reader holds up nobody, and long
// scans take turns.
func (s *Server) Scan(ctx context.Context, request *partitionscan.Request, busyTimeout time.Duration, sink partitionscan.Sink) error {
	if err := s.admit(ctx, busyTimeout); err != nil {
		return err
	}
	holding := true
	defer func() {
		if holding {
			<-s.slots
		}
	}()
	held, fresh, err := s.reservations.acquire(ctx, request.Rows.First(request.Reversed), request.Reversed)
	if err != nil {
		return err
	}
	err = s.runner.Run(ctx, &snapshot{server: s, held: held, fresh: fresh}, request, partitionscan.SinkFunc(func(batch *partitionscan.Batch) error {
		<-s.slots
		holding = false
		if err := sink.Send(batch); err != nil || batch.Last {
			return err
		}
		select {
		case s.slots <- struct{}{}:
			holding = true
			return nil
		case <-ctx.Done():
			return ctx.Err()
		}
	}))
	if errors.Is(err, segment.ErrMissing) && s.reservations.lapsed(held) {
		return status.Errorf(codes.Unavailable, "the scan outlived its reservation: %v", err)
	}
	return err
}

func (s *Server) admit(ctx context.Context, busyTimeout time.Duration) error {
	select {
	case s.slots <- struct{}{}:
		return nil
	default:
	}
	select {
	case s.slots <- struct{}{}:
		return nil
	case <-time.After(min(busyTimeout, maxBusyTimeout)):
		return partitionscan.ErrBusy
	case <-ctx.Done():
		return ctx.Err()
	}
}

// snapshot is one scan's use of a reservation.
type snapshot struct {
	server *Server
	held   *reservation
	fresh  time.Time
	cursor *partition.Cursor
	err    error
}

func (s *snapshot) Range() partition.Range { return s.held.Partition.Range }
func (s *snapshot) Fresh() time.Time       { return s.fresh }

func (s *snapshot) Cursor(ctx context.Context, rows partition.Range, reversed bool) *partition.Cursor {
	s.closeCursor()
	s.cursor = partition.NewCursor(s.held.Partition.View.Sources(ctx, s.server.segments, rows), rows, reversed)
	return s.cursor
}

func (s *snapshot) Close() error {
	s.closeCursor()
	s.server.reservations.release(s.held)
	return s.err
}

func (s *snapshot) closeCursor() {
	if s.cursor != nil {
		s.err = cmp.Or(s.err, s.cursor.Close())
	}
}
