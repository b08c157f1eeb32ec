package engine

import (
	"context"
	"time"

	"github.com/apikey/apikey/internal/counter"
)

// Settings describes an Engine that has a server.
type Settings struct {
	// Package begins the engine's errors, and Server names the server in them.
	Package, Server string

	// Connect returns one node's way to the server, and waits for nothing.
	Connect func(node string) Server

	// Deadline is how long a request waits for a silent server, and Lease how long the
	// server honours what a silent node holds.
	Deadline, Lease time.Duration

	Policy   Policy
	Reserves bool
}

// Policy says how requests are decided while the server is failing. Package rediscache
// describes the values.
type Policy int

// The policies.
const (
	EnforceLocally Policy = iota
	Refuse
	Admit
)

// String returns the name of the constant.
func (p Policy) String() string {
	switch p {
	case Refuse:
		return "Refuse"
	case Admit:
		return "Admit"
	default:
		return "EnforceLocally"
	}
}

// Exchanger makes exchanges. It is safe for concurrent use.
type Exchanger interface {
	// Exchange does for each exchange what [counter.Shared.Apply] does, atomically among
	// all nodes, and overwrites the reply of the same index. It may apply one twice.
	Exchange(ctx context.Context, exchanges []*counter.Exchange, replies []counter.Reply)
}

// Server is one node's way to where a fleet's counters are kept. It is safe for
// concurrent use. Its calls may outlast their contexts.
type Server interface {
	Exchanger

	// Punctual returns an Exchanger that gives up when its context ends, or nil.
	Punctual() Exchanger

	// Listen passes on what other nodes publish, until ctx ends.
	Listen(ctx context.Context, l Listener)

	// HearsRecalls reports whether Listen works.
	HearsRecalls() bool

	// Notify and Recall publish to all nodes. A message may be lost.
	Notify(ctx context.Context) error
	Recall(ctx context.Context, subject string) error

	// WasErased reports whether an epoch of a subject was ended on purpose.
	WasErased(ctx context.Context, subject string, epoch int64) bool
}

// Listener is told what other nodes publish. Its methods do not block.
type Listener interface {
	// Noticed says that keys may have changed.
	Noticed()

	// Recalled says that a node waits for a subject's reservations, or has erased it.
	Recalled(subject string, erased bool)

	// Reconnected says that the server may have restarted.
	Reconnected()
}

// SubjectError is the error of a reply that says nothing against the server: it cannot
// keep this one subject, and has changed nothing.
type SubjectError struct{ error }

// FailSubject returns a reply with a [SubjectError].
func FailSubject(err error) counter.Reply { return counter.Reply{Err: SubjectError{err}} }

// Within returns what f returns, unless ctx ends or the time runs out first. A client
// may ignore a context while it waits for a socket, so f is then left to end by itself.
func Within[T any](ctx context.Context, limit time.Duration, f func(context.Context) (T, error)) (T, error) {
	type result struct {
		value T
		err   error
	}
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	done := make(chan result, 1)
	go func() {
		value, err := f(ctx)
		done <- result{value, err}
	}()
	select {
	case r := <-done:
		return r.value, r.err
	case <-ctx.Done():
		var zero T
		return zero, ctx.Err()
	}
}
