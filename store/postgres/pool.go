package postgres

import (
	"cmp"
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"net"
	"strings"
	"sync/atomic"
	"time"

	"github.com/lib/pq"
)

const (
	defaultConnectTimeout = 10 * time.Second

	// maxIdleTime is below that at which most firewalls forget a connection.
	maxIdleTime = 3 * time.Minute
)

// The driver's own account of a bad DSN quotes it, password and all.
var errBadDSN = errors.New(`postgres: the DSN, or a PG* environment variable, is not valid: ` +
	`want "postgres://user:password@host:5432/name?sslmode=verify-full" with special characters percent-encoded, ` +
	`or "host=… user=… password='…' dbname=…"`)

// pool is a pool of connections whose sockets can be closed from outside.
// lib/pq meets the end of a context by asking the server to cancel, and waits
// for ever if the server says nothing.
type pool struct {
	*sql.DB
	hangUpAll context.CancelFunc
}

func openPool(dsn string, size int) (*pool, error) {
	if dsn == "" {
		return nil, errors.New(`postgres: the DSN is empty: give one such as "postgres://user:password@host/name"`)
	}
	cfg, err := pq.NewConfig(dsn)
	if err != nil {
		return nil, errBadDSN
	}
	for name := range cfg.Runtime {
		// A mistyped URL passes for the name of a setting, which the server would quote.
		if strings.ContainsAny(name, ":@/") {
			return nil, errBadDSN
		}
	}
	cfg.BinaryParameters = true
	cfg.ConnectTimeout = cmp.Or(cfg.ConnectTimeout, defaultConnectTimeout)
	cfg.ApplicationName = cmp.Or(cfg.ApplicationName, "apikey")

	open, hangUpAll := context.WithCancel(context.Background())
	db := sql.OpenDB(connector{cfg, open})
	size = cmp.Or(size, defaultMaxConns)
	db.SetMaxOpenConns(size)
	db.SetMaxIdleConns(size)
	db.SetConnMaxIdleTime(maxIdleTime)
	return &pool{db, hangUpAll}, nil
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

type connector struct {
	cfg  pq.Config
	open context.Context // ends when the pool closes
}

func (connector) Driver() driver.Driver { return pq.Driver{} }

func (c connector) Connect(ctx context.Context) (driver.Conn, error) {
	inner, err := pq.NewConnectorConfig(c.cfg)
	if err != nil {
		return nil, err
	}
	life, hangUp := context.WithCancel(c.open)
	d := &dialer{life: life}
	inner.Dialer(d)

	spare := context.AfterFunc(ctx, hangUp)
	made, err := inner.Connect(ctx)
	if !spare() || err != nil {
		hangUp()
		return nil, cmp.Or(ctx.Err(), err)
	}
	d.connected.Store(true)
	full, ok := made.(driverConn)
	if !ok {
		hangUp()
		return nil, fmt.Errorf("this version of lib/pq is not supported: %T lacks a method", made)
	}
	return &conn{full, hangUp}, nil
}

// dialer makes the socket of one connection, and closes it when life ends.
type dialer struct {
	life context.Context

	// Once connected, lib/pq dials only to cancel a statement. That socket is
	// left to the connect timeout: if it closes early, PgBouncer 1.18 drops the
	// next client to log in.
	connected atomic.Bool
}

func (d *dialer) DialContext(ctx context.Context, network, address string) (net.Conn, error) {
	socket, err := new(net.Dialer).DialContext(ctx, network, address)
	if err == nil && !d.connected.Load() {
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
	driver.ExecerContext
	driver.QueryerContext
	driver.NamedValueChecker
	driver.SessionResetter
	driver.Validator
}

type conn struct {
	driverConn
	hangUp context.CancelFunc // safe while a statement is running
}

func (c *conn) Close() error {
	defer c.hangUp()
	return c.driverConn.Close()
}
