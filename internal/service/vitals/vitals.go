// Package vitals looks for signs that a federation is still running, before its store is taken from it.
package vitals

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/base/notify"
	"github.com/spillway-db/spillway/internal/base/wire"
	"github.com/spillway-db/spillway/internal/cluster/peer"
	"github.com/spillway-db/spillway/internal/storage/objectstore"
)

const (
	// Watch is how long a store is watched, when nothing else settles the matter. It spans two of a node's
	// looks for a knock, and several of a busy federation's snapshots.
	Watch = 5 * time.Second
	// recent is the age below which a snapshot suggests a busy federation, whose next would be seen.
	recent = 10 * time.Second
	// dyingLimit lets a process that has just been killed give up its lock.
	dyingLimit = 500 * time.Millisecond
	lookEvery  = time.Second
	maxProbes  = 256
)

// Examiner looks at one federation.
type Examiner struct {
	Store      objectstore.Store
	Federation string
	// Peers has the names of its nodes, by their peer addresses.
	Peers map[string]string
	// Security, if set, lets nodes that require TLS say which federation they belong to.
	Security peer.Security
	// Snapshotted is when the store's recovery snapshot was taken.
	Snapshotted time.Time
	// Elsewhere says that the store is not where the federation was founded with it, and so may be a copy.
	Elsewhere bool
	// ReadOnly forbids writes to the store. Without them a copy is not told from the original, and an idle node
	// that is out of reach is not found in a bucket.
	ReadOnly bool
	// Settled says that the caller has a sign of life already, so that no wait is called for.
	Settled bool
	// Waiting is told why, before a wait.
	Waiting func(why string)

	// listed is what the store held at first.
	listed []string
}

// Findings are sentences without their full stops.
type Findings struct {
	Signs []string
	// Notes say what could not be found out, or does not count.
	Notes []string
}

// Examine returns at once if it finds a sign of life, or if every address refuses it and the store is quiet.
// Otherwise it takes about as long as Watch.
func (e *Examiner) Examine(ctx context.Context) (found Findings, err error) {
	began := time.Now()
	if e.listed, err = e.list(ctx); err != nil {
		return found, err
	}
	silent := e.probe(ctx, &found)
	if err := e.checkLock(ctx, &found); err != nil || len(found.Signs) > 0 || e.Settled {
		return found, err
	}
	if !objectstore.TakesLocks(e.Store) && !e.ReadOnly {
		e.Waiting(fmt.Sprintf("Waiting up to %v for a running node to answer through the store.", Watch))
		answered, err := objectstore.Knock(ctx, e.Store, Watch)
		if answered {
			found.Signs = append(found.Signs, "a node answers through "+e.Store.Location())
		}
		if err != nil || answered {
			return found, err
		}
	}
	deadline := began
	if silent || began.Sub(e.Snapshotted).Abs() < recent {
		deadline = began.Add(Watch)
	}
	if wait := time.Until(deadline); wait > lookEvery {
		e.Waiting(fmt.Sprintf("Watching the store for %v, in case a node that cannot be reached from here is still using it.", wait.Round(time.Second)))
	}
	for {
		changes, err := e.Changes(ctx)
		if found.Signs = changes; err != nil || len(changes) > 0 || !time.Now().Before(deadline) {
			return found, err
		}
		if err := notify.Wait(ctx, nil, min(lookEvery, time.Until(deadline))); err != nil {
			return found, err
		}
	}
}

