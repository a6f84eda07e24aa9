package peertest

import (
	"net"
	"sync/atomic"

	"github.com/spillway-db/spillway/internal/cluster/peer"
)

// conn is the dialer's end of a connection, where faults strike both directions.
type conn struct {
	net.Conn
	mesh   *Mesh
	silent atomic.Bool
}

func (c *conn) suffer(f fault) {
	switch f {
	case cut:
		peer.Discard(c.Conn)
	case silent:
		c.silent.Store(true)
	}
}

func (c *conn) Read(p []byte) (int, error) {
	for {
		n, err := c.Conn.Read(p)
		if !c.silent.Load() {
			return n, err
		}
		if err != nil {
			return 0, err
		}
	}
}

func (c *conn) Write(p []byte) (int, error) {
	if c.silent.Load() {
		return len(p), nil
	}
	return c.Conn.Write(p)
}

func (c *conn) Close() error {
	c.mesh.mu.Lock()
	delete(c.mesh.conns, c)
	c.mesh.mu.Unlock()
	return c.Conn.Close()
}
