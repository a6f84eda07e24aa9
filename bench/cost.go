package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"

	"github.com/shirou/gopsutil/v4/process"
	"golang.org/x/sync/errgroup"

	"github.com/spillway-db/spillway/internal/tools/ycsb"
)

// cost is a workload's rate, and the microseconds of CPU that each row took.
type cost struct{ rate, client, servers float64 }

// measure runs one workload.
func (s *setup) measure(ctx context.Context, runner *ycsb.Runner, name string) (cost, error) {
	var profiler errgroup.Group
	if s.profiles != "" && s.federation != nil {
		profiler.Go(func() error { return s.profile(ctx, name) })
	}
	before, errBefore := s.cpuSeconds(ctx)
	results, err := runAll(ctx, runner, name)
	after, errAfter := s.cpuSeconds(ctx)
	if err := errors.Join(errBefore, err, errAfter, profiler.Wait()); err != nil {
		return cost{}, err
	}
	each := 1e6 / float64(results[0].Operations)
	return cost{results[0].PerSecond, each * (after.client - before.client), each * (after.servers - before.servers)}, nil
}

func (s *setup) cpuSeconds(ctx context.Context) (used cost, err error) {
	servers := s.spawned
	if s.federation != nil {
		for _, node := range s.federation.Nodes {
			servers = append(servers, node.PID())
		}
	}
	for _, pid := range servers {
		seconds, err := cpuSecondsOf(ctx, pid)
		if err != nil {
			return cost{}, err
		}
		used.servers += seconds
	}
	used.client, err = cpuSecondsOf(ctx, os.Getpid())
	return used, err
}

func cpuSecondsOf(ctx context.Context, pid int) (float64, error) {
	times, err := (&process.Process{Pid: int32(pid)}).TimesWithContext(ctx)
	if err != nil {
		return 0, err
	}
	return times.User + times.System, nil
}

// profile saves a CPU profile of the first node, over the usual duration.
func (s *setup) profile(ctx context.Context, name string) (err error) {
	url := fmt.Sprintf("http://%s/debug/pprof/profile?seconds=%.0f", s.federation.Nodes[0].HTTP, max(1, s.duration.Seconds()))
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return err
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, response.Body.Close()) }()
	body, err := io.ReadAll(response.Body)
	if err != nil {
		return err
	}
	if response.StatusCode != http.StatusOK {
		return fmt.Errorf("%s: %s", url, body)
	}
	return os.WriteFile(filepath.Join(s.profiles, fmt.Sprintf("%s-%d.pprof", name, len(s.federation.Nodes))), body, 0o600)
}
