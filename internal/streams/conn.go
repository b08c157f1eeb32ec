package streams

import (
	"net"
	"sync/atomic"
	"syscall"
)

// connection is a hijacked connection. Its handler may return and leave it to
// other goroutines, so it is watched until it is closed.
type connection struct {
	net.Conn
	socket syscall.RawConn // nil if the handler closes it through this wrapper
	closed atomic.Bool
}

// watchConn returns the watched connection, and what the handler should use.
// That is conn itself wherever its socket can be asked whether it is closed, so
// that the handler can still assert its type.
func watchConn(conn net.Conn) (watched *connection, forHandler net.Conn) {
	watched = &connection{Conn: conn}
	inner := conn
	if tls, ok := conn.(interface{ NetConn() net.Conn }); ok {
		inner = tls.NetConn()
	}
	if socket, ok := inner.(syscall.Conn); ok {
		if raw, err := socket.SyscallConn(); err == nil {
			watched.socket = raw
			return watched, conn
		}
	}
	return watched, watched
}

func (c *connection) Close() error {
	c.closed.Store(true)
	return c.Conn.Close()
}

func (c *connection) isClosed() bool {
	if c.socket != nil {
		return c.socket.Control(func(uintptr) {}) != nil
	}
	return c.closed.Load()
}
