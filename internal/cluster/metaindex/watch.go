package metaindex

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/spillway-db/spillway/internal/base/health"
	"github.com/spillway-db/spillway/internal/base/notify"
	"github.com/spillway-db/spillway/internal/base/wire"
	"github.com/spillway-db/spillway/metadata"
)

const (
	// silenceLimit is how long a replica may say nothing before the watcher looks elsewhere.
	silenceLimit = 3*heartbeatEvery + heartbeatEvery/5
	// strangersAsked is how many other nodes are asked beside the known voters, in case all of those
	// have been replaced.
	strangersAsked = 3
	// searchLimit is how long one search keeps to the same nodes.
	searchLimit = 3 * time.Second
)

var errUnusable = errors.New("the leader sent a change that this node cannot install")

// watch is an open stream whose sender has shown that it leads.
type watch struct {
	link
	cancel context.CancelFunc
	stream wire.Index_WatchClient
	first  *wire.WatchResponse
}

// Run follows the leader, wherever it goes, until ctx ends.
func (c *Client) Run(ctx context.Context) {
	topic := health.Topic{Kind: health.Index, Subject: "the metadata index cannot be followed"}
	for ctx.Err() == nil {
		found := c.search(ctx)
		if found == nil {
			continue
		}
		c.link.Store(&found.link)
		c.relinked.Notify()
		err := c.follow(found)
		c.link.Store(nil)
		found.cancel()
		if errors.Is(err, errUnusable) {
			c.logger.Error("cannot follow the metadata index; is this node's build older than the leader's?", "error", err)
			c.Health.Report(topic, err, "Run the same release on that node as on the index's leader.")
			if notify.Wait(ctx, nil, searchLimit) != nil {
				return
			}
		}
	}
}

// search asks all likely leaders at once, so that a paused one costs no time.
func (c *Client) search(ctx context.Context) *watch {
	searching, stop := context.WithTimeout(ctx, searchLimit)
	defer stop()
	var (
		askers sync.WaitGroup
		asked  sync.Map
		winner = make(chan *watch, 1)
		ask    func(metadata.NodeID)
	)
	ask = func(node metadata.NodeID) {
		if _, already := asked.LoadOrStore(node, true); already || node == "" {
			return
		}
		askers.Go(func() {
			for {
				if found := c.open(ctx, searching, node, ask); found != nil {
					select {
					case winner <- found:
						stop()
					default:
						found.cancel()
					}
				}
				if notify.Wait(searching, nil, retryPause) != nil {
					return
				}
			}
		})
	}
	for _, node := range c.candidates() {
		ask(node)
	}
	<-searching.Done()
	askers.Wait()
	close(winner)
	return <-winner
}

func (c *Client) candidates() []metadata.NodeID {
	voters := c.known
	if state := c.State(); state.Revision > 0 {
		voters = slices.Concat(state.Index.Voters, state.Index.Learners)
	}
	others := slices.Collect(maps.Keys(c.network.Addresses()))
	rand.Shuffle(len(others), func(i, j int) { others[i], others[j] = others[j], others[i] })
	return slices.Concat(voters, others[:min(len(others), strangersAsked)])
}

// open returns a watch on node if it leads. The watch lives on under ctx once searching has ended.
// Failures are what an election looks like from here, so they are not reported.
func (c *Client) open(ctx, searching context.Context, node metadata.NodeID, refer func(metadata.NodeID)) *watch {
	conn, err := c.network.Conn(node)
	if err != nil {
		return nil
	}
	opened := &watch{link: link{index: wire.NewIndexClient(conn), node: node}}
	opened.ctx, opened.cancel = context.WithCancel(ctx)
	detach := context.AfterFunc(searching, opened.cancel)
	opened.stream, err = opened.index.Watch(opened.ctx, &wire.WatchRequest{AfterRevision: uint64(c.State().Revision)})
	if err == nil {
		opened.first, err = opened.stream.Recv()
	}
	referral := opened.first.GetReferral()
	if detach() && err == nil && referral == nil {
		opened.relayed = opened.first.GetRelayed()
		return opened
	}
	opened.cancel()
	if leader := metadata.NodeID(referral.GetNode()); referral.GetAddress() != "" {
		if c.network.Address(leader) == "" {
			c.network.SetAddress(leader, referral.GetAddress())
		}
		refer(leader)
	}
	return nil
}

// follow installs what the leader sends, until the stream breaks or falls silent.
func (c *Client) follow(w *watch) error {
	silence := time.AfterFunc(silenceLimit, w.cancel)
	defer silence.Stop()
	incoming := metadata.NewState()
	for response := w.first; ; {
		switch {
		case response.GetLastPage():
			if incoming.Revision > c.working.Revision {
				c.working = incoming
				c.publish()
			}
			incoming = metadata.NewState()
		case len(response.GetPage()) > 0:
			if err := installPage(incoming, response.GetPage()); err != nil {
				return fmt.Errorf("%w: %w", errUnusable, err)
			}
		case len(response.GetEntries()) > 0:
			if err := c.install(response.GetEntries()); err != nil {
				return fmt.Errorf("%w: %w", errUnusable, err)
			}
		}
		silence.Reset(silenceLimit)
		var err error
		if response, err = w.stream.Recv(); err != nil {
			return err
		}
	}
}

func (c *Client) install(entries [][]byte) error {
	defer c.publish()
	for _, data := range entries {
		decoded, err := decodeEntry(data)
		if err != nil {
			return err
		}
		if revision := decoded.Change.Header.Revision; revision != c.working.Revision+1 {
			return fmt.Errorf("revision %d does not follow %d", revision, c.working.Revision)
		}
		c.working.Install(decoded.Change)
	}
	return nil
}
