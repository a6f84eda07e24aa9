package dataservice

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/internal/base/grant"
	"github.com/spillway-db/spillway/internal/base/wire"
	"github.com/spillway-db/spillway/internal/cluster/raftgroup"
	"github.com/spillway-db/spillway/journal"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

var errStaleSchema = errors.New("the table's schema has changed")

// Write implements wire.DataServer. It reports everything in the response, so that an error can only
// come from the network.
func (h *Host) Write(ctx context.Context, request *wire.WriteRequest) (*wire.WriteResponse, error) {
	return h.write(ctx, request), nil
}

func (h *Host) write(ctx context.Context, request *wire.WriteRequest) *wire.WriteResponse {
	s := h.service(metadata.ServiceID(request.GetService()))
	if s == nil {
		return respond(journal.Outcome{}, h.whyNotLeading(request))
	}
	write := &journal.Write{
		ID: journal.RequestID{
			Session:  journal.Session{Started: request.GetSessionStarted(), Nonce: request.GetSessionNonce()},
			Sequence: request.GetSequence(), Settled: request.GetSettled(), Retry: request.GetRetry(),
		},
		Table: cell.TableID(request.GetTable()), Batch: request.GetBatch(),
	}
	outcome, err := s.write(ctx, write, request)
	if err != nil && request.GetRetry() && !errors.Is(err, raftgroup.ErrUnknown) && !errors.Is(err, raftgroup.ErrNotLeader) {
		// Refusing this try says nothing of the earlier ones. Only the log can settle those.
		outcome, err = s.journal.Veto(write.ID)
	}
	response := respond(outcome, err)
	if response.GetOutcome() != wire.WriteResponse_OUTCOME_APPLIED {
		response.Revision = uint64(s.Index.State().Revision)
	}
	return response
}

// whyNotLeading spares a writer the wait for an election that a full disk prevents. In a group of
// three or more, another node may be about to win it.
func (h *Host) whyNotLeading(request *wire.WriteRequest) error {
	id := metadata.ServiceID(request.GetService())
	if group, _ := h.config.Index.State().Group(id); len(group.Voters) < 3 && !request.GetRetry() {
		if err := h.config.Resources.Admit(id, request.GetBatch()); err != nil {
			return err
		}
	}
	return raftgroup.ErrNotLeader
}

func respond(outcome journal.Outcome, err error) *wire.WriteResponse {
	response := new(wire.WriteResponse)
	overRoom, isOverRoom := errors.AsType[resultSizeError](err)
	switch {
	case errors.Is(err, raftgroup.ErrUnknown):
		response.Outcome = wire.WriteResponse_OUTCOME_UNCERTAIN
	case errors.Is(err, raftgroup.ErrNotLeader):
		response.Outcome = wire.WriteResponse_OUTCOME_NOT_LEADER
	case errors.Is(err, errStaleSchema):
		response.Outcome = wire.WriteResponse_OUTCOME_STALE_SCHEMA
	case errors.Is(err, ErrNotServing), outcome.Verdict == journal.NotOwned:
		response.Outcome = wire.WriteResponse_OUTCOME_NOT_OWNED
	case isOverRoom:
		response.Outcome, response.ResultBytes = wire.WriteResponse_OUTCOME_REFUSED, int64(overRoom)
	case err != nil:
		refusal := status.Convert(Status(err))
		response.Outcome, response.Code = wire.WriteResponse_OUTCOME_REFUSED, uint32(refusal.Code())
		response.Message = strings.ToValidUTF8(refusal.Message(), "?")
	case outcome.Verdict == journal.Applied:
		response.Outcome, response.Result = wire.WriteResponse_OUTCOME_APPLIED, outcome.Result
	default:
		response.Outcome, response.SessionHorizon = wire.WriteResponse_OUTCOME_FORGOTTEN, outcome.Horizon
	}
	return response
}

