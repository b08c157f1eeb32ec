package rediscache

import (
	"net/url"
	"strings"
	"time"

	"github.com/apikey/apikey/internal/engine"
)

// Policy says how requests are decided while Redis is failing.
type Policy int

const (
	// EnforceLocally has each node go on by itself from the last state it
	// knew, or else from stored usage. Each may admit all that was left, so n
	// nodes admit at most n times that. It is the default.
	EnforceLocally Policy = iota

	// Refuse makes charges fail, which the middleware answers with 503.
	Refuse

	// Admit lets every request pass.
	Admit
)

// String returns the name of the constant.
func (p Policy) String() string { return engine.Policy(p).String() }

// Option changes a setting of [New].
type Option func(*settings)

type settings struct {
	prefix   string
	deadline time.Duration
	lease    time.Duration
	policy   Policy
	reserve  bool
}

var defaults = settings{prefix: "apikey", deadline: 250 * time.Millisecond, lease: 10 * time.Second, reserve: true}

// WithPrefix sets what the names of all keys and channels start with. The
// default is "apikey". Services that share a Redis but not a store need
// different prefixes.
func WithPrefix(prefix string) Option {
	return func(s *settings) { s.prefix = prefix }
}

// WithDeadline sets how long a request waits for a silent Redis before the
// [Policy] decides. The default is 250 ms, and the least is 10 ms.
func WithDeadline(deadline time.Duration) Option {
	return func(s *settings) { s.deadline = max(deadline, 10*time.Millisecond) }
}

// WithPolicy sets how requests are decided while Redis is failing.
func WithPolicy(policy Policy) Option {
	return func(s *settings) { s.policy = policy }
}

// WithLease sets how long the slots and holds of a dead node stay taken. A live
// node renews them after a third of that time, so a request may run for any
// length of time. The default is 10 s, and the least is 100 ms.
func WithLease(lease time.Duration) Option {
	return func(s *settings) { s.lease = max(lease, 100*time.Millisecond) }
}

// WithoutReservations sends every request to Redis, and the end of every
// request that holds anything. Decisions then report the exact state and a crash strands nothing, but
// requests cost more, above all those of busy keys.
func WithoutReservations() Option {
	return func(s *settings) { s.reserve = false }
}

// format is part of the name of every key. It changes when the script can no longer
// read what an earlier one wrote.
const format = ":v2:"

// key escapes the subject, so that braces in it cannot choose a Cluster slot.
func (s *settings) key(subject string) string {
	return s.prefix + format + "{" + url.QueryEscape(subject) + "}"
}

// subjectOf is the inverse of key.
func (s *settings) subjectOf(key string) (subject string, ok bool) {
	escaped, ok := strings.CutPrefix(key, s.prefix+format+"{")
	if !ok {
		return "", false
	}
	subject, err := url.QueryUnescape(strings.TrimSuffix(escaped, "}"))
	return subject, err == nil
}

// noticeChannel keeps its first name, so that nodes of all releases hear each other.
func (s *settings) noticeChannel() string { return s.prefix + ":v1:notices" }

func (s *settings) recallChannel() string { return s.prefix + format + "recalls" }
