package metaindex

import (
	"context"
	"crypto/rand"
	"log/slog"
	"sync/atomic"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/base/codec"
	"github.com/spillway-db/spillway/internal/base/health"
	"github.com/spillway-db/spillway/internal/base/notify"
	"github.com/spillway-db/spillway/internal/base/wire"
	"github.com/spillway-db/spillway/internal/cluster/peer"
	"github.com/spillway-db/spillway/metadata"
)

const (
	// callLimit bounds a call and its retries, and so is the longest election that callers ride out.
	callLimit  = 20 * time.Second
	retryPause = 20 * time.Millisecond
)

var errUnknownCall = &metadata.Refusal{
	Kind:    metadata.ErrPrecondition,
	Message: "the leader of the metadata index runs a release that does not have this call; see 'spillway upgrade status'",
}

// Client is a node's copy of the index, and its way to the leader. Run keeps both current.
type Client struct {
	// Health may be set before Run.
	Health *health.Board

	network *peer.Network
	// known are the voters to ask before the first state arrives.
	known  []metadata.NodeID
	logger *slog.Logger

	working   *metadata.State
	published atomic.Pointer[metadata.State]
	changed   notify.Broadcast

	link     atomic.Pointer[link]
	relinked notify.Broadcast
}

// link is a connection to the leader. Its context ends when the leader goes quiet or steps down.
type link struct {
	ctx   context.Context
	index wire.IndexClient
	node  metadata.NodeID
	// relayed says that node only passes calls on to the leader.
	relayed bool
}

// over makes one call, which ends with the link.
func over[R any](ctx context.Context, l *link, send func(context.Context, wire.IndexClient) (R, error)) (R, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(l.ctx, cancel)()
	return send(ctx, l.index)
}

// NewClient returns a client that holds the empty state.
func NewClient(network *peer.Network, voters []metadata.NodeID, logger *slog.Logger) *Client {
	c := &Client{network: network, known: voters, logger: logger, working: metadata.NewState()}
	c.publish()
	return c
}

func (c *Client) publish() {
	c.published.Store(c.working.Snapshot())
	c.changed.Notify()
}

// State returns the node's copy, which may lag but never goes back.
func (c *Client) State() *metadata.State { return c.published.Load() }

// Changed returns a channel that the next change to the copy closes.
func (c *Client) Changed() <-chan struct{} { return c.changed.Next() }

// Linked reports whether the node is hearing from the leader.
func (c *Client) Linked() bool { return c.link.Load() != nil }

// Await returns once the copy has reached revision.
func (c *Client) Await(ctx context.Context, revision metadata.Revision) error {
	if c.State().Revision >= revision {
		return nil
	}
	limited, cancel := context.WithTimeout(ctx, callLimit)
	defer cancel()
	for {
		changed := c.Changed()
		if c.State().Revision >= revision {
			return nil
		}
		select {
		case <-changed:
		case <-limited.Done():
			return unreachable(ctx)
		}
	}
}

// Sync returns once the copy has every command acknowledged before the call.
func (c *Client) Sync(ctx context.Context) error {
	response, err := call(ctx, c, func(ctx context.Context, index wire.IndexClient) (*wire.RevisionResponse, error) {
		return index.Revision(ctx, &wire.RevisionRequest{})
	})
	if err != nil {
		return err
	}
	return c.Await(ctx, metadata.Revision(response.GetRevision()))
}

// Propose applies a command once, and returns when the copy shows it. A *metadata.Refusal means that
// nothing changed, and the copy then shows why. After any other error the command's fate is unknown.
func (c *Client) Propose(ctx context.Context, command metadata.Command) (metadata.Result, error) {
	request := &wire.ProposeRequest{Id: rand.Text(), Command: codec.Marshal(command)}
	response, err := call(ctx, c, func(ctx context.Context, index wire.IndexClient) (*wire.ProposeResponse, error) {
		return index.Propose(ctx, request)
	})
	if err != nil {
		return metadata.Result{}, err
	}
	answer, err := codec.Unmarshal[reply](response.GetReply())
	if err != nil {
		return metadata.Result{}, status.Error(codes.Internal, err.Error())
	}
	if err := c.Await(ctx, answer.Result.Revision); err != nil {
		return metadata.Result{}, err
	}
	if answer.Refusal != nil {
		return metadata.Result{}, answer.Refusal
	}
	return answer.Result, nil
}

// call sends to whichever replica leads, until one answers.
func call[R any](ctx context.Context, c *Client, send func(context.Context, wire.IndexClient) (R, error)) (R, error) {
	limited, cancel := context.WithTimeout(ctx, callLimit)
	defer cancel()
	for uncertain := false; ; {
		relinked := c.relinked.Next()
		if leader := c.link.Load(); leader != nil {
			response, err := over(limited, leader, send)
			if err == nil || status.Code(err) == codes.InvalidArgument {
				return response, err
			}
			// That try had no effect. Only a leader that knows the call can say whether an earlier one did.
			if status.Code(err) == codes.Unimplemented && !uncertain {
				return response, errUnknownCall
			}
			uncertain = true
		}
		if notify.Wait(limited, relinked, retryPause) != nil {
			var none R
			return none, unreachable(ctx)
		}
	}
}

func unreachable(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		return status.FromContextError(err).Err()
	}
	return status.Errorf(codes.Unavailable, "the metadata index has not answered for %v; a majority of its voters must be up and in reach", callLimit)
}
