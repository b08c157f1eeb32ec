package apikey

import (
	"context"
	"encoding/json"
	"errors"
	"strings"
	"time"

	"github.com/apikey/apikey/internal/audit"
	"github.com/apikey/apikey/internal/delivery"
	"github.com/apikey/apikey/internal/outbox"
	"github.com/apikey/apikey/internal/seal"
	"github.com/apikey/apikey/store"
)

// AlertConfig describes alerts.
type AlertConfig struct {
	// Handler delivers an alert, within 30 seconds. After an error or a crash
	// it is called again, on any node, with the same Alert.ID. The pause before
	// that doubles from 5 seconds up to an hour; a [*DeliveryError] can ask for
	// a longer one, or for no further attempt. Without a Handler only alerts
	// of compromise and of final statements are raised, and wait in the store.
	Handler func(context.Context, Alert) error

	// GiveUpAfter is how long an alert may go on failing. After that it waits
	// for [Service.ResendAlert]. Default 3 days.
	GiveUpAfter time.Duration

	// QuotaThresholds are the shares of a quota or an allowance, above 0 and at
	// most 1, whose use raises an alert. Default 0.8 and 1.
	QuotaThresholds []float64

	// ExpiryWarning is how long before its expiry a key, or credit, raises an alert.
	// Default 7 days.
	ExpiryWarning time.Duration
}

// AlertKind says what an alert is about.
type AlertKind string

// The kinds of alert.
const (
	AlertCompromised AlertKind = delivery.Compromised // the key has stopped working
	AlertSuspicious  AlertKind = delivery.Suspicious  // it goes on working
	AlertExpiring    AlertKind = delivery.Expiring
	AlertQuota       AlertKind = delivery.Quota
)

// The kinds of alert about accounts. They have no KeyID, and have Billing set.
const (
	AlertStatementClosed AlertKind = delivery.StatementClosed // a statement has become final
	AlertAllowance       AlertKind = delivery.Allowance       // Threshold of the cycle's allowance is used
	AlertCreditLow       AlertKind = delivery.CreditLow
	AlertCreditExpiring  AlertKind = delivery.CreditExpiring // an entry of credit that has something left
	AlertOverage         AlertKind = delivery.Overage
)

// Alert is something that a person should hear of. All nodes together raise one
// for each occurrence, and it is delivered at least once.
type Alert struct {
	ID      string    `json:"id"` // the same at each attempt to deliver it
	Kind    AlertKind `json:"kind"`
	Time    time.Time `json:"time"`
	KeyID   string    `json:"keyId"`
	KeyName string    `json:"keyName,omitempty"`
	UserID  string    `json:"userId"`
	Message string    `json:"message"`

	// Score and Indicators are set for a compromise or a suspicion. A leak scores
	// 1 and has no indicators.
	Score      float64     `json:"score,omitempty"`
	Indicators []Indicator `json:"indicators,omitempty"`

	// Threshold is the share that was reached, for AlertQuota and AlertAllowance.
	// Quota is the limit that reached it, for AlertQuota.
	Quota     LimitState `json:"quota,omitzero"`
	Threshold float64    `json:"threshold,omitempty"`

	ExpiresAt time.Time `json:"expiresAt,omitzero"` // for AlertExpiring and AlertCreditExpiring

	Billing *BillingAlert `json:"billing,omitempty"` // for alerts about an account
}

// BillingAlert is what an alert says about an account.
type BillingAlert struct {
	StatementID string    `json:"statementId"`
	From        time.Time `json:"from"`
	To          time.Time `json:"to"`

	// The rest is one meter's figures when the alert was raised. It is zero for
	// AlertStatementClosed.
	Meter      string `json:"meter,omitempty"`
	Used       int64  `json:"used"`
	Allowance  int64  `json:"allowance"`
	Overage    int64  `json:"overage"`
	CreditLeft int64  `json:"creditLeft"`

	// For AlertCreditExpiring, Reference names the entry, and Expiring is what is left of it.
	Reference string `json:"reference,omitempty"`
	Expiring  int64  `json:"expiring,omitempty"`
}

// DeliveryError is an error with which a Handler says what should follow a
// failed attempt. The Handler may return it wrapped.
type DeliveryError struct {
	Err error

	// RetryAfter is the least time until the next attempt at this alert. More
	// than a day counts as a day.
	RetryAfter time.Duration

	// Final gives the alert up at once, until an operator resends it.
	Final bool
}

func (e *DeliveryError) Error() string {
	if e.Err == nil {
		return "the alert was not delivered"
	}
	return e.Err.Error()
}

// Unwrap returns e.Err.
func (e *DeliveryError) Unwrap() error { return e.Err }

