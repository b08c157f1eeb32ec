package outbox

import (
	"context"
	"testing"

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

func raise(b *Outbox, level int64) {
	b.Raise(Occurrence{Level: level}, Event{Alert: new(store.Alert)})
}

func flush(t *testing.T, b *Outbox, want int) {
	t.Helper()
	if got, err := b.Flush(t.Context()); got != want || err != nil {
		t.Errorf("Flush = %d, %v; want %d alerts", got, err, want)
	}
}

func TestWhatAFullQueueRefusesCanBeRaisedAgain(t *testing.T) {
	b := New(new(sink))
	for level := range int64(maxPending + 1) {
		raise(b, level)
	}
	flush(t, b, maxPending)
	raise(b, maxPending-1)
	raise(b, maxPending)
	flush(t, b, 1)
}

func TestEventRaisedDuringAFlushWaitsForTheNext(t *testing.T) {
	events := new(sink)
	b := New(events)
	events.during = func() { raise(b, 2) }
	raise(b, 1)
	for _, want := range []int{1, 1, 0} {
		flush(t, b, want)
	}
	if events.alerts != 2 {
		t.Errorf("the store got %d alerts, want 2", events.alerts)
	}
}

// Nodes of different versions must agree on IDs, or an upgrade repeats alerts.
func TestIDIsStable(t *testing.T) {
	const want = "evt_d8aa63229c115b0aac7d8e4e49765131"
	if got := (Occurrence{"quota.threshold", "key_1", "day", 1, 2}).ID(); got != want {
		t.Errorf("ID = %s, want %s", got, want)
	}
}
