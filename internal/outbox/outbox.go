// Package outbox makes the audit entries and alerts that traffic gives rise to, and
// holds them until the next flush, so that no request waits for them to be written.
package outbox

import (
	"cmp"
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/maypok86/otter/v2"
	"golang.org/x/sync/semaphore"

	"github.com/apikey/apikey/internal/audit"
	"github.com/apikey/apikey/internal/delivery"
	"github.com/apikey/apikey/internal/fault"
	"github.com/apikey/apikey/internal/throttle"
	"github.com/apikey/apikey/store"
)

const (
	maxPending    = 10_000
	maxRemembered = 50_000
)

// Config describes an Outbox.
type Config struct {
	Store   store.Events
	Audit   audit.Codec // whose Ring seals alerts too
	Faults  *fault.Counter
	Now     func() time.Time
	Timeout time.Duration // of one write
	Logger  *slog.Logger

	// Throttle counts the invalid keys that were presented. OmitAddresses keeps
	// their sources out of the audit log.
	Throttle      *throttle.Throttle
	OmitAddresses bool

	// RefusalKind gives the kind of audit entry for a reason to refuse, or "" for none.
	RefusalKind func(reason string) string

	// UsageAlerts says that somebody wants alerts about quotas, allowances and
	// credit. Thresholds are the rising shares of a quota that raise one.
	UsageAlerts   bool
	Thresholds    []float64
	ExpiryWarning time.Duration
	FinalAfter    time.Duration // of statements

	// Sender is woken when alerts have been stored.
	Sender *delivery.Sender
}

// Occurrence identifies something that is reported once, however often it is
// seen. Every node derives the same ID from it, and the store keeps the first.
type Occurrence struct {
	Kind, Subject, Name string
	Period, Level       int64
}

// event is what an occurrence adds to the store. Either field may be nil.
type event struct {
	audit *store.AuditEntry
	alert *store.Alert
}

// Outbox is safe for concurrent use, and its memory is bounded.
type Outbox struct {
	cfg     Config
	seen    *otter.Cache[Occurrence, struct{}]
	refused *otter.Cache[cause, *audit.Request] // until their entries are raised
	closing atomic.Bool

	turn          *semaphore.Weighted // held by the flush that is running; guards invalidLogged
	invalidLogged time.Time

	mu      sync.Mutex // guards pending
	pending []event
}

// New returns an empty Outbox.
func New(cfg Config) *Outbox {
	seen := otter.Must(&otter.Options[Occurrence, struct{}]{
		MaximumSize: maxRemembered,
		Executor:    func(fn func()) { fn() },
	})
	refused := otter.Must(&otter.Options[cause, *audit.Request]{
		MaximumSize: maxPending,
		Executor:    func(fn func()) { fn() },
	})
	return &Outbox{cfg: cfg, seen: seen, refused: refused, turn: semaphore.NewWeighted(1)}
}

// Seen reports whether o was raised before. It takes no lock.
func (b *Outbox) Seen(o Occurrence) bool {
	_, seen := b.seen.GetEntryQuietly(o)
	return seen
}

// Raise queues the audit entry, the alert or both of an occurrence, and gives them
// their ID and time. The alert's cause can be noticed again until lastsUntil.
//
// If the queue is full, o stays unseen, so that it is raised again the next time it
// is noticed.
func (b *Outbox) Raise(o Occurrence, entry *audit.Entry, alert *delivery.Alert, lastsUntil time.Time) {
	var e event
	var err error
	if entry != nil {
		entry.ID = o.ID()
		entry.Time = b.cfg.Now()
		entry.Actor = cmp.Or(entry.Actor, audit.SystemActor)
		e.audit = new(store.AuditEntry)
		*e.audit, err = b.cfg.Audit.Encode(entry)
	}
	if alert != nil && err == nil {
		alert.ID = o.ID()
		alert.Time = b.cfg.Now()
		e.alert, err = delivery.Seal(b.cfg.Audit.Ring, alert, lastsUntil)
	}
	if err != nil {
		b.cfg.Logger.Error("apikey: an event was lost", "kind", o.Kind, "error", err)
		return
	}

	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.pending) < maxPending && !b.Seen(o) {
		b.seen.Set(o, struct{}{})
		b.pending = append(b.pending, e)
	}
}

// Closing makes every later flush hold nothing back.
func (b *Outbox) Closing() { b.closing.Store(true) }

// Flush writes the queue, and keeps it if that fails.
func (b *Outbox) Flush(ctx context.Context) error {
	if err := b.turn.Acquire(ctx, 1); err != nil {
		return err
	}
	defer b.turn.Release(1)
	b.auditInvalidAttempts()

	b.mu.Lock()
	events := b.pending
	b.mu.Unlock()
	if len(events) == 0 {
		return nil
	}
	if err := b.write(ctx, events); err != nil {
		return err
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.pending = append([]event(nil), b.pending[len(events):]...)
	return nil
}

func (b *Outbox) write(ctx context.Context, events []event) error {
	var entries []store.AuditEntry
	var alerts []store.Alert
	for _, e := range events {
		if e.audit != nil {
			entries = append(entries, *e.audit)
		}
		if e.alert != nil {
			alerts = append(alerts, *e.alert)
		}
	}
	ctx, cancel := context.WithTimeout(ctx, b.cfg.Timeout)
	defer cancel()
	if err := b.cfg.Store.AddEvents(ctx, entries, alerts); err != nil {
		return b.cfg.Faults.In("write events", err)
	}
	if len(alerts) > 0 {
		b.cfg.Sender.Wake()
	}
	return nil
}
