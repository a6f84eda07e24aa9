package peer

import (
	"context"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"time"

	"github.com/spillway-db/spillway/internal/base/codec"
	"github.com/spillway-db/spillway/metadata"
)

// A handshake message is the magic, a version byte, a 16-bit length and that much CBOR. Later
// versions must keep this envelope, so that a mismatch can be reported.
const (
	magic            = "SPWY"
	version          = 1
	envelopeBytes    = len(magic) + 3
	handshakeTimeout = 5 * time.Second
)

// Channel names what a connection is for.
type Channel struct {
	Protocol string             `cbor:"1,keyasint"`
	Group    metadata.ServiceID `cbor:"2,keyasint,omitempty"`
}

const raftProtocol = "raft"

var (
	// GossipPackets carries gossip's one-way messages.
	GossipPackets = Channel{Protocol: "gossip packets"}
	// GossipStreams carries gossip's exchanges of state.
	GossipStreams = Channel{Protocol: "gossip streams"}
	// GossipFarewells carries nothing. A node opens it to say that it is stopping.
	GossipFarewells = Channel{Protocol: "gossip farewells"}

	rpcChannel      = Channel{Protocol: "grpc"}
	joinChannel     = Channel{Protocol: "join"}
	identifyChannel = Channel{Protocol: "identify"}
)

// Raft returns the channel of a raft group.
func Raft(group metadata.ServiceID) Channel { return Channel{Protocol: raftProtocol, Group: group} }

func (c Channel) String() string {
	if c.Protocol == raftProtocol {
		return fmt.Sprintf("raft group %d", c.Group)
	}
	return c.Protocol
}

type hello struct {
	Channel    Channel         `cbor:"1,keyasint"`
	Federation string          `cbor:"2,keyasint,omitempty"`
	From       metadata.NodeID `cbor:"3,keyasint,omitempty"`
	To         metadata.NodeID `cbor:"4,keyasint,omitempty"`
}

type welcome struct {
	Node    metadata.NodeID `cbor:"1,keyasint"`
	Refusal string          `cbor:"2,keyasint,omitempty"`
}

// Refusal is the error of a dial that reached a node, which declined.
type Refusal struct {
	Address string
	Reason  string
}

func (r *Refusal) Error() string {
	return fmt.Sprintf("the node at %s refused the connection: %s", r.Address, r.Reason)
}

type versionError byte

func (v versionError) Error() string {
	return fmt.Sprintf("peer protocol versions %d and %d do not match", version, byte(v))
}

var errNotPeer = errors.New("the other end is not a Spillway peer port")

func dialTCP(ctx context.Context, address string) (net.Conn, error) {
	return new(net.Dialer).DialContext(ctx, "tcp", address)
}

// connect dials address and shakes hands. It returns the id of the node that answered.
func connect(ctx context.Context, dial func(context.Context, string) (net.Conn, error), security Security, address string, greeting hello) (net.Conn, metadata.NodeID, error) {
	ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
	defer cancel()
	raw, err := dial(ctx, address)
	if err != nil {
		return nil, "", err
	}
	conn := security.wrap(raw, tls.Client)
	var answer welcome
	err = within(ctx, conn, func() (err error) {
		if err = send(conn, greeting); err == nil {
			answer, err = receive[welcome](conn)
		}
		return err
	})
	switch {
	case isPlainAnswer(err):
		err = &Refusal{Address: address, Reason: "it does not use TLS; start every node with --certs, or none"}
	case err != nil:
		err = fmt.Errorf("handshake with %s: %w", address, err)
	case answer.Refusal != "":
		err = &Refusal{Address: address, Reason: answer.Refusal}
	default:
		return conn, answer.Node, nil
	}
	Discard(conn)
	return nil, "", err
}

// within runs a handshake, and closes conn if ctx ends or time runs out first.
func within(ctx context.Context, conn net.Conn, handshake func() error) error {
	ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
	defer cancel()
	stop := context.AfterFunc(ctx, func() { Discard(conn) })
	err := handshake()
	if !stop() {
		return ctx.Err()
	}
	return err
}

func send[M hello | welcome](w io.Writer, message M) error {
	body := codec.Marshal(message)
	if len(body) > math.MaxUint16 {
		return fmt.Errorf("a handshake of %d bytes is too long", len(body))
	}
	envelope := binary.BigEndian.AppendUint16(append([]byte(magic), version), uint16(len(body)))
	_, err := w.Write(append(envelope, body...))
	return err
}

func receive[M hello | welcome](r io.Reader) (M, error) {
	var none M
	var envelope [envelopeBytes]byte
	if _, err := io.ReadFull(r, envelope[:]); err != nil {
		return none, err
	}
	if string(envelope[:len(tlsGreeting)]) == tlsGreeting {
		return none, errTLSGreeting
	}
	if string(envelope[:len(magic)]) != magic {
		return none, errNotPeer
	}
	body := make([]byte, binary.BigEndian.Uint16(envelope[len(magic)+1:]))
	if _, err := io.ReadFull(r, body); err != nil {
		return none, err
	}
	if theirs := envelope[len(magic)]; theirs != version {
		return none, versionError(theirs)
	}
	return codec.Unmarshal[M](body)
}
