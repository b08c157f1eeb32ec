// Package checkup examines a server's set-up in the background, so that a
// setting that takes a guarantee away does not go unnoticed.
package checkup

import (
	"context"
	"log/slog"
	"slices"
	"sync/atomic"
	"time"

	"github.com/apikey/apikey/doctor"
)

const (
	interval = time.Minute
	timeout  = 30 * time.Second

	// failuresToLog lets a short outage pass, which is logged elsewhere.
	failuresToLog = 3
)

// Watcher follows one store or cache. Findings is safe for concurrent use.
type Watcher struct {
	examiner doctor.Examiner // nil if the back end is none
	logger   *slog.Logger
	latest   atomic.Pointer[[]doctor.Finding]
}

// New returns a Watcher for a back end. If that is no [doctor.Examiner], the
// Watcher never finds anything.
func New[BackEnd any](backEnd BackEnd, logger *slog.Logger) *Watcher {
	w := &Watcher{logger: logger}
	w.examiner, _ = any(backEnd).(doctor.Examiner)
	w.latest.Store(new([]doctor.Finding))
	return w
}

// Findings returns those of the last examination that succeeded. It never waits.
func (w *Watcher) Findings() []doctor.Finding { return *w.latest.Load() }

// Run examines the server now and then once a minute, until ctx ends.
func (w *Watcher) Run(ctx context.Context) {
	if w.examiner == nil {
		return
	}
	failures := 0
	for {
		findings, err := w.examine(ctx)
		switch {
		case ctx.Err() != nil:
			return
		case err != nil:
			failures++
			if failures == failuresToLog {
				w.logger.Warn("apikey: the server's set-up cannot be examined", "error", err)
			}
		default:
			failures = 0
			w.note(ctx, findings)
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(interval):
		}
	}
}

func (w *Watcher) examine(ctx context.Context) ([]doctor.Finding, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	return w.examiner.Examine(ctx)
}

// note logs each finding once when it appears, and once when it has gone.
func (w *Watcher) note(ctx context.Context, findings []doctor.Finding) {
	earlier := w.Findings()
	for _, f := range findings {
		// A problem's text may hold figures that change, so it is not compared.
		same := func(other doctor.Finding) bool { return other.Code == f.Code && other.AtRisk == f.AtRisk }
		if slices.ContainsFunc(earlier, same) {
			continue
		}
		level, message := slog.LevelWarn, "apikey: the server's set-up could be better"
		if f.AtRisk {
			level, message = slog.LevelError, "apikey: the server's set-up puts a guarantee at risk"
		}
		w.logger.Log(ctx, level, message, "code", f.Code, "problem", f.Problem, "remedy", f.Remedy)
	}
	for _, f := range earlier {
		if !slices.ContainsFunc(findings, func(other doctor.Finding) bool { return other.Code == f.Code }) {
			w.logger.Info("apikey: the server's set-up has been put right", "code", f.Code)
		}
	}
	w.latest.Store(&findings)
}
