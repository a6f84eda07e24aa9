package memorybudget

import (
	"net"
	"runtime"
	"sync"
	"weak"
)

// connections finds a client's connection by the address that gRPC reports for it, which is the very value
// that the connection has. gRPC gets each connection as it is, since it tunes only those of TCP's own type.
type connections struct{ byAddress sync.Map }

// Listener lets the gate disconnect the clients that listener accepts.
func (g *Gate) Listener(listener net.Listener) net.Listener {
	return notingListener{listener, &g.connections}
}

type notingListener struct {
	net.Listener
	*connections
}

func (l notingListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if tcp, is := conn.(*net.TCPConn); is {
		l.byAddress.Store(tcp.RemoteAddr(), weak.Make(tcp))
		runtime.AddCleanup(tcp, func(address net.Addr) { l.byAddress.Delete(address) }, tcp.RemoteAddr())
	}
	return conn, err
}

// hangUp returns what closes the connection from address, or nil if it is not a client's.
func (c *connections) hangUp(address net.Addr) func() {
	found, known := c.byAddress.Load(address)
	if !known {
		return nil
	}
	return func() {
		if conn := found.(weak.Pointer[net.TCPConn]).Value(); conn != nil {
			_ = conn.Close() // It can only have been closed already.
		}
	}
}
