package router

import (
	"context"
	"errors"
	"fmt"

	"github.com/spillway-db/spillway/internal/base/grant"
	"github.com/spillway-db/spillway/metadata"
)

// resultCopies covers another node's result on the wire, taken from its message, decoded and encoded again.
const resultCopies = 4

// sameAccount is the result room of a write whose data service is on this node, and charges the call itself.
const sameAccount = -1

// noRoomError is a write that had no effect, because memory was short for a result of about so many bytes.
type noRoomError int64

func (e noRoomError) Error() string { return fmt.Sprintf("no room for a result of %d bytes", int64(e)) }

// Update has the row's leader evaluate program under the row's lock, and apply what it decides at most
// once. Its errors are those of Write.
//
// A result cannot be turned away once its write has been applied. So another node is told how large a one this
// call has memory for, which at first is what the request has been charged.
func (r *Router) Update(ctx context.Context, table *metadata.Table, row string, program []byte) ([]byte, error) {
	room := int64(grant.LargeBytes + 2*len(program))
	for wait := (backoff{}); ; {
		state := r.Index.State()
		holder := state.Locate(table.ID, row)
		if holder == nil {
			return nil, ErrNoTable
		}
		request := newRequest(table, holder.Owner)
		request.Row, request.Program, request.ResultRoom = []byte(row), program, room
		result, err := r.deliver(ctx, request)
		needed, short := errors.AsType[noRoomError](err)
		_, again := errors.AsType[misdirected](err)
		switch {
		case short && request.GetResultRoom() == sameAccount:
			err = grant.From(ctx).Await(0, nil)
		case short:
			// Other appends may come first.
			room = int64(needed + needed/8)
			err = grant.From(ctx).Insist(grant.Copies, int(resultCopies*room))
		case again:
			err = r.pause(ctx, &wait, state, errNotServed.error)
		default:
			return result, err
		}
		if err != nil {
			return nil, err
		}
	}
}
