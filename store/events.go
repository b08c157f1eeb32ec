package store

import (
	"context"
	"time"
)

// Events keeps the audit log, and alerts until they are delivered.
type Events interface {
	// AddEvents inserts entries and alerts, all or none. It skips those whose
	// ID it has already, including alerts that were delivered.
	AddEvents(ctx context.Context, entries []AuditEntry, alerts []Alert) error

	// Audit returns the matching entries by falling Seq.
	Audit(ctx context.Context, filter AuditFilter) ([]AuditEntry, error)

	// ClaimAlerts returns up to limit undelivered alerts that are due at now,
	// earliest due first. It makes them due at until and raises their Attempts
	// by one, atomically, so that concurrent callers get different alerts.
	ClaimAlerts(ctx context.Context, now, until time.Time, limit int) ([]Alert, error)

	// SettleAlert makes an undelivered alert due at retryAt, or marks it
	// delivered if retryAt is zero. An unknown ID is no error.
	SettleAlert(ctx context.Context, id string, retryAt time.Time) error
}

// AuditEntry is one record of the audit log.
type AuditEntry struct {
	// Seq is positive and grows with each entry inserted. The store assigns it.
	Seq int64

	ID        string
	Time      time.Time
	Kind      string
	KeyID     string    // may be empty
	UserID    string    // may be empty
	KeepUntil time.Time // zero: for ever

	Data, Private []byte
}

// AuditFilter selects audit entries.
type AuditFilter struct {
	KeyID    string
	UserID   string
	Kinds    []string  // any of these
	From, To time.Time // on Time
	Before   int64     // Seq below this
	Limit    int
}

// Alert is a message that awaits delivery. A new one is due at once, whatever
// the time.
type Alert struct {
	ID    string
	KeyID string

	// KeepUntil is how long the ID must be remembered once the alert is
	// delivered. Zero means for ever.
	KeepUntil time.Time

	// Attempts counts the claims, the present one included. The store keeps it.
	Attempts int

	Private []byte
}
