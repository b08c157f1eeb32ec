package apikey

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/internal/delivery"
	"github.com/apikey/apikey/internal/limit"
	"github.com/apikey/apikey/internal/outbox"
	"github.com/apikey/apikey/internal/text"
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

	// ExpiryWarning is how long before its expiry a key raises an alert.
	// Default 7 days.
	ExpiryWarning time.Duration
}

// AlertKind says what an alert is about.
type AlertKind string

// The kinds of alert.
const (
	AlertCompromised AlertKind = "key.compromised" // the key has stopped working
	AlertSuspicious  AlertKind = "key.suspicious"  // it goes on working
	AlertExpiring    AlertKind = "key.expiring"
	AlertQuota       AlertKind = "quota.threshold"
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

	// Quota is the limit that reached Threshold, for AlertQuota.
	Quota     LimitState `json:"quota,omitzero"`
	Threshold float64    `json:"threshold,omitempty"`

	ExpiresAt time.Time `json:"expiresAt,omitzero"` // for AlertExpiring

	Billing *BillingAlert `json:"billing,omitempty"` // for alerts about an account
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
var ErrNoAlert = errors.New("apikey: no such undelivered alert")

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
	found, err := s.readAlerts(ctx, filter)
	if err != nil {
		return nil, err
	}
	return paginate(found, limit, s.openUndelivered, func(a *store.UndeliveredAlert) string { return cursor(a.Seq) })
}

// ResendAlert makes an undelivered alert due at once, with the whole of
// GiveUpAfter before it. Any node that has a Handler may then deliver it.
func (s *Service) ResendAlert(ctx context.Context, id string) error {
	queue, err := s.alertQueue()
	if err != nil {
		return err
	}
	if !text.Storable(id) {
		return ErrNoAlert
	}
	ctx, cancel := context.WithTimeout(ctx, s.callTimeout())
	defer cancel()
	found, err := queue.ResetAlert(ctx, id)
	if err != nil {
		return failed("resend an alert", s.countFault(err))
	}
	if !found {
		return ErrNoAlert
	}
	s.wakeDelivery()
	return nil
}

// ResendGivenUpAlerts resends every alert that was given up. It returns how
// many it resent, also after an error.
func (s *Service) ResendGivenUpAlerts(ctx context.Context) (resent int, err error) {
	filter := store.AlertFilter{GivenUp: true, Limit: maxPageLimit}
	for {
		alerts, err := s.readAlerts(ctx, filter)
		if err != nil || len(alerts) == 0 {
			return resent, err
		}
		for _, alert := range alerts {
			switch err := s.ResendAlert(ctx, alert.ID); {
			case err == nil:
				resent++
			case !errors.Is(err, ErrNoAlert): // It may have been dismissed meanwhile.
				return resent, err
			}
			// Moving on by Seq passes over those that are given up again meanwhile.
			filter.Before = alert.Seq
		}
	}
}

// DismissAlert drops an undelivered alert for good, as if it had been delivered.
func (s *Service) DismissAlert(ctx context.Context, id string) error {
	if id == "" || !text.Storable(id) {
		return ErrNoAlert
	}
	found, err := s.readAlerts(ctx, store.AlertFilter{ID: id})
	if err != nil {
		return err
	}
	if len(found) == 0 {
		return ErrNoAlert
	}
	ctx, cancel := context.WithTimeout(ctx, s.callTimeout())
	defer cancel()
	return failed("dismiss an alert", s.countFault(s.cfg.Store.SettleAlert(ctx, id, time.Time{})))
}

func (s *Service) alertQueue() (store.AlertQueue, error) {
	queue, ok := s.cfg.Store.(store.AlertQueue)
	if !ok {
		return nil, fmt.Errorf("apikey: managing undelivered alerts needs a Store that implements store.AlertQueue: %w", errors.ErrUnsupported)
	}
	return queue, nil
}

func (s *Service) readAlerts(ctx context.Context, filter store.AlertFilter) ([]store.UndeliveredAlert, error) {
	queue, err := s.alertQueue()
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, s.callTimeout())
	defer cancel()
	alerts, err := queue.UndeliveredAlerts(ctx, filter)
	return alerts, failed("list undelivered alerts", s.countFault(err))
}

// openUndelivered never fails. An alert that cannot be read is one that an
// operator needs to see, and it must not hide the others.
func (s *Service) openUndelivered(stored *store.UndeliveredAlert) (*UndeliveredAlert, error) {
	alert := &UndeliveredAlert{
		Alert:         Alert{ID: stored.ID, KeyID: stored.KeyID},
		GivenUp:       stored.GivenUp,
		Attempts:      stored.Attempts,
		NextAttemptAt: stored.DueAt,
	}
	message, err := delivery.Open(s.ring, &stored.Alert)
	if err == nil {
		err = json.Unmarshal(message.JSON, &alert.Alert)
	}
	alert.LastAttemptAt = message.History.FailedAt
	alert.LastError = message.History.Error
	if err != nil {
		alert.LastError = err.Error()
	}
	return alert, nil
}