// write makes one try. Any error but raftgroup.ErrUnknown means that the try had no effect.
func (s *service) write(ctx context.Context, write *journal.Write, request *wire.WriteRequest) (journal.Outcome, error) {
	schema := metadata.Revision(request.GetSchema())
	if err := s.Index.Await(ctx, schema); err != nil {
		return journal.Outcome{}, err
	}
	if table := s.Index.State().Table(write.Table); table == nil || table.Version != schema {
		return journal.Outcome{}, errStaleSchema
	}
	if len(request.GetRow()) > 0 {
		return s.updateInTurn(ctx, write, request)
	}
	// The log has the last word on ownership. This only keeps doomed writes out of it.
	if !s.journal.State().Accepts(write.Table, write.Batch) {
		return journal.Outcome{}, ErrNotServing
	}
	held, err := s.locks.share(ctx, write.Batch, make([]uint16, 0, 8))
	if err != nil {
		return journal.Outcome{}, err
	}
	defer s.locks.unshare(held)
	return s.log(ctx, write, request)
}

func (s *service) log(ctx context.Context, write *journal.Write, request *wire.WriteRequest) (journal.Outcome, error) {
	if err := s.Resources.Admit(s.id, write.Batch); err != nil {
		// The demand counts, or the partition would look cold and never be moved to where there is room.
		s.manager.Wrote(write.Table, write.Batch)
		return journal.Outcome{}, err
	}
	// A first try that was held up may arrive after its retry, so the log treats it as one.
	write.ID.Retry = write.ID.Retry || request.GetHeedsHorizon()
	arrived := time.Now()
	outcome, err := s.journal.Write(ctx, write)
	s.delay.add(time.Since(arrived))
	if errors.Is(err, journal.ErrBacklog) {
		return outcome, s.explainBacklog(err)
	}
	if outcome.Verdict == journal.Applied {
		s.manager.Wrote(write.Table, write.Batch)
	}
	return outcome, err
}

// grantPerResult is about how many times the size of its result an append is granted.
const grantPerResult = 8

// resultSizeError refuses a write whose result has more bytes than its sender has room for.
type resultSizeError int64

func (e resultSizeError) Error() string { return fmt.Sprintf("the result has %d bytes", int64(e)) }

// updateInTurn waits for the memory that large values take, and meanwhile holds neither the row nor a reading.
//
// If it can, it has the sender wait instead, and send the write afresh. The journal keeps every result until a later
// write says that it has been received, and writes that were numbered before a long wait could not say so.
func (s *service) updateInTurn(ctx context.Context, write *journal.Write, request *wire.WriteRequest) (journal.Outcome, error) {
	for {
		outcome, err := s.update(ctx, write, request)
		if !errors.Is(err, grant.ErrShort) {
			return outcome, err
		}
		account := grant.From(ctx)
		if size, room := account.Wanted()/grantPerResult, request.GetResultRoom(); room != 0 && size > room && !request.GetRetry() {
			return journal.Outcome{}, resultSizeError(size)
		}
		if err := account.Await(0, nil); err != nil {
			return journal.Outcome{}, err
		}
	}
}

// update evaluates a conditional write once, here, and logs what it decided as plain changes. The
// entry is void if the term has changed, and refused if the row has been away.
func (s *service) update(ctx context.Context, write *journal.Write, request *wire.WriteRequest) (journal.Outcome, error) {
	row, program := request.GetRow(), request.GetProgram()
	lock, err := s.locks.lockRow(ctx, row)
	if err != nil {
		return journal.Outcome{}, err
	}
	defer lock.Release(exclusive)

	rows := partition.Row(write.Table, string(row))
	reading, err := s.open(rows, false)
	if err != nil {
		return journal.Outcome{}, err
	}
	write.ReadAt = reading.index
	write.Batch, write.Result, err = s.Evaluate(ctx, reading.table, rows.Start, program, reading.Cursor(ctx, rows, false), time.Now())
	if closeErr := reading.Close(); err == nil {
		err = closeErr
	}
	if errors.Is(err, grant.ErrShort) {
		return journal.Outcome{}, err
	}
	if size, room := int64(len(write.Result)), request.GetResultRoom(); err == nil && room > 0 && size > room && !request.GetRetry() {
		return journal.Outcome{}, resultSizeError(size)
	}
	if err == nil && (len(write.Batch) > 0 || write.ID.Retry) {
		return s.log(ctx, write, request)
	}
	// An answer that logs nothing is a read, and needs a read's proof of leadership.
	if unconfirmed := s.journal.Confirm(ctx); unconfirmed != nil {
		return journal.Outcome{}, unconfirmed
	}
	if err != nil {
		return journal.Outcome{}, err
	}
	return journal.Outcome{Verdict: journal.Applied, Result: write.Result}, nil
}
