package gossip

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math"
	"net"
	"sync"
	"time"

	"github.com/hashicorp/memberlist"

	"github.com/spillway-db/spillway/internal/cluster/peer"
	"github.com/spillway-db/spillway/metadata"
)

const (
	maxPacketBytes = math.MaxUint16
	queuedPackets  = 64
	// linkIdleTimeout ends a packet connection that is not being used. The receiver waits twice as long.
	linkIdleTimeout = 30 * time.Second
)

// placeholder is the address that memberlist knows for every node. It is never dialled: the transport
// goes by name. memberlist would take a node that moved for an impostor, and would resolve host names
// by itself.
var placeholder = &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1), Port: 1}

var errByAddress = errors.New("gossip addresses nodes by name")

// transport is memberlist's view of the peer port. Packets travel over one connection to each node,
// and are dropped, as datagrams would be, when it cannot keep up.
type transport struct {
	network  *peer.Network
	logger   *slog.Logger
	packets  chan *memberlist.Packet
	streams  chan net.Conn
	handlers []func()

	ctx         context.Context
	cancel      context.CancelFunc
	streamCtx   context.Context
	stopStreams context.CancelFunc

	mu    sync.Mutex
	links map[metadata.NodeID]*link
}

type link struct {
	queue  chan []byte
	cancel context.CancelFunc
}

func newTransport(network *peer.Network, farewell peer.Handler, logger *slog.Logger) (*transport, error) {
	t := &transport{
		network: network,
		logger:  logger,
		packets: make(chan *memberlist.Packet),
		streams: make(chan net.Conn),
		links:   map[metadata.NodeID]*link{},
	}
	t.ctx, t.cancel = context.WithCancel(context.Background())
	t.streamCtx, t.stopStreams = context.WithCancel(t.ctx)
	handlers := map[peer.Channel]peer.Handler{
		peer.GossipPackets: t.receivePackets, peer.GossipStreams: t.receiveStream, peer.GossipFarewells: farewell,
	}
	for channel, handler := range handlers {
		stop, err := network.Handle(channel, handler)
		if err != nil {
			return nil, errors.Join(err, t.Shutdown())
		}
		t.handlers = append(t.handlers, stop)
	}
	return t, nil
}

func (t *transport) FinalAdvertiseAddr(string, int) (net.IP, int, error) {
	return placeholder.IP, placeholder.Port, nil
}

func (t *transport) PacketCh() <-chan *memberlist.Packet       { return t.packets }
func (t *transport) StreamCh() <-chan net.Conn                 { return t.streams }
func (t *transport) WriteTo([]byte, string) (time.Time, error) { return time.Time{}, errByAddress }

func (t *transport) DialTimeout(string, time.Duration) (net.Conn, error) { return nil, errByAddress }

func (t *transport) DialAddressTimeout(to memberlist.Address, timeout time.Duration) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(t.streamCtx, timeout)
	defer cancel()
	conn, err := t.network.Dial(ctx, metadata.NodeID(to.Name), peer.GossipStreams)
	if err != nil {
		// From this type memberlist learns that the fault is the other node's, not its own.
		return nil, &net.OpError{Op: "dial", Net: "tcp", Err: err}
	}
	return conn, nil
}

func (t *transport) WriteToAddress(packet []byte, to memberlist.Address) (time.Time, error) {
	if len(packet) > maxPacketBytes {
		return time.Time{}, fmt.Errorf("a gossip packet of %d bytes is too long", len(packet))
	}
	framed := binary.BigEndian.AppendUint16(make([]byte, 0, 2+len(packet)), uint16(len(packet)))
	select {
	case t.link(metadata.NodeID(to.Name)).queue <- append(framed, packet...):
	default:
	}
	return time.Now(), nil
}

func (t *transport) link(id metadata.NodeID) *link {
	t.mu.Lock()
	defer t.mu.Unlock()
	if l := t.links[id]; l != nil {
		return l
	}
	ctx, cancel := context.WithCancel(t.ctx)
	l := &link{queue: make(chan []byte, queuedPackets), cancel: cancel}
	t.links[id] = l
	go func() {
		defer cancel()
		if err := t.sendPackets(ctx, id, l); err != nil {
			t.logger.Debug("gossip packets were lost", "peer", t.network.Name(id), "error", err)
		}
		t.mu.Lock()
		defer t.mu.Unlock()
		delete(t.links, id)
	}()
	return l
}

// forget drops the connection to a node that seems dead, in case it is the connection that died.
func (t *transport) forget(id metadata.NodeID) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if l := t.links[id]; l != nil {
		l.cancel()
	}
}

func (t *transport) sendPackets(ctx context.Context, id metadata.NodeID, l *link) error {
	dialCtx, cancel := context.WithTimeout(ctx, streamTimeout)
	defer cancel()
	conn, err := t.network.Dial(dialCtx, id, peer.GossipPackets)
	if err != nil {
		return err
	}
	context.AfterFunc(ctx, func() { peer.Discard(conn) })
	go func() {
		defer l.cancel()
		t.awaitReceipts(conn)
	}()
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(linkIdleTimeout):
			return nil
		case packet := <-l.queue:
			if _, err := conn.Write(packet); err != nil {
				return err
			}
		}
	}
}

// awaitReceipts returns once the receiver has closed conn or gone quiet. Writes alone would go on
// succeeding, into a buffer, long after a partition had swallowed the connection.
func (t *transport) awaitReceipts(conn net.Conn) {
	var receipts [16]byte
	for conn.SetReadDeadline(time.Now().Add(2*streamTimeout)) == nil {
		if _, err := conn.Read(receipts[:]); err != nil {
			return
		}
	}
}

func (t *transport) receivePackets(conn net.Conn, _ metadata.NodeID) {
	defer peer.Discard(conn)
	defer context.AfterFunc(t.ctx, func() { peer.Discard(conn) })()
	reader := bufio.NewReader(conn)
	var length [2]byte
	for conn.SetDeadline(time.Now().Add(2*linkIdleTimeout)) == nil {
		if _, err := io.ReadFull(reader, length[:]); err != nil {
			return
		}
		packet := make([]byte, binary.BigEndian.Uint16(length[:]))
		if _, err := io.ReadFull(reader, packet); err != nil {
			return
		}
		select {
		case t.packets <- &memberlist.Packet{Buf: packet, From: placeholder, Timestamp: time.Now()}:
		case <-t.ctx.Done():
			return
		}
		if _, err := conn.Write([]byte{0}); err != nil {
			return
		}
	}
}

func (t *transport) receiveStream(conn net.Conn, _ metadata.NodeID) {
	select {
	case t.streams <- conn:
	case <-t.ctx.Done():
		peer.Discard(conn)
	}
}

func (t *transport) Shutdown() error {
	for _, stop := range t.handlers {
		stop()
	}
	t.cancel()
	return nil
}
