package postgres

import (
	"errors"
	"fmt"
	"time"
)

const (
	defaultMaxConns    = 10
	defaultIdleTimeout = 5 * time.Second
)

// Option configures [Open] or [New].
type Option func(*config) error

type config struct {
	checkOnly   bool
	maxConns    int // zero: not set
	idleTimeout time.Duration
}

// WithoutMigration leaves the schema alone, and fails with [ErrSchemaTooOld]
// if it is behind.
func WithoutMigration() Option {
	return func(c *config) error {
		c.checkOnly = true
		return nil
	}
}

// WithMaxConns sets the size of the pool that [Open] makes. The default is 10.
// Reports take at most half, and from 4 up one is kept for the change feed.
// cache/pgcache has up to three connections besides.
func WithMaxConns(n int) Option {
	return func(c *config) error {
		if n < 1 {
			return fmt.Errorf("postgres: WithMaxConns needs at least 1, not %d", n)
		}
		c.maxConns = n
		return nil
	}
}

// WithIdleTransactionTimeout sets how long a node may be silent in the middle
// of a transaction before the server rolls it back. That is how long a frozen
// or unplugged node can hold up others. The default is 5 seconds.
func WithIdleTransactionTimeout(d time.Duration) Option {
	return func(c *config) error {
		if d < time.Millisecond || d > 10*time.Minute {
			return fmt.Errorf("postgres: WithIdleTransactionTimeout needs 1ms to 10m, not %v", d)
		}
		c.idleTimeout = d
		return nil
	}
}

func configure(opts []Option) (config, error) {
	cfg := config{idleTimeout: defaultIdleTimeout}
	var err error
	for _, opt := range opts {
		err = errors.Join(err, opt(&cfg))
	}
	return cfg, err
}
