package engine

import (
	"log/slog"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// probePause is the time from a failed call to the next probe.
	probePause = 100 * time.Millisecond

	// recoveredAfter is how long the server must work before the log says so. A server
	// that fails some calls and answers others is then one outage and not many.
	recoveredAfter = time.Second

	// A loss of counters is logged unless it comes within sameLoss of another,
	// or of an outage.
	sameLoss = 10 * time.Minute
)

// breaker keeps requests away from a failing server, and logs each outage once
// when it starts and once when it ends.
//
// One failed call opens it, and a probe closes it. A probe repeats the exchanges
// that failed: a PING would succeed on a server that is full or read-only, or on
// the wrong shard.
type breaker struct {
	logger   func() *slog.Logger
	settings *Settings
	probeDue signal

	cause atomic.Pointer[error] // nil while closed
	stuck atomic.Int64          // abandoned calls that have not returned

	mu       sync.Mutex
	timer    *time.Timer // raises probeDue
	suspects []*subject  // for the next probe; nil while one is under way
	openedAt time.Time   // zero unless the log tells of an outage that has not ended
	closedAt time.Time
	lossAt   time.Time // when the server last lacked counters that it had
}

func newBreaker(settings *Settings, logger func() *slog.Logger) *breaker {
	b := &breaker{logger: logger, settings: settings, probeDue: newSignal()}
	b.timer = time.AfterFunc(probePause, b.probeDue.raise)
	b.timer.Stop()
	return b
}

// err returns why the breaker is open, or nil.
func (b *breaker) err() error {
	if cause := b.cause.Load(); cause != nil {
		return *cause
	}
	return nil
}

// open notes that the exchanges of suspects failed, and schedules a probe.
func (b *breaker) open(cause error, suspects []*subject) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.cause.Store(&cause)
	b.suspects = suspects

	// Each stuck call holds a connection from the caller's pool, so probes
	// slow down as those add up.
	b.timer.Reset(probePause * time.Duration(max(1, b.stuck.Load())))

	if b.openedAt.IsZero() {
		b.openedAt = time.Now()
		b.logger().Error("apikey: "+b.settings.Server+" is failing; the outage policy decides on requests",
			"policy", b.settings.Policy.String(), "error", cause)
	}
}

// takeSuspects returns the subjects to probe with, or nil if no probe is needed.
func (b *breaker) takeSuspects() []*subject {
	b.mu.Lock()
	defer b.mu.Unlock()
	suspects := b.suspects
	b.suspects = nil
	return suspects
}

// close notes that a probe succeeded.
func (b *breaker) close() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.cause.Store(nil)
	b.suspects = nil
	b.closedAt = time.Now()
}

// logRecovery ends the outage in the log, if the breaker has been closed for
// the given time.
func (b *breaker) logRecovery(after time.Duration) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.openedAt.IsZero() || b.err() != nil || time.Since(b.closedAt) < after {
		return
	}
	b.logger().Info("apikey: "+b.settings.Server+" works again", "outage", b.closedAt.Sub(b.openedAt).Round(time.Millisecond))
	b.openedAt = time.Time{}
}

// logLoss tells of counters that the server has lost while it was answering. That is
// the only sign of eviction on a server that hides its settings.
func (b *breaker) logLoss() {
	b.mu.Lock()
	defer b.mu.Unlock()
	explained := !b.openedAt.IsZero() || time.Since(b.closedAt) < sameLoss
	if !explained && time.Since(b.lossAt) >= sameLoss {
		b.logger().Warn("apikey: " + b.settings.Server + " has lost counters, by eviction, a flush or a restart; they are rebuilt from stored usage")
	}
	b.lossAt = time.Now()
}
