package node

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"github.com/spillway-db/spillway/internal/base/health"
	"github.com/spillway-db/spillway/internal/base/notify"
	"github.com/spillway-db/spillway/internal/storage/collector"
	"github.com/spillway-db/spillway/internal/storage/objectstore"
	"github.com/spillway-db/spillway/internal/storage/recovery"
	"github.com/spillway-db/spillway/journal"
	"github.com/spillway-db/spillway/metadata"
)

// ErrRewound is why a node stops when some of its state is an older copy that nothing can heal.
var ErrRewound = errors.New("state has gone back in time")

// rewindGuard keeps the index, the journals and the store from being used unless they belong together.
// docs/internals/restores.md says which witness exposes what.
type rewindGuard struct {
	node *Node
	// evidence and deposited are what the store held before any replica was opened, so that every leader
	// that this node then hears from must know of all of it.
	evidence  *recovery.Evidence
	deposited marks
	deposit   deposit
	// wholeDir says that the marks in the data directory were themselves behind those in the store.
	wholeDir bool
	// ends are where a lone node's logs ended at its start.
	ends map[metadata.ServiceID]metadata.Position
	// vetted is set once the index has been compared with the evidence.
	vetted atomic.Bool
	// stalled holds the replicas that are older copies, and have no leader to heal them.
	stalled atomic.Pointer[map[metadata.ServiceID]bool]
	// shelved holds the ids of those that were closed, having no other voter.
	shelved sync.Map
	// weighed holds the ids of the replicas that have been opened, and so compared with deposited.
	weighed sync.Map
	// sparing says that takenTopic is raised.
	sparing atomic.Bool
}

// gatherWitnesses comes before anything is opened.
func (n *Node) gatherWitnesses(ctx context.Context) (err error) {
	g := &rewindGuard{node: n, deposit: deposit{store: n.store, node: n.identity.Node}}
	n.rewind = g
	g.stalled.Store(new(map[metadata.ServiceID]bool))
	if g.evidence, err = recovery.Observe(ctx, n.store, n.identity.Federation); err == nil {
		err = g.deposit.load(ctx)
	}
	if err != nil {
		return fmt.Errorf("cannot compare %s with the segment store %s: %w", n.dir.path, n.store.Location(), err)
	}
	own, err := n.dir.marks()
	if err != nil {
		return err
	}
	g.deposited = maps.Clone(g.deposit.stored)
	for id, mark := range g.deposited {
		g.wholeDir = g.wholeDir || own[id].Last.Index < mark.Last.Index
	}
	n.onClose(func() error {
		ctx, cancel := context.WithTimeout(context.Background(), lastDepositLimit)
		defer cancel()
		g.depositMarks(ctx)
		return nil
	})
	return g.examineAlone()
}

// refuse stops the node.
func (g *rewindGuard) refuse(finding error, next string) error {
	err := fmt.Errorf("%w: %w; %s", ErrRewound, finding, next)
	g.node.fail(err)
	return err
}

// orRecover is the way out when there is no newer copy to put back.
func (g *rewindGuard) orRecover() string {
	recovering := fmt.Sprintf("stop every node and keep what is left with '%s'", g.node.recoverCommand())
	const others = ", adding a --from for each other node's data directory"
	switch {
	case len(g.node.identity.Peers) > 1:
		return "if that is gone, " + recovering + others
	case g.wholeDir:
		// The list of peers is part of the older copy.
		return "if that is gone, but nodes that joined after the copy was made still serve every table, join them with an empty data directory; " +
			"otherwise " + recovering + others
	}
	return "if that is gone, " + recovering
}

// storeRemedy returns the way out of a verdict on the store, or "" if err is none.
func (g *rewindGuard) storeRemedy(err error) string {
	switch {
	case errors.Is(err, recovery.ErrIndexBehind):
		return "put back the newer copy of the data directories; " + g.orRecover()
	case errors.Is(err, recovery.ErrStoreBehind):
		return "give --segments the newer store, or put it back; " + g.orRecover()
	case errors.Is(err, recovery.ErrDiverged):
		return "put back the store that goes with the data directories; " + g.orRecover()
	}
	return ""
}

func (g *rewindGuard) latest(ctx context.Context) (*metadata.State, error) {
	err := g.node.index.Sync(ctx)
	return g.node.index.State(), err
}

// vetLeader keeps an index that is an older copy from taking a single step, by which it would catch up
// with the store's revision along another history.
func (g *rewindGuard) vetLeader(ctx context.Context, state *metadata.State, confirm func(context.Context) error) error {
	return g.vet(ctx, state, func(ctx context.Context) (*metadata.State, error) { return state, confirm(ctx) })
}

// vetCopy is the same for a node's first copy of the index, before it opens or deletes a journal by it.
func (g *rewindGuard) vetCopy(ctx context.Context) error {
	return g.vet(ctx, g.node.index.State(), g.latest)
}

func (g *rewindGuard) vet(ctx context.Context, state *metadata.State, latest func(context.Context) (*metadata.State, error)) error {
	for deadline := time.Now().Add(proofLimit); !g.vetted.Load(); {
		err := g.evidence.Judge(ctx, state, latest)
		if next := g.storeRemedy(err); next != "" {
			return g.refuse(err, next)
		}
		if err != nil && time.Now().Before(deadline) {
			if err := notify.Wait(ctx, nil, witnessLimit/10); err != nil {
				return err
			}
			continue
		}
		if err != nil {
			// The store's names have passed, and nothing is deleted before an audit has.
			g.node.logger.Warn("starting without having read the store's recovery snapshot", "error", err)
		}
		if err := g.vetAlone(state); err != nil {
			return err
		}
		g.vetted.Store(true)
	}
	return nil
}

