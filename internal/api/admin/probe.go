package admin

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/dustin/go-humanize/english"

	"github.com/spillway-db/spillway/internal/base/notify"
	"github.com/spillway-db/spillway/internal/base/wire"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

const (
	// probePatience outlasts a move's fence and a failover.
	probePatience = 10 * time.Second
	probePause    = 50 * time.Millisecond
	probeBatch    = 32
)

// holdings are partitions by owner.
type holdings map[metadata.ServiceID][]*metadata.Partition

// probeOwners has the owner of each partition in ranges open a consistent read of it. It tries again
// with whatever then holds the rows, and puts in words what stays unserved.
func (a *Admin) probeOwners(ctx context.Context, ranges []partition.Range) ([]string, error) {
	var deadline time.Time
	for {
		state := a.Index.State()
		unserved := a.probeOnce(ctx, state, byOwner(state, ranges))
		if len(unserved) == 0 {
			return nil, nil
		}
		if deadline.IsZero() {
			deadline = time.Now().Add(probePatience)
		} else if time.Now().After(deadline) {
			return unservedProblems(state, unserved), nil
		}
		ranges = nil
		for _, partitions := range unserved {
			for _, p := range partitions {
				ranges = append(ranges, p.Range)
			}
		}
		if err := notify.Wait(ctx, nil, probePause); err != nil {
			return nil, err
		}
	}
}

func byOwner(state *metadata.State, ranges []partition.Range) holdings {
	held, seen := make(holdings), make(map[metadata.PartitionID]bool)
	for _, rows := range ranges {
		for p := range state.Partitions(rows) {
			if !seen[p.ID] {
				held[p.Owner], seen[p.ID] = append(held[p.Owner], p), true
			}
		}
	}
	return held
}

// probeOnce returns those of asked that were not served.
func (a *Admin) probeOnce(ctx context.Context, state *metadata.State, asked holdings) holdings {
	var mu sync.Mutex
	var probes sync.WaitGroup
	unserved := make(holdings)
	for id, partitions := range asked {
		probes.Go(func() {
			group, _ := state.Group(id)
			served := a.served(ctx, group.Leader, id, partitions)
			if left := slices.DeleteFunc(partitions, func(p *metadata.Partition) bool { return served[p.ID] }); len(left) > 0 {
				mu.Lock()
				defer mu.Unlock()
				unserved[id] = left
			}
		})
	}
	probes.Wait()
	return unserved
}

// served asks a leader which of its partitions it serves. Once it fails to answer, the rest count as unserved.
func (a *Admin) served(ctx context.Context, leader metadata.NodeID, service metadata.ServiceID, partitions []*metadata.Partition) map[metadata.PartitionID]bool {
	served := make(map[metadata.PartitionID]bool)
	owner, err := a.ownerAt(leader)
	for batch := range slices.Chunk(partitions, probeBatch) {
		if err != nil {
			break
		}
		request := &wire.ProbeRequest{Service: uint64(service)}
		for _, p := range batch {
			request.Partitions = append(request.Partitions, uint64(p.ID))
		}
		var response *wire.ProbeResponse
		ctx, cancel := context.WithTimeout(ctx, answerLimit)
		response, err = owner.Probe(ctx, request)
		cancel()
		for _, id := range response.GetServed() {
			served[metadata.PartitionID(id)] = true
		}
	}
	return served
}

func unservedProblems(state *metadata.State, unserved holdings) (problems []string) {
	for _, id := range slices.Sorted(maps.Keys(unserved)) {
		var names []string
		for _, p := range unserved[id] {
			names = append(names, fmt.Sprintf("%s %v", state.Table(p.Range.Table).Name, spanOf(p.Range)))
		}
		slices.Sort(names)
		problems = append(problems, fmt.Sprintf("%s has not served %s for %v: %s",
			leaderName(state, id), english.Plural(len(names), "partition", ""), probePatience, inWords(names)))
	}
	return problems
}
