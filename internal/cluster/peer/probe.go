package peer

import (
	"context"
	"errors"
	"io"
	"strings"
	"syscall"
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

// Probe finds out, from outside a federation, whether one of its nodes listens at address. security is
// used only if the node asks for it, and may be nil.
func Probe(ctx context.Context, address, federation string, security Security) Presence {
	ask := func(security Security) error {
		conn, _, err := connect(ctx, dialTCP, security, address, hello{Channel: identifyChannel, Federation: federation})
		if err == nil {
			Discard(conn)
		}
		return err
	}
	err := ask(nil)
	found := presenceOf(err)
	if found == Guarded && security != nil {
		// Certificates that fail may only have expired, so that says nothing.
		if err = ask(security); err == nil || isForeign(err) {
			found = presenceOf(err)
		}
	}
	return found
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
