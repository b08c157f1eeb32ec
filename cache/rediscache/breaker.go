package rediscache

import (
	"sync"
	"sync/atomic"
	"time"
)

// probePause is the time from a failed call to the next probe.
const probePause = 100 * time.Millisecond

// breaker keeps requests away from a failing Redis. One failed call opens it,
// and a probe closes it. A probe repeats the exchanges that failed: a PING
// would succeed on a Redis that is full or read-only, or on the wrong shard.
type breaker struct {
	cause  atomic.Pointer[error] // nil while closed
	stuck  atomic.Int64          // abandoned calls that have not returned
	probes chan []*account       // to the lanes

	mu       sync.Mutex
	suspects []*account    // for the next probe; nil while one is under way
	probeAt  time.Duration // uptime
}

// err returns why the breaker is open, or nil.
func (b *breaker) err() error {
	if cause := b.cause.Load(); cause != nil {
		return *cause
	}
	return nil
}

func (b *breaker) trip(cause error, suspects []*account, uptime time.Duration) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.cause.Store(&cause)
	// Each stuck call holds a connection from the caller's pool.
	b.suspects, b.probeAt = suspects, uptime+probePause*time.Duration(max(1, b.stuck.Load()))
}

func (b *breaker) reset() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.cause.Store(nil)
	b.suspects = nil
}

// hurry makes the next probe due now.
func (b *breaker) hurry() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.probeAt = 0
}

func (b *breaker) probeIfDue(uptime time.Duration) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.suspects == nil || uptime < b.probeAt {
		return
	}
	select {
	case b.probes <- b.suspects:
		b.suspects = nil
	default:
	}
}
