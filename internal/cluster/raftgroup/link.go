package raftgroup

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"time"

	"github.com/spillway-db/spillway/internal/cluster/peer"
	"github.com/spillway-db/spillway/metadata"
)

const (
	// quickTimeout bounds a call that carries no data.
	quickTimeout = 2 * leaderTimeout
	// bulkTimeout bounds each read and write of the others. It can be long, because a heartbeat that
	// fails ends them.
	bulkTimeout = 5 * time.Minute

	maxIdleConns = 3
	// outageNotice is how long a replica must be out of reach before that is logged.
	outageNotice = 5 * time.Second
)

// link is the connections to one other replica. Each carries one call at a time, so heartbeats and
// probes never queue behind entries.
type link struct {
	replica *Replica
	network *peer.Network
	to      metadata.NodeID

	mu   sync.Mutex
	idle []*linkConn
	// ctx closes the present connections when it ends.
	ctx    context.Context
	cancel context.CancelFunc
	// failingSince is zero while calls succeed.
	failingSince time.Time
	failure      error
	reported     bool
	matched      match
}

// match is the last append that a follower accepted.
type match struct {
	term, index, commit uint64
	at                  time.Time
}

type linkConn struct {
	socket  *timedConn
	r       *bufio.Reader
	w       *bufio.Writer
	ctx     context.Context
	unwatch func() bool
}

func (c *linkConn) close() {
	c.unwatch()
	peer.Discard(c.socket)
}

// call sends a request, then whatever body writes, and returns the reply.
func (l *link) call(ask *request, body func(io.Writer) error) (reply, error) {
	answer, reused, err := l.try(ask, body)
	if err != nil && reused && body == nil && !errors.Is(err, os.ErrDeadlineExceeded) {
		// The connection may have outlived the replica's last run. Requests can safely arrive twice.
		answer, _, err = l.try(ask, nil)
	}
	if err != nil && ask.Kind == kindHeartbeat {
		l.reset()
	}
	l.note(err)
	return answer, err
}

func (l *link) try(ask *request, body func(io.Writer) error) (answer reply, reused bool, err error) {
	conn, reused, err := l.take()
	if err != nil {
		return reply{}, false, err
	}
	conn.socket.timeout = quickTimeout
	if body != nil {
		conn.socket.timeout = bulkTimeout
	}
	if err = writeRecord(conn.w, ask); err == nil && body != nil {
		err = body(conn.w)
	}
	if err == nil {
		err = conn.w.Flush()
	}
	if err == nil {
		// A closed connection is no damaged reply.
		_, err = conn.r.Peek(1)
	}
	if err == nil {
		answer, err = readRecord[reply](conn.r)
	}
	l.put(conn, err == nil)
	return answer, reused, err
}

func (l *link) take() (conn *linkConn, reused bool, err error) {
	l.mu.Lock()
	if last := len(l.idle) - 1; last >= 0 {
		conn, l.idle = l.idle[last], l.idle[:last]
	}
	ctx := l.ctx
	l.mu.Unlock()
	if conn != nil {
		return conn, true, nil
	}
	dialCtx, cancel := context.WithTimeout(ctx, quickTimeout)
	defer cancel()
	raw, err := l.network.Dial(dialCtx, l.to, peer.Raft(l.replica.id))
	if err != nil {
		return nil, false, err
	}
	socket := &timedConn{Conn: raw}
	return &linkConn{
		socket:  socket,
		r:       bufio.NewReader(socket),
		w:       bufio.NewWriterSize(socket, connBufferBytes),
		ctx:     ctx,
		unwatch: context.AfterFunc(ctx, func() { peer.Discard(raw) }),
	}, false, nil
}

func (l *link) put(conn *linkConn, sound bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if sound && conn.ctx.Err() == nil && len(l.idle) < maxIdleConns {
		l.idle = append(l.idle, conn)
		return
	}
	conn.close()
	if !sound {
		// What broke one has probably broken the others.
		for _, other := range l.idle {
			other.close()
		}
		l.idle = nil
	}
}

// reset closes every connection, ending the calls in progress.
func (l *link) reset() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.cancel != nil {
		l.cancel()
	}
	l.idle = nil
	l.ctx, l.cancel = context.WithCancel(l.replica.ctx)
}

// note logs an outage once, and its end.
func (l *link) note(err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch l.failure = err; {
	case err == nil:
		if l.reported {
			l.replica.logger.Info("a raft replica is in reach again", "peer", l.network.Name(l.to))
		}
		l.failingSince, l.reported = time.Time{}, false
	case l.failingSince.IsZero():
		l.failingSince = time.Now()
	case !l.reported && time.Since(l.failingSince) > outageNotice && l.replica.ctx.Err() == nil:
		l.reported = true
		l.replica.logger.Warn("a raft replica is out of reach", "peer", l.network.Name(l.to), "error", err)
	}
}

func (l *link) lastMatch() match {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.matched
}

func (l *link) setMatch(m match) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.matched = m
}

// timedConn gives each read and write its own deadline.
type timedConn struct {
	net.Conn
	timeout time.Duration
}

func (c *timedConn) Read(p []byte) (int, error) {
	if err := c.SetReadDeadline(time.Now().Add(c.timeout)); err != nil {
		return 0, err
	}
	return c.Conn.Read(p)
}

func (c *timedConn) Write(p []byte) (int, error) {
	if err := c.SetWriteDeadline(time.Now().Add(c.timeout)); err != nil {
		return 0, err
	}
	return c.Conn.Write(p)
}
