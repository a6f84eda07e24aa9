package peer

import (
	"bytes"
	"crypto/tls"
	"errors"
	"net"
)

// Security returns the TLS settings for either end of one new connection. If it is nil, peer traffic
// is plain.
type Security func() *tls.Config

// tlsGreeting starts every TLS handshake.
const tlsGreeting = "\x16\x03"

var errTLSGreeting = errors.New("this port does not use TLS")

// wrap is where every connection passes, in both directions, before its first byte.
func (s Security) wrap(raw net.Conn, end func(net.Conn, *tls.Config) *tls.Conn) net.Conn {
	if s == nil {
		return raw
	}
	return securedConn{end(raw, s())}
}

// securedConn closes without TLS's farewell, which can block for seconds on a peer that has stopped
// reading. Every protocol here frames its messages, so none mistakes a cut for an end.
type securedConn struct{ *tls.Conn }

func (c securedConn) Close() error { return c.NetConn().Close() }

// isPlainAnswer reports whether TLS failed because the other end spoke the peer protocol in the clear.
func isPlainAnswer(err error) bool {
	header, malformed := errors.AsType[tls.RecordHeaderError](err)
	return malformed && bytes.HasPrefix(header.RecordHeader[:], []byte(magic))
}

// explainMismatch answers, in the clear, a caller that differs from this node over whether to use TLS.
// It says nothing about the node.
func explainMismatch(raw net.Conn, cause error) error {
	switch {
	case isPlainAnswer(cause):
		return send(raw, welcome{Refusal: "it requires mutual TLS; start every node with --certs, or none"})
	case errors.Is(cause, errTLSGreeting):
		return send(raw, welcome{Refusal: errTLSGreeting.Error()})
	default:
		return nil
	}
}
