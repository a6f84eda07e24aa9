// Package grant shares out the memory that large values, large rows and long scans take.
//
// A call charges its Account before it takes such memory. If the Pool has no room, the charge fails with
// ErrShort, and the call lets go of everything, waits in line, and carries on from its last whole row.
// No call waits for memory while it holds a grant, a snapshot or a lock, so calls cannot deadlock.
package grant

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// Use is what a call holds memory for. It holds one piece for each use at a time.
type Use int

// The uses.
const (
	// Value is the value that a cursor is on.
	Value Use = iota
	// Row is a row that is being put together to be sent whole.
	Row
	// Copies is what a conditional write makes of the values that it changes.
	Copies
	// response is a message that is about to be sent, and the batch that it was made from.
	response
	uses
)

const (
	// LargeBytes is the size up to which a value is covered by what every call is charged.
	LargeBytes = 64 << 10
	// baseBytes is for a call's cursors, and for what another node may send ahead of it.
	baseBytes = 1<<20 + 256<<10
	// batchBytes is the largest batch of a scan.
	batchBytes = 2 << 20

	// longestWait bounds a wait in line. It ends answerTime before a deadline, so that the caller of a
	// write learns that it was not applied.
	longestWait = 2 * time.Minute
	answerTime  = time.Second
)

// Overloaded starts the message of each refusal that a client should retry later.
const Overloaded = "the node is overloaded: "

var (
	// ErrShort tells a call to let go of what it holds, and to call Await.
	ErrShort error = shortError{}

	errLineFull = status.Error(codes.Unavailable, Overloaded+"too many calls are waiting for their share of --memory")
	errWaited   = status.Error(codes.Unavailable, Overloaded+"the call waited too long for its share of --memory")
)

// shortError has a type of its own so that it never equals what another node has answered.
type shortError struct{}

func (shortError) Error() string {
	return Overloaded + "large reads have filled their share of --memory"
}

func (e shortError) GRPCStatus() *status.Status { return status.New(codes.Unavailable, e.Error()) }

const tooLarge = "a value or row is too large for this node: "

// IsRefusal reports whether err came from Hold, and so says nothing of the data.
func IsRefusal(err error) bool {
	return errors.Is(err, ErrShort) || (status.Code(err) == codes.FailedPrecondition && strings.HasPrefix(status.Convert(err).Message(), tooLarge))
}

// Client is where calls come from. Clients take turns in line.
type Client struct {
	// Key must be comparable.
	Key any
	// HangUp closes the client's connection. It is nil for another node, whose own pool bounds what it
	// leaves unread.
	HangUp func()
}

// Call is what an account is for.
type Call interface {
	// BecomeLarge is called when the call first needs a pool, and by each of its branches on that one's goroutine.
	BecomeLarge() (*Pool, Client)
}

// Account is one call's context, and what the call has been granted. It is for one goroutine. It takes no
// lock and allocates nothing until the call needs a pool, and a nil one grants everything.
type Account struct {
	context.Context
	Call  Call
	claim *claim
}

type accountKey struct{}

// Value lets From find the account.
func (a *Account) Value(key any) any {
	if key == (accountKey{}) {
		return a
	}
	return a.Context.Value(key)
}

// From returns the account of the call that ctx belongs to, or nil.
func From(ctx context.Context) *Account {
	account, _ := ctx.Value(accountKey{}).(*Account)
	return account
}

// Branch returns a context for work that runs beside the rest of ctx's call. It has an account of its own, if
// the call has one, and the work must end with LetGo.
func Branch(ctx context.Context) context.Context {
	account := From(ctx)
	if account == nil {
		return ctx
	}
	return &Account{Context: ctx, Call: account.Call}
}

// IsLarge reports whether the call has needed a pool.
func (a *Account) IsLarge() bool { return a != nil && a.claim != nil }

func (a *Account) open() *claim {
	if a.claim == nil {
		pool, client := a.Call.BecomeLarge()
		a.claim = &claim{pool: pool, client: client, wake: make(chan struct{}, 1)}
	}
	return a.claim
}

// Hold charges for bytes in place of the last piece with that use. It never waits. The grant does not shrink
// until LetGo, so the next piece of the same size is sure to fit.
func (a *Account) Hold(use Use, bytes int) error {
	if a == nil {
		return nil
	}
	c := a.open()
	c.held[use] = int64(bytes)
	need := int64(baseBytes)
	for _, held := range c.held {
		need += held
	}
	if most := c.pool.config.Most; need > most {
		return status.Error(codes.FailedPrecondition, tooLarge+fmt.Sprintf(
			"it needs %d MiB, and one call may take %d MiB, half of --memory", (need+1<<20-1)>>20, most>>20))
	}
	return c.pool.grow(c, need, headroom(use, int64(bytes)))
}

// Insist is Hold for a call that holds nothing else, and so can wait where it is.
func (a *Account) Insist(use Use, bytes int) error {
	for {
		if err := a.Hold(use, bytes); !errors.Is(err, ErrShort) {
			return err
		}
		if err := a.Await(0, nil); err != nil {
			return err
		}
	}
}

// Drop says that the call no longer has its piece for a use.
func (a *Account) Drop(use Use) {
	if a.IsLarge() {
		a.claim.held[use] = 0
	}
}

// headroom is what a call that holds a piece will probably need next. Asking for it too saves a second wait.
func headroom(use Use, bytes int64) int64 {
	switch use {
	case Value:
		// The value goes through a batch into a response, whose buffers come in a few sizes.
		return bytes + min(2*bytes, batchBytes) + bytes/8
	case Copies:
		return 0
	default:
		return bytes
	}
}

// Yield returns ErrShort if the call has had its turn and others are waiting. A scan calls it after a
// whole row, so each turn gets somewhere.
func (a *Account) Yield() error {
	if !a.IsLarge() {
		return nil
	}
	return a.claim.pool.yield(a.claim)
}

// LetGo gives up the grant. A response that gRPC has yet to write stays charged.
func (a *Account) LetGo() {
	if a.IsLarge() {
		a.claim.held = [uses]int64{}
		a.claim.pool.letGo(a.claim)
	}
}

// Wanted returns the grant that Await would wait for, or zero if the call has not been told to let go.
func (a *Account) Wanted() int64 {
	if !a.IsLarge() {
		return 0
	}
	a.claim.pool.mu.Lock()
	defer a.claim.pool.mu.Unlock()
	return a.claim.want
}

// Await follows ErrShort. It waits for the reader to take what it has been sent, and then in line for a
// grant that is large enough. Meanwhile it calls beat, unless that is nil, at every pulse.
func (a *Account) Await(pulse time.Duration, beat func() error) error {
	a.LetGo()
	if err := a.Drain(); err != nil {
		return err
	}
	c, limit := a.claim, longestWait
	if deadline, has := a.Deadline(); has {
		left := time.Until(deadline)
		limit = min(limit, left-min(left/10, answerTime))
	}
	giveUp := time.NewTimer(limit)
	defer giveUp.Stop()
	var beats <-chan time.Time
	if beat != nil {
		beats = time.Tick(max(pulse, time.Millisecond))
	}
	c.pool.join(c)
	for {
		var failure error
		if waiting, err := c.pool.standing(c); !waiting {
			return err
		}
		select {
		case <-c.wake:
		case <-beats:
			if !a.IsBehind() {
				failure = beat()
			}
		case <-giveUp.C:
			failure = errWaited
		case <-a.Done():
			failure = status.FromContextError(a.Err()).Err()
		}
		if failure != nil {
			c.pool.leave(c, failure)
			return failure
		}
	}
}