// vetJournal keeps a journal's leader from dropping ranges that only an older index does not know.
func (g *rewindGuard) vetJournal(id metadata.ServiceID, state *journal.State) error {
	if err := state.Outruns(g.node.index.State()); err != nil {
		return g.indexOlderThan(id, err)
	}
	return nil
}

func (g *rewindGuard) indexOlderThan(id metadata.ServiceID, evidence error) error {
	return g.refuse(fmt.Errorf("the metadata index is older than the replica in %s: %w", g.node.dir.groupDir(id), evidence), g.storeRemedy(recovery.ErrIndexBehind))
}

// compare judges the index by the store as it is now.
func (g *rewindGuard) compare(ctx context.Context) error {
	evidence, err := recovery.Observe(ctx, g.node.store, g.node.identity.Federation)
	if err != nil {
		return err
	}
	state, err := g.latest(ctx)
	if err != nil {
		return err
	}
	return evidence.Judge(ctx, state, g.latest)
}

// audit stops a node whose store has been swapped while it ran.
func (g *rewindGuard) audit(ctx context.Context) error {
	err := g.compare(ctx)
	if next := g.storeRemedy(err); next != "" {
		return g.refuse(err, next)
	}
	return err
}

// spare returns the store for segments.
func (g *rewindGuard) spare(store objectstore.Store) objectstore.Store {
	return collector.SpareTaken(store, func(ctx context.Context, name string) {
		g.node.health.Raise(takenTopic, name+" was already there, so it is being kept", takenRemedy)
		g.sparing.Store(true)
		if err := g.audit(ctx); err != nil && !errors.Is(err, ErrRewound) {
			g.node.logger.Warn("could not compare the metadata index with the segment store", "error", err)
		}
	})
}

// reviewSpared withdraws the warning once the operator has deleted the notes.
func (g *rewindGuard) reviewSpared(ctx context.Context) {
	if !g.sparing.Swap(false) {
		return
	}
	if taken, err := collector.Taken(ctx, g.node.store); err != nil || len(taken) > 0 {
		g.sparing.Store(true)
	} else if !g.sparing.Load() {
		g.node.health.Clear(takenTopic)
	}
}

var takenTopic = health.Topic{Kind: health.Behind, Subject: "the segment store holds files that the metadata index does not know"}

const takenRemedy = "find out what else has written to the store; once the file is not needed, delete the note of its name in the store's taken/"

// check is the part of 'spillway check' that looks for older copies.
func (g *rewindGuard) check(ctx context.Context) (problems []string, err error) {
	err = g.compare(ctx)
	// While the node's own deposit is in the store, a segment that is missing is damage, and is reported as that.
	if next := g.storeRemedy(err); next == "" && err != nil {
		return nil, err
	} else if next != "" && (!errors.Is(err, recovery.ErrStoreBehind) || g.deposit.vanished(ctx)) {
		problems = append(problems, fmt.Sprintf("%v; %s", err, next))
	}
	taken, err := collector.Taken(ctx, g.node.store)
	for _, name := range taken {
		problems = append(problems, fmt.Sprintf("an upload found %s already in the store, so the metadata index was older than the store; %s", name, takenRemedy))
	}
	for id, running := range g.node.replicas.all() {
		if short := running.Raft().Shortfall(); short != nil && (short.Own || g.isStalled(id)) {
			problems = append(problems, fmt.Sprintf("on node %s, %v", g.node.Name(), g.olderCopy(id, short)))
		}
	}
	return problems, err
}

// keepDeposit copies the node's marks to the store until ctx ends.
func (g *rewindGuard) keepDeposit(ctx context.Context) {
	select {
	case <-g.node.proved:
	case <-ctx.Done():
		return
	}
	if err := g.deposit.sweep(ctx, g.latest); err != nil && ctx.Err() == nil {
		g.node.logger.Info("the marks of departed nodes are left in the store for the next start", "error", err)
	}
	for notify.Wait(ctx, nil, notify.Beat(depositEvery)) == nil {
		g.depositMarks(ctx)
		g.reviewSpared(ctx)
	}
}

// currentMarks returns what to deposit. A replica that is yet to be opened, as when it is missing or its disk
// is full, keeps the mark that the store has: the one in the data directory may be part of an older copy.
func (g *rewindGuard) currentMarks() (marks, error) {
	kept, state := make(marks), g.node.index.State()
	for id, mark := range g.deposited {
		group, _ := state.Group(id)
		if _, weighed := g.weighed.Load(id); !weighed && group.Includes(g.node.identity.Node) {
			kept[id] = mark
		}
	}
	now, err := g.node.dir.marks()
	if err == nil {
		maps.Copy(now, kept)
	}
	return now, err
}

// depositMarks does not fail: a stale deposit is still a true one, and an outage of the store shows anyway.
func (g *rewindGuard) depositMarks(ctx context.Context) {
	select {
	case <-g.node.proved:
	default:
		return
	}
	now, err := g.currentMarks()
	if g.node.Err() != nil || (err == nil && g.deposit.holds(now)) {
		return
	}
	if err == nil && g.deposit.vanished(ctx) {
		err = g.audit(ctx)
	}
	if err == nil {
		err = g.deposit.replace(ctx, now)
	}
	if err != nil {
		g.node.logger.Debug("could not copy the replicas' marks to the segment store", "error", err)
	}
}
