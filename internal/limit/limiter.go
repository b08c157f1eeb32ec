package limit

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/internal/engine"
	"github.com/apikey/apikey/internal/fault"
	"github.com/apikey/apikey/internal/window"
)

// Limiter is a service's way to its cache. It is safe for concurrent use.
type Limiter struct {
	cache  cache.Limiter
	engine *engine.Engine // nil for a user's own cache; see released.go
	latest atomic.Pointer[minute]

	moneyMeters sync.Map // a Meter for each currency
}

// NewLimiter returns a Limiter.
func NewLimiter(c cache.Limiter) *Limiter { return &Limiter{cache: c, engine: engine.Of(c)} }

// minute is what the calendar says for the length of one minute. It is worked out once,
// since that takes longer than a decision does.
type minute struct {
	at       window.Moment
	from, to int64 // Unix microseconds
	spans    [window.N]int64
	ends     [window.N]string // as headers give them
}

// minuteAt returns the minute that holds a time in Unix microseconds.
func (l *Limiter) minuteAt(now int64) *minute {
	if m := l.latest.Load(); m != nil && m.from <= now && now < m.to {
		return m
	}
	m := &minute{at: window.MomentAt(time.UnixMicro(now), 0)}
	start, end := window.Minute.Bounds(m.at.Time())
	m.from = start.UnixMicro()
	m.to = end.UnixMicro()
	for w := range window.Window(window.N) {
		_, end := w.Bounds(start)
		m.spans[w] = m.at.Span(w)
		m.ends[w] = string(appendReset(nil, end))
	}
	l.latest.Store(m)
	return m
}

// span returns the number of the span of w that is open in the minute and in a cycle.
func (m *minute) span(w window.Window, cycle int64) int64 {
	if w == window.Cycle {
		return cycle
	}
	return m.spans[w]
}

// Forget erases subjects from the cache, if it can. Their names hold a user's ID.
func (l *Limiter) Forget(ctx context.Context, subjects ...string) error {
	forgetter, ok := l.cache.(cache.Forgetter)
	if !ok || len(subjects) == 0 {
		return nil
	}
	return fault.In("erase counters from the cache", forgetter.Forget(ctx, subjects...))
}

// Refill fills a bucket. In a cache that cannot, it fills in its own time.
func (l *Limiter) Refill(ctx context.Context, subject, scope string) error {
	if refiller, ok := l.cache.(cache.Refiller); ok {
		return fault.In("fill a bucket", refiller.Refill(ctx, subject, scope))
	}
	return nil
}
