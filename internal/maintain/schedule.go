package maintain

import (
	"context"
	"log/slog"
	"sync/atomic"
	"time"
)

// firstRunAfter leaves a node's first moments to the request that started it.
const firstRunAfter = 500 * time.Millisecond

// Schedule runs a node's maintenance, at least once however briefly the node lives.
type Schedule struct {
	Maintain func(context.Context) error
	Interval time.Duration
	Logger   *slog.Logger

	ran atomic.Bool // a run has got to its end
}

// Run maintains soon, and then at each interval, until ctx ends.
func (s *Schedule) Run(ctx context.Context) {
	wait := min(s.Interval, firstRunAfter)
	for rest(ctx, wait) == nil {
		s.run(ctx)
		wait = s.Interval
	}
}

// Finish maintains for at most timeout, if no run has got to its end. A node that
// is closing calls it after Run has returned.
func (s *Schedule) Finish(ctx context.Context, timeout time.Duration) {
	if s.ran.Swap(true) {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	s.run(ctx)
}

func (s *Schedule) run(ctx context.Context) {
	err := s.Maintain(ctx)
	if ctx.Err() != nil {
		return
	}
	s.ran.Store(true)
	if err != nil {
		s.Logger.Warn("apikey: maintenance failed, and will run again", "error", err)
	}
}