// probe asks at every address, and reports whether one was silent. The first answer ends the wait for the rest.
func (e *Examiner) probe(ctx context.Context, found *Findings) (silent bool) {
	addresses := slices.Sorted(maps.Keys(e.Peers))
	answers, turns := make([]peer.Contact, len(addresses)), make(chan struct{}, maxProbes)
	probing, cancel := context.WithCancel(ctx)
	defer cancel()
	hurry := sync.OnceFunc(func() { time.AfterFunc(lookEvery, cancel) })
	var probes sync.WaitGroup
	for i, address := range addresses {
		turns <- struct{}{}
		probes.Go(func() {
			defer func() { <-turns }()
			if answers[i] = peer.Probe(probing, address, e.Federation, e.Security); answers[i].Presence >= peer.Guarded {
				hurry()
			}
		})
	}
	probes.Wait()
	if e.isCopy(ctx, answers) {
		found.Notes = append(found.Notes, "the old federation is still running, but "+e.Store.Location()+" is a copy of its store, so it is not disturbed")
		return false
	}
	for i, address := range addresses {
		switch name := e.Peers[address]; answers[i].Presence {
		case peer.Present:
			found.Signs = append(found.Signs, fmt.Sprintf("a node answers at %s, the address of %s", address, name))
		case peer.Guarded:
			found.Signs = append(found.Signs, fmt.Sprintf("a node that requires TLS answers at %s, the address of %s (with --certs it is asked which federation it belongs to)", address, name))
		case peer.Silent:
			silent, found.Notes = true, append(found.Notes, fmt.Sprintf("%s, the address of %s, neither answers nor refuses, so that node may be running", address, name))
		case peer.Absent:
		}
	}
	return silent
}

// isCopy reports whether nodes answer, and each says that it cannot find in its own store a proof that was
// left in this one. Any failure leaves them as signs of life.
func (e *Examiner) isCopy(ctx context.Context, answers []peer.Contact) (copied bool) {
	running := slices.DeleteFunc(slices.Clone(answers), func(c peer.Contact) bool { return c.Presence < peer.Guarded })
	if !e.Elsewhere || e.ReadOnly || len(running) == 0 {
		return false
	}
	proof, err := objectstore.WriteProof(ctx, e.Store)
	if err != nil {
		return false
	}
	copied = !slices.ContainsFunc(running, func(c peer.Contact) bool { return !denies(ctx, c, proof) })
	return objectstore.RemoveProof(ctx, e.Store, proof) == nil && copied
}

func denies(ctx context.Context, node peer.Contact, proof string) bool {
	if node.Presence != peer.Present {
		return false
	}
	conn, err := node.Dial()
	if err != nil {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, Watch)
	defer cancel()
	_, err = wire.NewWitnessClient(conn).CheckProof(ctx, &wire.CheckProofRequest{Proof: proof})
	return conn.Close() == nil && status.Code(err) == codes.FailedPrecondition
}

func (e *Examiner) checkLock(ctx context.Context, found *Findings) error {
	for deadline := time.Now().Add(dyingLimit); objectstore.TakesLocks(e.Store); {
		used, err := objectstore.InUse(e.Store)
		if err != nil {
			found.Notes = append(found.Notes, fmt.Sprintf("cannot tell whether a node has the store locked: %v", err))
		}
		if !used {
			break
		}
		if len(found.Signs) > 0 || time.Now().After(deadline) {
			found.Signs = append(found.Signs, "a running node holds its lock in "+e.Store.Location())
			break
		}
		if err := notify.Wait(ctx, nil, dyingLimit/10); err != nil {
			return err
		}
	}
	return ctx.Err()
}

// Changes returns a sign of life if the store has changed since Examine began.
func (e *Examiner) Changes(ctx context.Context) ([]string, error) {
	listed, err := e.list(ctx)
	if err != nil {
		return nil, err
	}
	for _, one := range []struct {
		names, others []string
		verb          string
	}{{listed, e.listed, "written to"}, {e.listed, listed, "deleted from"}} {
		for _, name := range one.names {
			if _, found := slices.BinarySearch(one.others, name); !found {
				return []string{fmt.Sprintf("%s has just been %s %s", name, one.verb, e.Store.Location())}, nil
			}
		}
	}
	return nil, nil
}

func (e *Examiner) list(ctx context.Context) ([]string, error) {
	names, err := e.Store.List(ctx, "")
	return slices.DeleteFunc(names, objectstore.IsKnock), err
}
