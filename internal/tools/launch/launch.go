// Package launch runs a federation of real spillway processes on free loopback ports, for the demo and
// for tests.
package launch

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
)

// Federation is nodes whose files lie in one directory. Set its first three fields, then Add nodes.
type Federation struct {
	// Binary is the path of the spillway command, and Dir an existing directory.
	Binary, Dir string
	// Flags are given to every node.
	Flags []string

	// Nodes are named n1, n2 and so on. The first founds the federation.
	Nodes []*Node
}

// Segments returns the segment store that the founder is given, unless flags name another.
func (f *Federation) Segments() string { return filepath.Join(f.Dir, "segments") }

// Define adds a node without starting it. Its flags come last, so they override all others.
func (f *Federation) Define(flags ...string) (*Node, error) {
	ports, err := claimPorts()
	if err != nil {
		return nil, err
	}
	name := fmt.Sprintf("n%d", len(f.Nodes)+1)
	n := &Node{
		Name: name, Listen: ports.address(1), Peer: ports.address(2), HTTP: ports.address(3),
		Data: filepath.Join(f.Dir, name), Log: filepath.Join(f.Dir, name+".log"), binary: f.Binary, ports: ports,
	}
	entry := []string{"--segments", f.Segments()}
	if len(f.Nodes) > 0 {
		var peers []string
		for _, other := range f.Nodes {
			peers = append(peers, other.Peer)
		}
		entry = []string{"--join", strings.Join(peers, ",")}
	}
	own := []string{"serve", "--name", name, "--data", n.Data, "--listen", n.Listen, "--peer", n.Peer, "--http", n.HTTP}
	n.Args = slices.Concat(own, entry, f.Flags, flags)
	f.Nodes = append(f.Nodes, n)
	return n, nil
}

// Add starts one more node and waits until it is ready.
func (f *Federation) Add(ctx context.Context, flags ...string) (*Node, error) {
	n, err := f.Define(flags...)
	if err != nil {
		return nil, err
	}
	return n, StartAll(ctx, n)
}

// StartAll starts nodes together, as a quorum needs, and waits until each is ready.
func StartAll(ctx context.Context, nodes ...*Node) error {
	for _, n := range nodes {
		if err := n.Start(); err != nil {
			return err
		}
	}
	for _, n := range nodes {
		if err := n.AwaitReady(ctx); err != nil {
			return err
		}
	}
	return nil
}

// Close kills whatever is still running and gives up the ports. It leaves the files.
func (f *Federation) Close() error {
	var err error
	for _, n := range f.Nodes {
		err = errors.Join(err, n.Kill(), n.ports.claim.Close())
	}
	return err
}
