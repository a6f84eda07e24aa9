package faults

import (
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	grpcmetadata "google.golang.org/grpc/metadata"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"
)

// fate is what a client knows about its write.
type fate string

const (
	applied fate = "applied"
	// A write that the server refused, or that never left the client, must never take effect. A client
	// library would send it again.
	refused fate = "refused"
	unsent  fate = "unsent"
	// Any other may take effect at any time after it was sent, or never.
	unknown fate = "UNKNOWN"
	cutOff  fate = "cut off"
	late    fate = "late"
)

func (f fate) inDoubt() bool { return f == unknown || f == cutOff || f == late }

// call collects what tells a server's UNAVAILABLE from that of a broken connection.
type call struct {
	reached peer.Peer
	trailer grpcmetadata.MD
}

func (c *call) options() []grpc.CallOption {
	return []grpc.CallOption{grpc.Peer(&c.reached), grpc.Trailer(&c.trailer)}
}

// fate judges a call that has ended with err.
func (c *call) fate(err error) fate {
	switch told := toldFate(err); {
	case told == applied:
		return applied
	case c.reached.Addr == nil:
		return unsent
	// A server that answers with an error alone puts its content type in the trailer.
	case len(c.trailer) == 0 && told != late:
		return cutOff
	default:
		return told
	}
}

// toldFate reads a status that came from the server.
func toldFate(err error) fate {
	switch status.Code(err) {
	case codes.OK:
		return applied
	case codes.Unknown:
		return unknown
	case codes.DeadlineExceeded, codes.Canceled:
		// The server has the client's deadline too, and may be the first to notice it.
		return late
	default:
		return refused
	}
}
