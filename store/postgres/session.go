package postgres

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"net"
	"time"

	"github.com/jmoiron/sqlx"
)

// cancelGrace is how long a server has to act on a request to cancel, before
// its connection is closed.
const cancelGrace = time.Second

// session is one call's use of one connection. The driver may block long after
// a context has ended, so all of its work is done on a goroutine that the
// caller can walk away from, and that cleans up by itself.
type session struct {
	ctx   context.Context // of the whole call
	steps chan func()
	done  chan struct{}
	pool  *sqlx.DB

	// These belong to the session's goroutine.
	conn    *sqlx.Conn
	unwatch func() bool
	inTx    bool
	failure error // of the first step that failed
}

func newSession(ctx context.Context, pool *sqlx.DB) *session {
	s := &session{ctx: ctx, pool: pool, steps: make(chan func()), done: make(chan struct{})}
	go func() {
		defer close(s.done)
		for step := range s.steps {
			step()
		}
		s.release()
	}()
	return s
}

// close rolls back what is not committed, and gives the connection back.
func (s *session) close() {
	close(s.steps)
	select {
	case <-s.done:
	case <-s.ctx.Done():
	}
}

// do runs a step, and returns when it does or either context ends. After one
// failure all steps fail, since the server would turn a COMMIT into a ROLLBACK
// and report success.
func (s *session) do(ctx context.Context, step func() error) error {
	result := make(chan error, 1)
	steps, run := s.steps, func() {
		if s.failure == nil {
			s.failure = step()
		}
		result <- s.failure
	}
	for {
		select {
		case steps <- run:
			steps = nil
		case err := <-result:
			return explain(ctx, err)
		case <-ctx.Done():
			return ctx.Err()
		case <-s.ctx.Done():
			return s.ctx.Err()
		}
	}
}

// first takes a connection and runs a step that is safe to repeat. After a
// server restart the whole pool is dead, which only using it can tell, so the
// step moves on to the next connection until it has tried a new one.
func (s *session) first(ctx context.Context, step func(*sqlx.Conn) error) error {
	return s.do(ctx, func() error {
		for spare := s.pool.Stats().Idle + 1; ; spare-- {
			if err := s.acquire(); err != nil {
				return err
			}
			err := step(s.conn)
			if !broken(err) || spare == 0 || ctx.Err() != nil {
				return err
			}
			s.discard()
		}
	})
}

// begin does without sql.Tx, which would take a second round trip to set the
// transaction up.
func (s *session) begin(ctx context.Context, statement string) error {
	return s.first(ctx, func(c *sqlx.Conn) error {
		s.inTx = true
		_, err := c.ExecContext(ctx, statement)
		return err
	})
}

func (s *session) commit(ctx context.Context) error {
	return s.do(ctx, func() error {
		_, err := s.conn.ExecContext(ctx, "COMMIT")
		s.inTx = err != nil
		return err
	})
}

func (s *session) acquire() (err error) {
	if s.conn, err = s.pool.Connx(s.ctx); err != nil {
		return err
	}
	s.unwatch = func() bool { return true }
	return s.conn.Raw(func(raw any) error {
		if c, ok := raw.(*conn); ok {
			s.unwatch = context.AfterFunc(s.ctx, func() { time.AfterFunc(cancelGrace, c.hangUp) })
		}
		return nil
	})
}

// release returns the connection to the pool only if it is known to be outside
// a transaction, and nothing is about to hang up on it.
func (s *session) release() {
	if s.conn == nil {
		return
	}
	if s.inTx {
		_, err := s.conn.ExecContext(s.ctx, "ROLLBACK")
		s.inTx = err != nil
	}
	if s.inTx || !s.unwatch() {
		s.discard()
		return
	}
	_ = s.conn.Close() // It fails only if the driver has closed it.
}

// discard closes the connection, which ends any transaction on it.
func (s *session) discard() {
	_ = s.conn.Raw(func(any) error { return driver.ErrBadConn })
	s.unwatch()
	s.conn, s.inTx = nil, false
}

func broken(err error) bool {
	_, network := errors.AsType[*net.OpError](err)
	return network || errors.Is(err, driver.ErrBadConn) || errors.Is(err, sql.ErrConnDone)
}
