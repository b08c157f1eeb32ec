package postgres

import (
	"context"
	"database/sql/driver"
	"sync/atomic"
	"time"

	"github.com/jmoiron/sqlx"
)

// purpose is what a connection is wanted for. It decides what the call may have
// to wait behind.
type purpose int

const (
	forWrite  purpose = iota // waits for the pool
	forReport                // also waits for other reports
	forLookUp                // falls back on the reserved connection
	forFeed                  // uses the reserved connection
)

const (
	// minPoolToReserve is the smallest pool that can spare a connection.
	minPoolToReserve = 4

	// reserveFor is how long the connection stays reserved after its last use,
	// so that a caller's pool gets it back even if the Store is never closed.
	reserveFor = 10 * time.Second

	// renewAfter is how often the reserved connection passes through the pool,
	// which may want to retire it.
	renewAfter = time.Minute

	// lookUpPatience is how long a look-up waits before it checks whether the
	// pool has filled up ahead of it.
	lookUpPatience = 50 * time.Millisecond
)

// connections shares out a pool so that a revocation never queues.
//
// Our reports take at most half of the pool, which leaves room for writes. The
// caller's own queries can still fill it, so one connection is kept out of the
// pool for as long as the feed is followed. The feed is read on it, and so are
// look-ups when the pool has no room.
type connections struct {
	pool    *sqlx.DB
	reports chan struct{} // holds a token for each report that runs
	queued  atomic.Int64  // counts the waits for reports and turn
	closed  atomic.Bool

	turn       chan struct{}             // holds a token while reserved is used or changed
	reserved   atomic.Pointer[sqlx.Conn] // may be nil
	reservedAt time.Time                 // guarded by turn
	expiry     *time.Timer               // guarded by turn; nil before the first use
}

func newConnections(pool *sqlx.DB) *connections {
	size := pool.Stats().MaxOpenConnections
	if size == 0 {
		size = 2 * defaultMaxConns // The pool has no bound, but the server does.
	}
	return &connections{
		pool:    pool,
		reports: make(chan struct{}, max(size/2, 1)),
		turn:    make(chan struct{}, 1),
	}
}

// borrowed is a connection in use by one call.
type borrowed struct {
	*sqlx.Conn

	// lingering, if set, replaces the call's context for its statements.
	lingering context.Context

	// giveBack ends the use. A connection that is not fit for more is closed.
	giveBack func(fit bool)
}

func (c *connections) borrow(ctx context.Context, p purpose) (*borrowed, error) {
	switch {
	case p == forReport:
		return c.borrowForReport(ctx)
	case p == forLookUp && c.reserved.Load() != nil:
		return c.borrowForLookUp(ctx)
	case p == forFeed && c.mayReserve():
		return c.borrowForFeed(ctx)
	}
	return c.borrowPooled(ctx)
}

func (c *connections) borrowPooled(ctx context.Context) (*borrowed, error) {
	conn, err := c.pool.Connx(ctx)
	if err != nil {
		return nil, err
	}
	return &borrowed{Conn: conn, giveBack: func(fit bool) { returnToPool(conn, fit) }}, nil
}

func (c *connections) borrowForReport(ctx context.Context) (*borrowed, error) {
	if err := c.acquire(ctx, c.reports); err != nil {
		return nil, err
	}
	conn, err := c.pool.Connx(ctx)
	if err != nil {
		<-c.reports
		return nil, err
	}
	// A statement on a silent server may never return, and must not keep its
	// place from later reports.
	stop := context.AfterFunc(ctx, func() { <-c.reports })
	return &borrowed{Conn: conn, giveBack: func(fit bool) {
		returnToPool(conn, fit)
		if stop() {
			<-c.reports
		}
	}}, nil
}

func (c *connections) borrowForLookUp(ctx context.Context) (*borrowed, error) {
	if !c.full() {
		// Any error leads on to the reserved connection, since it may be that of
		// a server that takes no more clients.
		if conn, err := c.borrowUnlessFull(ctx); err == nil {
			return conn, nil
		}
	}
	if err := c.acquire(ctx, c.turn); err != nil {
		return nil, err
	}
	if c.reserved.Load() == nil {
		<-c.turn
		return c.borrowPooled(ctx)
	}
	return c.lendReserved(ctx), nil
}

