package postgres

import (
	"cmp"
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"net"
	"sync/atomic"
	"time"

	"github.com/lib/pq"
)

// maxIdleTime is below that at which most firewalls forget a connection.
const maxIdleTime = 3 * time.Minute

// pool is a pool of connections whose sockets can be closed from outside.
// lib/pq meets the end of a context by asking the server to cancel, and waits
// for ever if the server says nothing.
type pool struct {
	*sql.DB
	addr      *address
	hangUpAll context.CancelFunc
}

func openPool(dsn string, size int) (*pool, error) {
	addr, err := parseDSN(dsn)
	if err != nil {
		return nil, err
	}
	return newPool(addr, cmp.Or(size, defaultMaxConns)), nil
}

func newPool(addr *address, size int) *pool {
	open, hangUpAll := context.WithCancel(context.Background())
	db := sql.OpenDB(connector{addr, open})
	db.SetMaxOpenConns(size)
	db.SetMaxIdleConns(size)
	db.SetConnMaxIdleTime(maxIdleTime)
	return &pool{db, addr, hangUpAll}
}

// close takes leave of idle connections, and hangs up on the rest.
func (p *pool) close() error {
	// Closing waits for a connection that is in the middle of a statement.
	impatience := time.AfterFunc(cancelGrace, p.hangUpAll)
	defer impatience.Stop()
	defer p.hangUpAll()
	if err := p.Close(); !errors.Is(err, net.ErrClosed) {
		return err
	}
	return nil
}

// connector makes the connections of a pool.
type connector struct {
	addr *address
	open context.Context // ends when the pool closes
}

func (connector) Driver() driver.Driver { return pq.Driver{} }

func (c connector) Connect(ctx context.Context) (driver.Conn, error) {
	life, hangUp := context.WithCancel(c.open)
	// lib/pq heeds the context only while it dials, and not while it logs in.
	spare := context.AfterFunc(ctx, hangUp)
	made, err := c.logIn(ctx, &dialer{Dialer: c.addr.dialer, life: life})
	if !spare() || err != nil {
		hangUp()
		return nil, cmp.Or(ctx.Err(), err)
	}
	made.hangUp = hangUp
	return made, nil
}

func (c connector) logIn(ctx context.Context, d *dialer) (*conn, error) {
	inner, err := pq.NewConnectorConfig(c.addr.driver)
	if err != nil {
		return nil, err
	}
	inner.Dialer(d)
	made, err := inner.Connect(ctx)
	if err != nil {
		return nil, c.addr.explainRefusal(err)
	}
	d.connected.Store(true)
	full, ok := made.(driverConn)
	if !ok {
		return nil, fmt.Errorf("this version of lib/pq is not supported: %T lacks a method", made)
	}
	direct, err := isDirect(ctx, full, d.local)
	if err != nil {
		return nil, err
	}
	return &conn{driverConn: full, direct: direct, prepared: make(map[string]*statement)}, nil
}

// dialer makes the socket of one connection, and closes it when life ends.
type dialer struct {
	net.Dialer
	life  context.Context
	local net.Addr // of the connection's socket

	// Once connected, lib/pq dials only to cancel a statement. That socket is
	// left to the connect timeout: if it closes early, PgBouncer 1.18 drops the
	// next client to log in.
	connected atomic.Bool
}

func (d *dialer) DialContext(ctx context.Context, network, address string) (net.Conn, error) {
	socket, err := d.Dialer.DialContext(ctx, network, address)
	if err == nil && !d.connected.Load() {
		d.local = socket.LocalAddr()
		context.AfterFunc(d.life, func() { _ = socket.Close() })
	}
	return socket, err
}

func (d *dialer) Dial(network, address string) (net.Conn, error) {
	return d.DialContext(d.life, network, address)
}

func (d *dialer) DialTimeout(network, address string, timeout time.Duration) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(d.life, timeout)
	defer cancel()
	return d.DialContext(ctx, network, address)
}

// driverConn is what this package uses of a lib/pq connection.
type driverConn interface {
	driver.Conn
	driver.ConnPrepareContext
	driver.ExecerContext
	driver.QueryerContext
	driver.NamedValueChecker
	driver.SessionResetter
	driver.Validator
}

// conn is a connection of ours. database/sql uses it on one goroutine at a time.
type conn struct {
	driverConn
	hangUp context.CancelFunc // safe while a statement is running

	direct   bool // no pooler stands between
	prepared map[string]*statement
}

func (c *conn) Close() error {
	defer c.hangUp()
	return c.driverConn.Close()
}
