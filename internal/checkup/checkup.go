// Package checkup examines a server's set-up, and the work that waits in a store,
// so that nothing takes a guarantee away unnoticed.
package checkup

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/apikey/apikey/doctor"
)

const (
	timeout = 30 * time.Second

	// failingToLog lets a short outage pass, which is logged elsewhere.
	failingToLog = 3 * time.Minute
)

// Watcher follows one examiner. It is safe for concurrent use.
type Watcher struct {
	examiner doctor.Examiner // nil if the back end is none
	subject  string          // what the log calls it
	interval time.Duration
	logger   *slog.Logger
	latest   atomic.Pointer[[]doctor.Finding]

	mu       sync.Mutex // held during an examination, so that no older one overtakes it
	examined bool
	failures int // in a row
}

// New returns a Watcher for a back end. If that is no [doctor.Examiner], the
// Watcher never finds anything.
func New[BackEnd any](backEnd BackEnd, logger *slog.Logger) *Watcher {
	w := &Watcher{subject: "the server's set-up", interval: time.Minute, logger: logger}
	w.examiner, _ = any(backEnd).(doctor.Examiner)
	w.latest.Store(new([]doctor.Finding))
	return w
}

// Findings returns those of the last examination that succeeded. It never waits.
func (w *Watcher) Findings() []doctor.Finding { return *w.latest.Load() }

// Run examines at each interval until ctx ends, and at once unless Check has done so.
func (w *Watcher) Run(ctx context.Context) {
	if w.examiner == nil {
		return
	}
	w.mu.Lock()
	examined := w.examined
	w.mu.Unlock()
	if !examined {
		w.Check(ctx)
	}
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(w.interval):
			w.Check(ctx)
		}
	}
}

// Check makes one examination. If that fails, the earlier findings stand.
func (w *Watcher) Check(ctx context.Context) {
	w.mu.Lock()
	defer w.mu.Unlock()
	bounded, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	findings, err := w.examiner.Examine(bounded)
	switch {
	case ctx.Err() != nil:
	case err != nil:
		w.failures++
		if w.failures == int(failingToLog/w.interval) {
			w.logger.Warn("apikey: "+w.subject+" cannot be examined", "error", err)
		}
	default:
		w.examined = true
		w.failures = 0
		w.note(ctx, findings)
	}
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
		level, message := slog.LevelWarn, "apikey: "+w.subject+" could be better"
		if f.AtRisk {
			level, message = slog.LevelError, "apikey: "+w.subject+" puts a guarantee at risk"
		}
		w.logger.Log(ctx, level, message, "code", f.Code, "problem", f.Problem, "remedy", f.Remedy)
	}
	for _, f := range earlier {
		if !slices.ContainsFunc(findings, func(other doctor.Finding) bool { return other.Code == f.Code }) {
			w.logger.Info("apikey: "+w.subject+" has been put right", "code", f.Code)
		}
	}
	w.latest.Store(&findings)
}
