package readservice

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/spillway-db/spillway/internal/base/wire"
	"github.com/spillway-db/spillway/internal/query/partitionscan"
	"github.com/spillway-db/spillway/internal/query/tablescan"
)

const (
	askTimeout = 3 * time.Second
	askAtOnce  = 32
)

// ListScans implements wire.ScansServer.
func (s *Service) ListScans(ctx context.Context, request *wire.ListScansRequest) (*wire.ListScansResponse, error) {
	state, response := s.Router.Index.State(), &wire.ListScansResponse{}
	for _, running := range s.Runner.List() {
		described := &wire.RunningScan{
			Id: uint64(running.ID), Node: s.self(state).Name, Partition: tablescan.EncodeSpan(running.Range),
			Eventual: running.Eventual, AgeNanos: int64(time.Since(running.Started)), State: string(running.State),
			Stats: tablescan.EncodeStats(running.Stats), Bytes: running.Bytes,
		}
		if table := state.Table(running.Table); table != nil {
			described.Table = table.Name
		}
		response.Scans = append(response.Scans, described)
	}
	if request.GetLocal() {
		return response, nil
	}
	answers, silent := askOthers(ctx, s, func(ctx context.Context, other wire.ScansClient) (*wire.ListScansResponse, error) {
		return other.ListScans(ctx, &wire.ListScansRequest{Local: true})
	})
	for _, answer := range answers {
		response.Scans = append(response.Scans, answer.GetScans()...)
	}
	slices.SortFunc(response.Scans, func(a, b *wire.RunningScan) int { return cmp.Compare(b.GetAgeNanos(), a.GetAgeNanos()) })
	response.Silent = silent
	return response, nil
}

// CancelScan implements wire.ScansServer. Every node is told, because the scan may be on its way to any.
func (s *Service) CancelScan(ctx context.Context, request *wire.CancelScanRequest) (*wire.CancelScanResponse, error) {
	response := &wire.CancelScanResponse{Found: s.Runner.Cancel(partitionscan.ID(request.GetId()))}
	if request.GetLocal() {
		return response, nil
	}
	answers, silent := askOthers(ctx, s, func(ctx context.Context, other wire.ScansClient) (*wire.CancelScanResponse, error) {
		return other.CancelScan(ctx, &wire.CancelScanRequest{Id: request.GetId(), Local: true})
	})
	response.Found = response.Found || slices.ContainsFunc(answers, (*wire.CancelScanResponse).GetFound)
	response.Silent = silent
	return response, nil
}

// askOthers returns the answers of the other nodes, and the names of those that gave none.
func askOthers[A any](ctx context.Context, s *Service, ask func(context.Context, wire.ScansClient) (A, error)) (answers []A, silent []string) {
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	var (
		askers errgroup.Group
		mu     sync.Mutex
	)
	askers.SetLimit(askAtOnce)
	for node := range s.Router.Index.State().Nodes {
		if node.ID == s.Router.Node {
			continue
		}
		askers.Go(func() error {
			var answer A
			conn, err := s.Router.Network.Conn(node.ID)
			if err == nil {
				answer, err = ask(ctx, wire.NewScansClient(conn))
			}
			mu.Lock()
			defer mu.Unlock()
			if err != nil {
				silent = append(silent, node.Name)
			} else {
				answers = append(answers, answer)
			}
			return nil
		})
	}
	_ = askers.Wait() // The askers report failure through silent.
	slices.Sort(silent)
	return answers, silent
}