// newSender returns the part that takes stored alerts to the Handler.
func (s *Service) newSender() *delivery.Sender {
	return delivery.New(delivery.Config{
		Store:        s.cfg.Store,
		Ring:         s.ring,
		Handler:      s.cfg.Alerts.deliver,
		GiveUpAfter:  s.cfg.Alerts.GiveUpAfter,
		PollInterval: s.cfg.Usage.FlushInterval,
		StoreTimeout: s.callTimeout(),
		Now:          s.Now,
		Logger:       s.cfg.Logger,
		CountFault:   s.countFault,
	})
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
	// The text is taken here, where a panic in a host's Error method is caught.
	failure := &delivery.Failure{Reason: err.Error()}
	if asked, ok := errors.AsType[*DeliveryError](err); ok {
		failure.RetryAfter = asked.RetryAfter
		failure.Final = asked.Final
	}
	return failure
}

// wakeDelivery says that an alert has been stored, or has become due.
func (s *Service) wakeDelivery() { s.alerts.Wake() }

// deliverAlerts makes an attempt at the alerts that are due.
func (s *Service) deliverAlerts(ctx context.Context) error {
	return failed("deliver alerts", s.alerts.Deliver(ctx))
}

// sealAlert packs an alert about something that can be noticed again until
// lastsUntil, or for ever if that is zero.
func (s *Service) sealAlert(alert *Alert, lastsUntil time.Time) (*store.Alert, error) {
	stored := &store.Alert{ID: alert.ID, KeyID: alert.KeyID}
	if !lastsUntil.IsZero() {
		stored.KeepUntil = lastsUntil.Add(day) // for nodes whose clocks lag
	}
	var err error
	stored.Private, err = delivery.Seal(s.ring, alert.ID, alert)
	return stored, failed("encode an alert", err)
}

// alertQuotas raises an alert for the highest threshold that each quota has
// reached. A raised limit has new thresholds.
func (s *Service) alertQuotas(key *loadedKey, charge *limit.Charge) {
	for w := range charge.Windows {
		// Allowances have alerts of their own, and a minute is over before anyone can act.
		if w.Kind == limit.Allowance || w.Window == cache.Minute {
			continue
		}
		for _, threshold := range slices.Backward(s.cfg.Alerts.QuotaThresholds) {
			level := int64(math.Ceil(threshold*float64(w.Limit) - 1e-9))
			if w.Used < max(1, level) {
				continue
			}
			quota := LimitState(charge.State(w))
			o := outbox.Occurrence{Kind: string(AlertQuota), Subject: key.limits.Subject, Name: quota.Name, Period: quota.ResetAt.Unix(), Level: level}
			if w.Kind == limit.Cap {
				o.Subject = key.tally.KeyID
			}
			if !s.outbox.Seen(o) {
				s.raise(o, nil, &Alert{
					Kind: AlertQuota, KeyID: key.tally.KeyID, KeyName: key.name(), UserID: key.tally.UserID, Quota: quota, Threshold: threshold,
					Message: fmt.Sprintf("The key has used %.4g%% of its %q limit of %d.", threshold*100, quota.Name, quota.Limit),
				}, quota.ResetAt)
			}
			break
		}
	}
}

// alertExpiries raises an alert for each key that expires soon.
func (s *Service) alertExpiries(ctx context.Context) error {
	now := s.Now()
	soon := store.KeyFilter{
		States:       unrevoked,
		ExpiresAfter: now,
		ExpiresBy:    now.Add(s.cfg.Alerts.ExpiryWarning),
		Limit:        maxPageLimit,
	}
	return s.eachPage(ctx, soon, func(keys []store.Key) error {
		for _, key := range keys {
			// A key whose expiry is moved gets another alert.
			o := outbox.Occurrence{Kind: string(AlertExpiring), Subject: key.ID, Period: key.ExpiresAt.UnixMicro()}
			if s.outbox.Seen(o) {
				continue
			}
			alert := &Alert{
				Kind:      AlertExpiring,
				KeyID:     key.ID,
				KeyName:   key.Name,
				UserID:    key.UserID,
				ExpiresAt: key.ExpiresAt,
				Message:   "The key expires at " + key.ExpiresAt.Format(time.RFC3339) + ".",
			}
			s.raise(o, nil, alert, key.ExpiresAt)
		}
		// Each page is written before the next is read, since the outbox is bounded.
		return s.flushEvents(ctx)
	})
}
