package keytable

import (
	"context"
	"runtime"
	"time"
)

// A timeout by the clock cannot tell a silent store from a process that was
// frozen, or too busy to read the answer. To take either for an outage would
// serve revoked keys. So the table's timeouts count only the time in which the
// process was keeping up.
const (
	beat        = 20 * time.Millisecond
	maxBeatTime = 2 * beat // what a late beat counts for
)

// withPatience is context.WithTimeout by that measure. The call gets at least
// one turn on a processor for each maxBeatTime of the timeout.
func withPatience(parent context.Context, timeout time.Duration) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancelCause(parent)
	began := time.Now()
	// Most calls end within the first beat, and cost no goroutine.
	first := time.AfterFunc(min(beat, timeout), func() {
		if outlasts(ctx, began, timeout) {
			cancel(context.DeadlineExceeded)
		}
	})
	return patientContext{ctx}, func() {
		first.Stop()
		cancel(nil)
	}
}

// outlasts counts beats, and reports whether the time ran out before ctx ended.
func outlasts(ctx context.Context, lastBeat time.Time, left time.Duration) bool {
	for {
		// A goroutine woken by a timer jumps the queue in which the others wait.
		runtime.Gosched()
		now := time.Now()
		left -= min(now.Sub(lastBeat), maxBeatTime)
		lastBeat = now
		if left <= 0 {
			return true
		}
		select {
		case <-ctx.Done():
			return false
		case <-time.After(min(beat, left)):
		}
	}
}

// patientContext reports its timeout as any other context would.
type patientContext struct{ context.Context }

func (c patientContext) Err() error {
	if c.Context.Err() == nil {
		return nil
	}
	return context.Cause(c.Context)
}
