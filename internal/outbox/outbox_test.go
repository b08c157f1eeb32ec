package outbox

import (
	"context"
	"testing"
	"time"

	"github.com/apikey/apikey/internal/delivery"
	"github.com/apikey/apikey/internal/throttle"
	"github.com/apikey/apikey/store"
)

type sink struct {
	store.Events
	during func()
	alerts int
}

func (s *sink) AddEvents(_ context.Context, _ []store.AuditEntry, alerts []store.Alert) error {
	if s.alerts += len(alerts); s.during != nil {
		s.during()
	}
	return nil
}

func newOutbox(events *sink) *Outbox {
	return New(Config{
		Store:    events,
		Now:      time.Now,
		Timeout:  time.Minute,
		Throttle: throttle.New(1),
		Sender:   delivery.New(delivery.Config{}),
	})
}

func raise(b *Outbox, level int64) {
	b.Raise(Occurrence{Level: level}, nil, new(delivery.Alert), time.Time{})
}

func flush(t *testing.T, b *Outbox, events *sink, want int) {
	t.Helper()
	events.alerts = 0
	if err := b.Flush(t.Context()); events.alerts != want || err != nil {
		t.Errorf("Flush wrote %d alerts and returned %v; want %d alerts", events.alerts, err, want)
	}
}

func TestWhatAFullQueueRefusesCanBeRaisedAgain(t *testing.T) {
	events := new(sink)
	b := newOutbox(events)
	for level := range int64(maxPending + 1) {
		raise(b, level)
	}
	flush(t, b, events, maxPending)
	raise(b, maxPending-1)
	raise(b, maxPending)
	flush(t, b, events, 1)
}

func TestEventRaisedDuringAFlushWaitsForTheNext(t *testing.T) {
	events := new(sink)
	b := newOutbox(events)
	events.during = func() { raise(b, 2) }
	raise(b, 1)
	for _, want := range []int{1, 1, 0} {
		flush(t, b, events, want)
	}
}

// Nodes of different versions must agree on IDs, or an upgrade repeats alerts.
func TestIDIsStable(t *testing.T) {
	const want = "evt_d8aa63229c115b0aac7d8e4e49765131"
	if got := (Occurrence{"quota.threshold", "key_1", "day", 1, 2}).ID(); got != want {
		t.Errorf("ID = %s, want %s", got, want)
	}
}
