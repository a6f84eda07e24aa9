package peer

import (
	"context"
	"errors"
	"io"
	"net"
	"strings"
	"syscall"

	"google.golang.org/grpc"
)

// Presence is what a probe found at an address.
type Presence int

const (
	// Silent means that nothing answered in time, or that the address is out of reach.
	Silent Presence = iota
	// Absent means that nothing listens there, or something that is no node of the federation.
	Absent
	// Guarded means that a node answered, and would not say which federation it belongs to.
	Guarded
	// Present means that a node of the federation answered.
	Present
)

// foreignRefusal starts the reason that a node of any release gives to another federation's.
const foreignRefusal = "it belongs to federation "

// Contact is the result of a probe.
type Contact struct {
	Presence Presence

	address  string
	greeting hello
	security Security
}

// Probe finds out, from outside a federation, whether one of its nodes listens at address. security is
// used only if the node asks for it, and may be nil.
func Probe(ctx context.Context, address, federation string, security Security) Contact {
	ask := func(security Security) (Contact, error) {
		conn, node, err := connect(ctx, dialTCP, security, address, hello{Channel: identifyChannel, Federation: federation})
		if err == nil {
			Discard(conn)
		}
		return Contact{presenceOf(err), address, hello{Channel: rpcChannel, Federation: federation, To: node}, security}, err
	}
	// The contact says all that matters of the error.
	plain, _ := ask(nil)
	if plain.Presence == Guarded && security != nil {
		// Certificates that fail may only have expired, so that says nothing.
		if secured, err := ask(security); err == nil || isForeign(err) {
			return secured
		}
	}
	return plain
}

// Dial connects to the RPCListener of a node that is Present.
func (c Contact) Dial() (*grpc.ClientConn, error) {
	return newClientConn(func(ctx context.Context) (net.Conn, error) {
		conn, _, err := connect(ctx, dialTCP, c.security, c.address, c.greeting)
		return conn, err
	})
}

func isForeign(err error) bool {
	refusal, refused := errors.AsType[*Refusal](err)
	return refused && strings.HasPrefix(refusal.Reason, foreignRefusal)
}

func presenceOf(err error) Presence {
	_, refused := errors.AsType[*Refusal](err)
	_, otherVersion := errors.AsType[versionError](err)
	switch {
	case err == nil:
		return Present
	case isForeign(err):
		return Absent
	case refused || otherVersion:
		return Guarded
	}
	for _, sign := range []error{syscall.ECONNREFUSED, syscall.ECONNRESET, errNotPeer, errTLSGreeting, io.EOF, io.ErrUnexpectedEOF} {
		if errors.Is(err, sign) {
			return Absent
		}
	}
	return Silent
}
