package postgres

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/jmoiron/sqlx"

	"github.com/apikey/apikey/store"
)

// cancelGrace is how long a server has to act on a request to cancel, before
// its connection is closed.
const cancelGrace = time.Second

// step is one statement.
type step func(context.Context, *sqlx.Conn) error

// session is one call's use of one connection. The driver may block long after
// a context has ended, so all of its work is done on a goroutine that the
// caller can walk away from, and that cleans up by itself.
type session struct {
	ctx     context.Context // of the whole call
	conns   *connections
	purpose purpose

	// begin, if set, is run before the first step. We do without sql.Tx, which
	// would take a second round trip to set the transaction up.
	begin string

	work      chan func()
	done      chan struct{}
	waits     int64       // the count of conns when the session began
	connected atomic.Bool // conn is set

	// These belong to the session's goroutine.
	conn    *borrowed
	unwatch func() bool // reports false if conn is being hung up on
	inTx    bool
	failure error // of the first step that failed
}

func newSession(ctx context.Context, conns *connections, p purpose, begin string) *session {
	s := &session{
		ctx:     ctx,
		conns:   conns,
		purpose: p,
		begin:   begin,
		work:    make(chan func()),
		done:    make(chan struct{}),
		waits:   conns.waits(),
	}
	go func() {
		defer close(s.done)
		for run := range s.work {
			run()
		}
		s.release()
	}()
	return s
}

// close rolls back what is not committed, and gives the connection back.
func (s *session) close() {
	close(s.work)
	select {
	case <-s.done:
	case <-s.ctx.Done():
	}
}

// do runs a step, and returns when it does or either context ends. After one
// failure all steps fail, since the server would turn a COMMIT into a ROLLBACK
// and report success.
func (s *session) do(ctx context.Context, next step) error {
	result := make(chan error, 1)
	run := func() {
		if s.failure == nil {
			s.failure = s.run(ctx, next)
		}
		result <- s.failure
	}
	work := s.work
	for {
		select {
		case work <- run:
			work = nil
		case err := <-result:
			if err != nil && ctx.Err() != nil {
				return s.gaveUp(ctx)
			}
			return explain(err)
		case <-ctx.Done():
			return s.gaveUp(ctx)
		case <-s.ctx.Done():
			return s.gaveUp(s.ctx)
		}
	}
}

// gaveUp returns the error of a call whose context has ended.
func (s *session) gaveUp(ctx context.Context) error {
	if !s.connected.Load() && s.conns.crowdedSince(s.waits, s.purpose) {
		return fmt.Errorf("%w: %w", store.ErrBusy, ctx.Err())
	}
	return ctx.Err()
}

func (s *session) commit(ctx context.Context) error {
	return s.do(ctx, func(ctx context.Context, c *sqlx.Conn) error {
		_, err := c.ExecContext(ctx, "COMMIT")
		s.inTx = err != nil
		return err
	})
}

// run takes a connection for the first step. That step is safe to repeat: it is
// a read, or in a transaction of which the caller has seen nothing.
//
// A restart or an administrator can end every connection in the pool, which
// only using them can tell. So the step moves on to the next connection until
// it has tried a new one.
func (s *session) run(ctx context.Context, next step) error {
	if s.conn != nil {
		return next(ctx, s.conn.Conn)
	}
	for spare := s.conns.pool.Stats().Idle + 1; ; spare-- {
		if err := s.connect(); err != nil {
			return err
		}
		err := s.start(ctx, next)
		if !unfit(err) || spare == 0 || ctx.Err() != nil {
			return err
		}
		s.giveBack(false)
	}
}

// start begins the transaction, if there is to be one, and runs the first step.
func (s *session) start(ctx context.Context, first step) error {
	ctx = s.statementContext(ctx)
	if s.begin != "" {
		s.inTx = true
		if _, err := s.conn.ExecContext(ctx, s.begin); err != nil {
			return err
		}
	}
	return first(ctx, s.conn.Conn)
}

func (s *session) statementContext(ctx context.Context) context.Context {
	if s.conn.lingering != nil {
		return s.conn.lingering
	}
	return ctx
}

// connect borrows a connection. If it is one of ours, its socket is closed
// should the server ignore a request to cancel.
func (s *session) connect() (err error) {
	s.conn, err = s.conns.borrow(s.ctx, s.purpose)
	if err != nil {
		return err
	}
	s.connected.Store(true)
	s.unwatch = func() bool { return true }
	// This fails only on a closed connection, and then so does the first step.
	_ = s.conn.Raw(func(raw any) error {
		if c, ok := raw.(*conn); ok {
			s.unwatch = context.AfterFunc(s.statementContext(s.ctx), func() { time.AfterFunc(cancelGrace, c.hangUp) })
		}
		return nil
	})
	return nil
}

// release keeps the connection only if it is known to be outside a transaction.
func (s *session) release() {
	if s.conn == nil {
		return
	}
	if s.inTx {
		_, err := s.conn.ExecContext(s.statementContext(s.ctx), "ROLLBACK")
		s.inTx = err != nil
	}
	s.giveBack(!s.inTx && !unfit(s.failure))
}

func (s *session) giveBack(fit bool) {
	hangingUp := !s.unwatch()
	s.conn.giveBack(fit && !hangingUp)
	s.conn = nil
	s.inTx = false
	s.connected.Store(false)
}

// unfit reports whether an error shows that its connection is of no more use.
// After a failover, a new one may lead to the new primary.
func unfit(err error) bool {
	return broken(err) || errors.Is(err, ErrStandby) || sqlState(err) == readOnlyTransaction
}