// UndeliveredAlert is an alert that the Handler has not yet accepted.
type UndeliveredAlert struct {
	// Alert has only its ID and KeyID if it cannot be decrypted.
	Alert Alert `json:"alert"`

	// GivenUp says that no attempt follows unless the alert is resent.
	GivenUp bool `json:"givenUp"`

	// Attempts counts the attempts since the alert was raised or last resent.
	Attempts int `json:"attempts"`

	// LastError and LastAttemptAt describe the last attempt that failed, if any.
	LastError     string    `json:"lastError,omitempty"`
	LastAttemptAt time.Time `json:"lastAttemptAt,omitzero"`

	// NextAttemptAt is zero if the alert is due at once, or was given up.
	NextAttemptAt time.Time `json:"nextAttemptAt,omitzero"`
}

// AlertQuery selects undelivered alerts.
type AlertQuery struct {
	GivenUp bool // only the alerts that were given up

	Cursor string
	Limit  int // default 50, at most 1,000
}

// ErrNoAlert reports that no undelivered alert has the given ID.
var ErrNoAlert = delivery.ErrNoAlert

// UndeliveredAlerts returns a page of the alerts that are still being tried or
// were given up.
//
// Like the other methods for undelivered alerts, it needs a Store that
// implements [store.AlertQueue], as both of this module's do. With another the
// error wraps [errors.ErrUnsupported].
func (s *Service) UndeliveredAlerts(ctx context.Context, q AlertQuery) (*Page[UndeliveredAlert], error) {
	var m fieldErrors
	limit := m.pageLimit(q.Limit)
	filter := store.AlertFilter{GivenUp: q.GivenUp, Limit: limit + 1}
	m.readCursor(q.Cursor, &filter.Before)
	if err := m.err(); err != nil {
		return nil, err
	}
	found, err := s.alerts.Undelivered(ctx, filter)
	if err != nil {
		return nil, err
	}
	return paginate(found, limit,
		func(a *store.UndeliveredAlert) (*UndeliveredAlert, error) {
			return undeliveredAlertOf(s.cfg.ring(), a), nil
		},
		func(a *store.UndeliveredAlert) string { return cursor(a.Seq) })
}

// ResendAlert makes an undelivered alert due at once, with the whole of
// GiveUpAfter before it. Any node that has a Handler may then deliver it.
func (s *Service) ResendAlert(ctx context.Context, id string) error {
	return s.alerts.Resend(ctx, id)
}

// ResendGivenUpAlerts resends every alert that was given up. It returns how
// many it resent, also after an error.
func (s *Service) ResendGivenUpAlerts(ctx context.Context) (resent int, err error) {
	return s.alerts.ResendGivenUp(ctx)
}

// DismissAlert drops an undelivered alert for good, as if it had been delivered.
// It is audited.
func (s *Service) DismissAlert(ctx context.Context, id string) error {
	return s.alerts.Dismiss(ctx, id, func(ctx context.Context, stored *store.UndeliveredAlert) error {
		alert := undeliveredAlertOf(s.cfg.ring(), stored).Alert
		// The ID follows from the alert's, so a call that is repeated adds no second entry.
		occurrence := outbox.Occurrence{Kind: audit.AlertDismissed, Subject: id}
		entry := &audit.Entry{ID: occurrence.ID(), Kind: occurrence.Kind, KeyID: alert.KeyID, UserID: alert.UserID, Time: s.Now()}
		entry.Actor = audit.Actor(ctx)
		entry.Reason = strings.TrimSpace(string(alert.Kind) + " " + id)
		encoded, err := s.cfg.auditCodec().Encode(entry)
		if err != nil {
			return err
		}
		return s.cfg.Store.AddEvents(ctx, []store.AuditEntry{encoded}, nil)
	})
}

// undeliveredAlertOf never fails. An alert that cannot be read is one that an
// operator needs to see, and it must not hide the others.
func undeliveredAlertOf(ring seal.Ring, stored *store.UndeliveredAlert) *UndeliveredAlert {
	alert := &UndeliveredAlert{
		Alert:         Alert{ID: stored.ID, KeyID: stored.KeyID},
		GivenUp:       stored.GivenUp,
		Attempts:      stored.Attempts,
		NextAttemptAt: stored.DueAt,
	}
	message, err := delivery.Open(ring, &stored.Alert)
	if err == nil {
		err = json.Unmarshal(message.JSON, &alert.Alert)
	}
	alert.LastAttemptAt = message.History.FailedAt
	alert.LastError = message.History.Error
	if err != nil {
		alert.LastError = err.Error()
	}
	return alert
}

// deliver calls the Handler with an alert that is given as JSON.
func (c AlertConfig) deliver(ctx context.Context, encoded []byte) *delivery.Failure {
	var alert Alert
	err := json.Unmarshal(encoded, &alert)
	if err == nil {
		err = c.Handler(ctx, alert)
	}
	if err == nil {
		return nil
	}
	// The text is taken here, where a panic in an application's Error method is caught.
	failure := &delivery.Failure{Reason: err.Error()}
	if asked, ok := errors.AsType[*DeliveryError](err); ok {
		failure.RetryAfter = asked.RetryAfter
		failure.Final = asked.Final
	}
	return failure
}
