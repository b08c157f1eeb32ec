package store

import (
	"context"
	"time"
)

// AlertQueue is an optional interface, which lets a Service give up on an alert
// and show operators the alerts that are undelivered. With a store that lacks
// it, a Service tries each alert for ever. Check it with storetest.RunAlertQueue.
//
// An alert that was given up is still undelivered: Prune keeps it, and
// SettleAlert acts on it. But it is never due, so ClaimAlerts passes over it.
type AlertQueue interface {
	// UndeliveredAlerts returns the matching alerts by falling Seq.
	UndeliveredAlerts(ctx context.Context, filter AlertFilter) ([]UndeliveredAlert, error)

	// FailAlert makes an undelivered alert due at retryAt, or gives it up if
	// retryAt is zero. It also replaces the alert's Private field, unless
	// private is empty. An alert that is unknown or delivered is no error, and
	// stays as it is.
	FailAlert(ctx context.Context, id string, retryAt time.Time, private []byte) error

	// ResetAlert makes an undelivered alert like a new one: due at once, and
	// with no Attempts. It reports whether there was such an alert.
	ResetAlert(ctx context.Context, id string) (found bool, err error)
}

// UndeliveredAlert is an alert and its place in the queue.
type UndeliveredAlert struct {
	Alert

	// Seq is positive and grows with each alert inserted. The store assigns it.
	Seq int64

	// DueAt is zero if the alert is due at once, or was given up.
	DueAt   time.Time
	GivenUp bool
}

// AlertFilter selects undelivered alerts.
type AlertFilter struct {
	ID       string
	GivenUp  bool      // only those that were given up
	DueAfter time.Time // only those whose DueAt is later than this
	Before   int64     // Seq below this
	Limit    int
}