// borrowUnlessFull gives up if others took the pool's last connections first.
func (c *connections) borrowUnlessFull(ctx context.Context) (*borrowed, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	check := time.AfterFunc(lookUpPatience, func() {
		if c.full() {
			cancel()
		}
	})
	defer check.Stop()
	return c.borrowPooled(ctx)
}

func (c *connections) borrowForFeed(ctx context.Context) (*borrowed, error) {
	if err := c.acquire(ctx, c.turn); err != nil {
		return nil, err
	}
	if time.Since(c.reservedAt) > renewAfter && !c.full() {
		c.unreserve()
	}
	if c.reserved.Load() == nil {
		conn, err := c.pool.Connx(ctx)
		if err != nil {
			<-c.turn
			return nil, err
		}
		c.reserved.Store(conn)
		c.reservedAt = time.Now()
	}
	return c.lendReserved(ctx), nil
}

// lendReserved is called with the turn, and gives it up when the use ends.
func (c *connections) lendReserved(ctx context.Context) *borrowed {
	conn := c.reserved.Load()

	// Cancelling a statement costs its connection, and a full pool would not
	// replace this one. So the statement gets a little longer than its caller.
	lingering, cancel := context.WithCancel(context.WithoutCancel(ctx))
	unwatch := context.AfterFunc(ctx, func() { time.AfterFunc(cancelGrace, cancel) })

	// After that it may never return, and the feed goes on without it.
	abandon := func() {
		c.reserved.Store(nil)
		<-c.turn
	}
	keep := context.AfterFunc(lingering, abandon)

	return &borrowed{Conn: conn, lingering: lingering, giveBack: func(fit bool) {
		unwatch()
		defer cancel()
		switch abandoned := !keep(); {
		case abandoned:
			returnToPool(conn, false)
		case !fit || c.closed.Load():
			returnToPool(conn, fit)
			abandon()
		default:
			c.postponeExpiry()
			<-c.turn
		}
	}}
}

// postponeExpiry is called with the turn.
func (c *connections) postponeExpiry() {
	if c.expiry == nil {
		c.expiry = time.AfterFunc(reserveFor, c.unreserveIfIdle)
	}
	c.expiry.Reset(reserveFor)
}

// unreserve is called with the turn.
func (c *connections) unreserve() {
	if conn := c.reserved.Swap(nil); conn != nil {
		returnToPool(conn, true)
	}
}

func (c *connections) unreserveIfIdle() {
	select {
	case c.turn <- struct{}{}:
		c.unreserve()
		<-c.turn
	default:
	}
}

// close gives the reserved connection back, now or when its present use ends.
func (c *connections) close() {
	c.closed.Store(true)
	c.unreserveIfIdle()
}

// acquire puts a token in a channel, and counts it if it has to wait for room.
func (c *connections) acquire(ctx context.Context, tokens chan<- struct{}) error {
	select {
	case tokens <- struct{}{}:
		return nil
	default:
		c.queued.Add(1)
	}
	select {
	case tokens <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (c *connections) mayReserve() bool {
	size := c.pool.Stats().MaxOpenConnections
	roomy := size == 0 || size >= minPoolToReserve
	return roomy && !c.closed.Load()
}

func (c *connections) full() bool {
	stats := c.pool.Stats()
	return stats.MaxOpenConnections > 0 && stats.InUse >= stats.MaxOpenConnections
}

// waits counts the calls that have ever had to queue for a connection.
func (c *connections) waits() int64 { return c.pool.Stats().WaitCount + c.queued.Load() }

// crowdedSince reports whether a queue, and not the server, may be why a call
// has had no connection since waits returned the given count.
func (c *connections) crowdedSince(waits int64, p purpose) bool {
	if p == forFeed && c.reserved.Load() != nil {
		return false // Only a few short reads were ahead, and got no answer.
	}
	return c.waits() > waits
}

// returnToPool closes a connection that is not fit, which ends any transaction
// on it. Both calls fail only if the driver has closed it already.
func returnToPool(conn *sqlx.Conn, fit bool) {
	if !fit {
		_ = conn.Raw(func(any) error { return driver.ErrBadConn })
	}
	_ = conn.Close()
}
