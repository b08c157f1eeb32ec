package pgcache

import (
	"time"

	"github.com/apikey/apikey/internal/engine"
)

// Policy says how requests are decided while PostgreSQL is failing.
type Policy int

const (
	// EnforceLocally has each node go on by itself from the last state it knew. Each
	// may admit all that was left, so n nodes admit at most n times that. It is the default.
	EnforceLocally = Policy(engine.EnforceLocally)

	// Refuse makes charges fail, which the middleware answers with 503.
	Refuse = Policy(engine.Refuse)

	// Admit lets every request pass.
	Admit = Policy(engine.Admit)
)

// String returns the name of the constant.
func (p Policy) String() string { return engine.Policy(p).String() }

// Option changes a setting of [New].
type Option func(*settings)

type settings struct {
	deadline time.Duration
	lease    time.Duration
	policy   Policy
	reserve  bool
}

var defaults = settings{deadline: time.Second, lease: 10 * time.Second, reserve: true}

// WithDeadline sets how long a request waits for a silent PostgreSQL before the [Policy]
// decides. It must leave time to make a connection. The default is 1 s, and the least
// is 50 ms.
func WithDeadline(deadline time.Duration) Option {
	return func(s *settings) { s.deadline = max(deadline, 50*time.Millisecond) }
}

// WithPolicy sets how requests are decided while PostgreSQL is failing.
func WithPolicy(policy Policy) Option {
	return func(s *settings) { s.policy = policy }
}

// WithLease sets how long the slots and holds of a dead node stay taken. A live
// node renews them after a third of that time, so a request may run for any
// length of time. The default is 10 s, and the least is 1 s.
func WithLease(lease time.Duration) Option {
	return func(s *settings) { s.lease = max(lease, time.Second) }
}

// WithoutReservations sends every request to PostgreSQL, and the end of every request
// that holds anything. Decisions then report the exact state and a crash strands
// nothing, but requests cost more, above all those of busy keys.
func WithoutReservations() Option {
	return func(s *settings) { s.reserve = false }
}

// patience is how long a statement may take that no request waits for.
func (s *settings) patience() time.Duration { return max(5*time.Second, s.deadline) }
