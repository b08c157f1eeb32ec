// Package outbox holds the audit entries and alerts that traffic gives rise to
// until the next flush, so that no request waits for them to be written.
package outbox

import (
	"context"
	"sync"

	"github.com/maypok86/otter/v2"

	"github.com/apikey/apikey/store"
)

const (
	maxPending    = 10_000
	maxRemembered = 50_000
)

// Occurrence identifies something that is reported once, however often it is
// seen. Every node derives the same ID from it, and the store keeps the first.
type Occurrence struct {
	Kind, Subject, Name string
	Period, Level       int64
}

// Event is what an occurrence adds to the store. Either field may be nil.
type Event struct {
	Audit *store.AuditEntry
	Alert *store.Alert
}

// Outbox is safe for concurrent use, and its memory is bounded.
type Outbox struct {
	events store.Events
	seen   *otter.Cache[Occurrence, struct{}]

	mu      sync.Mutex
	pending []Event
}

// New returns an Outbox that writes to events.
func New(events store.Events) *Outbox {
	return &Outbox{events: events, seen: otter.Must(&otter.Options[Occurrence, struct{}]{
		MaximumSize: maxRemembered,
		Executor:    func(fn func()) { fn() },
	})}
}

// Seen reports whether o was raised before. It takes no lock.
func (b *Outbox) Seen(o Occurrence) bool {
	_, seen := b.seen.GetEntryQuietly(o)
	return seen
}

// Raise queues the event for o. If the queue is full, o stays unseen, so that
// it is raised again the next time it is noticed.
func (b *Outbox) Raise(o Occurrence, event Event) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.pending) < maxPending && !b.Seen(o) {
		b.seen.Set(o, struct{}{})
		b.pending = append(b.pending, event)
	}
}

// Flush writes the queue, and keeps it if that fails. It returns how many
// alerts it wrote. Calls must not overlap.
func (b *Outbox) Flush(ctx context.Context) (int, error) {
	b.mu.Lock()
	events := b.pending
	b.mu.Unlock()
	if len(events) == 0 {
		return 0, nil
	}
	var entries []store.AuditEntry
	var alerts []store.Alert
	for _, e := range events {
		if e.Audit != nil {
			entries = append(entries, *e.Audit)
		}
		if e.Alert != nil {
			alerts = append(alerts, *e.Alert)
		}
	}
	if err := b.events.AddEvents(ctx, entries, alerts); err != nil {
		return 0, err
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.pending = append([]Event(nil), b.pending[len(events):]...)
	return len(alerts), nil
}
