package apikey

import (
	"context"
	"fmt"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/apikey/apikey/internal/outbox"
	"github.com/apikey/apikey/internal/record"
	"github.com/apikey/apikey/store"
)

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
}

// sealAlert packs an alert about something that can be noticed again until
// lastsUntil, or for ever if that is zero.
func (s *Service) sealAlert(alert *Alert, lastsUntil time.Time) (*store.Alert, error) {
	stored := &store.Alert{ID: alert.ID, KeyID: alert.KeyID}
	if !lastsUntil.IsZero() {
		stored.KeepUntil = lastsUntil.Add(day) // for nodes whose clocks lag
	}
	var err error
	stored.Private, err = record.SealJSON(s.ring, "alert "+alert.ID, alert)
	return stored, failed("encode an alert", err)
}

// alertQuotas raises an alert for the highest threshold that each quota has
// reached. A raised limit has new thresholds.
func (s *Service) alertQuotas(e *loadedKey, m meter) {
	for i, w := range m.eachQuota {
		for _, threshold := range slices.Backward(s.cfg.Alerts.QuotaThresholds) {
			level := int64(math.Ceil(threshold*float64(m.quotas[i].Limits[w]) - 1e-9))
			if m.d.Used[i].Used[w] < max(1, level) {
				continue
			}
			quota := m.quota(i, w)
			o := outbox.Occurrence{Kind: string(AlertQuota), Subject: e.subject, Name: quota.Name, Period: quota.ResetAt.Unix(), Level: level}
			if !s.outbox.Seen(o) {
				s.raise(o, nil, &Alert{
					Kind: AlertQuota, KeyID: e.account.KeyID, KeyName: e.name(), UserID: e.account.UserID, Quota: quota, Threshold: threshold,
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
	soon := store.KeyFilter{States: unrevoked, ExpiresAfter: now, ExpiresBy: now.Add(s.cfg.Alerts.ExpiryWarning), Limit: maxPageLimit}
	return s.eachPage(ctx, soon, func(keys []store.Key) error {
		for i := range keys {
			k := &keys[i]
			if o := (outbox.Occurrence{Kind: string(AlertExpiring), Subject: k.ID, Period: k.ExpiresAt.UnixMicro()}); !s.outbox.Seen(o) {
				s.raise(o, nil, &Alert{
					Kind: AlertExpiring, KeyID: k.ID, KeyName: k.Name, UserID: k.UserID, ExpiresAt: k.ExpiresAt,
					Message: "The key expires at " + k.ExpiresAt.Format(time.RFC3339) + ".",
				}, k.ExpiresAt)
			}
		}
		return s.flushEvents(ctx)
	})
}

const (
	deliveriesAtOnce = 4
	deliveryTimeout  = 30 * time.Second
	firstRetry       = 5 * time.Second
	longestRetry     = time.Hour
)

func (s *Service) wakeDelivery() {
	select {
	case s.alertsDue <- struct{}{}:
	default:
	}
}

func (s *Service) deliverLoop(ctx context.Context) {
	tick := time.NewTicker(s.cfg.Usage.FlushInterval)
	defer tick.Stop()
	for {
		if err := s.deliverAlerts(ctx); err != nil && ctx.Err() == nil {
			s.cfg.Logger.Debug("apikey: alerts wait for the store", "error", err)
		}
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
		case <-s.alertsDue:
		}
	}
}

// deliverAlerts hands the alerts that are due to the Handler. A claim outlasts
// its delivery, so another node tries an alert only if this one has died.
//
// It stops once a whole claim has failed. Going on would hammer a receiver that
// is down, and hold up Maintain for as long as every alert takes to time out.
func (s *Service) deliverAlerts(ctx context.Context) error {
	return inTurn(ctx, s.deliveryTurn, func() error {
		for {
			claimCtx, cancel := context.WithTimeout(ctx, s.callTimeout())
			now := s.Now()
			due, err := s.cfg.Store.ClaimAlerts(claimCtx, now, now.Add(2*deliveryTimeout), deliveriesAtOnce)
			cancel()
			var deliveries sync.WaitGroup
			delivered := make([]bool, len(due))
			for i := range due {
				deliveries.Go(func() { delivered[i] = s.deliver(ctx, &due[i]) })
			}
			if deliveries.Wait(); len(due) < deliveriesAtOnce || !slices.Contains(delivered, true) {
				return failed("claim alerts", s.countFault(err))
			}
		}
	})
}

// deliver reports whether the Handler took the alert. An attempt that was cut
// short by the end of ctx is due again at once, for another node.
func (s *Service) deliver(ctx context.Context, stored *store.Alert) bool {
	var retryAt time.Time
	if err := s.handleAlert(ctx, stored); err != nil {
		if retryAt = s.Now(); ctx.Err() == nil {
			retryAt = retryAt.Add(min(longestRetry, firstRetry<<min(max(stored.Attempts-1, 0), 10)))
			s.cfg.Logger.Warn("apikey: an alert was not delivered", "alert", stored.ID, "attempts", stored.Attempts, "retryAt", retryAt, "error", err)
		}
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), s.cfg.StoreTimeout)
	defer cancel()
	if err := s.countFault(s.cfg.Store.SettleAlert(ctx, stored.ID, retryAt)); err != nil {
		s.cfg.Logger.Warn("apikey: an alert may be delivered again", "alert", stored.ID, "error", err)
	}
	return retryAt.IsZero()
}

func (s *Service) handleAlert(ctx context.Context, stored *store.Alert) (err error) {
	var alert Alert
	if err := record.OpenJSON(s.ring, "alert "+stored.ID, stored.Private, &alert); err != nil {
		return err
	}
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("the handler panicked: %v", cause)
		}
	}()
	ctx, cancel := context.WithTimeout(ctx, deliveryTimeout)
	defer cancel()
	return s.cfg.Alerts.Handler(ctx, alert)
}
