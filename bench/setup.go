package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"syscall"
	"time"

	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/base/notify"
	"github.com/spillway-db/spillway/internal/tools/launch"
	"github.com/spillway-db/spillway/internal/tools/ycsb"
)

const (
	namespace  = "bench"
	tableID    = "t"
	callers    = 64
	startLimit = time.Minute
)

// setup is the servers of one turn, and what the turn has to undo.
type setup struct {
	*bench
	dir     string
	closers []func() error
	// spawned has the ids of the servers' processes, unless they are Spillway's.
	spawned []int
	// federation and admin are set when the server is Spillway.
	federation *launch.Federation
	admin      *admin.Client
}

// starter brings a server up with an empty table.
type starter func(context.Context, *setup) (ycsb.Store, error)

// turn starts a server, lets measure use it, and leaves nothing behind for the next.
func (b *bench) turn(ctx context.Context, start starter, measure func(*setup, *ycsb.Runner) error) (err error) {
	s := &setup{bench: b}
	if s.dir, err = os.MkdirTemp(b.dir, ""); err != nil {
		return err
	}
	defer func() {
		for _, closer := range slices.Backward(s.closers) {
			err = errors.Join(err, closer())
		}
		err = errors.Join(err, os.RemoveAll(s.dir))
		syscall.Sync()
	}()
	store, err := start(ctx, s)
	if err != nil {
		return err
	}
	return measure(s, &ycsb.Runner{Store: store, Rows: b.rows, Callers: callers, Duration: b.duration, Seed: 1})
}

// runAll runs workloads in order.
func runAll(ctx context.Context, runner *ycsb.Runner, names ...string) ([]ycsb.Result, error) {
	results := make([]ycsb.Result, len(names))
	for i, name := range names {
		w, err := ycsb.Named(name)
		if err == nil {
			results[i], err = runner.Run(ctx, w)
		}
		if err != nil {
			return nil, err
		}
	}
	return results, nil
}

func startSpillway(nodes int, flags ...string) starter {
	return func(ctx context.Context, s *setup) (ycsb.Store, error) {
		s.federation = &launch.Federation{Binary: s.binary, Dir: s.dir, Flags: flags}
		s.closers = append(s.closers, s.federation.Close)
		for range nodes {
			if _, err := s.federation.Add(ctx); err != nil {
				return nil, err
			}
		}
		store, err := s.table(ctx, s.federation.Nodes[0].Listen, true)
		if err != nil {
			return nil, err
		}
		return store, await(ctx, func() error {
			status, err := s.admin.Status(ctx)
			if err == nil && status.Copies != nodes {
				err = fmt.Errorf("%d of %d copies", status.Copies, nodes)
			}
			return err
		})
	}
}

// startPeer starts one of peers that speaks the Bigtable API.
func startPeer(command string, hasTables bool) starter {
	return func(ctx context.Context, s *setup) (ycsb.Store, error) {
		addresses, err := freeAddresses(ctx, 1)
		if err != nil {
			return nil, err
		}
		if err := s.spawn(ctx, addresses[0], command, addresses[0], strconv.FormatInt(s.rows, 10)); err != nil {
			return nil, err
		}
		return s.table(ctx, addresses[0], hasTables)
	}
}

// table opens the table through Google's client, on one connection.
func (s *setup) table(ctx context.Context, address string, create bool) (store ycsb.Store, err error) {
	if s.admin, err = admin.Dial(ctx, address); err != nil {
		return nil, err
	}
	s.closers = append(s.closers, s.admin.Close)
	client, tables, err := s.admin.Bigtable(ctx, namespace, namespace)
	if err != nil {
		return nil, err
	}
	if create {
		err = tables.CreateTableFromConf(ctx, ycsb.Schema(tableID))
	}
	return ycsb.Table{Table: client.Open(tableID)}, err
}

// spawn runs this program again with args, and waits until it listens at address.
func (s *setup) spawn(ctx context.Context, address string, args ...string) error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	child := exec.CommandContext(ctx, self, args...)
	child.Stderr = os.Stderr
	if err := child.Start(); err != nil {
		return err
	}
	s.spawned = append(s.spawned, child.Process.Pid)
	s.closers = append(s.closers, func() error {
		err := child.Process.Kill()
		_ = child.Wait() // It reports the kill.
		return err
	})
	return await(ctx, func() error {
		conn, err := new(net.Dialer).DialContext(ctx, "tcp", address)
		if err != nil {
			return err
		}
		return conn.Close()
	})
}

func freeAddresses(ctx context.Context, n int) (addresses []string, err error) {
	for range n {
		listener, listenErr := new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0")
		if listenErr != nil {
			return nil, listenErr
		}
		// Each is held until all are chosen, so that they differ.
		defer func() { err = errors.Join(err, listener.Close()) }()
		addresses = append(addresses, listener.Addr().String())
	}
	return addresses, nil
}

func await(ctx context.Context, condition func() error) error {
	for deadline := time.Now().Add(startLimit); ; {
		err := condition()
		if err == nil || time.Now().After(deadline) {
			return err
		}
		if err := notify.Wait(ctx, nil, 20*time.Millisecond); err != nil {
			return err
		}
	}
}
