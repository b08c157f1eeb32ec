package outbox

import (
	"context"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/apikey/apikey/internal/billing"
	"github.com/apikey/apikey/internal/delivery"
	"github.com/apikey/apikey/internal/keystore"
	"github.com/apikey/apikey/internal/limit"
	"github.com/apikey/apikey/internal/loaded"
	"github.com/apikey/apikey/internal/price"
	"github.com/apikey/apikey/internal/record"
	"github.com/apikey/apikey/internal/window"
	"github.com/apikey/apikey/store"
)

// AlertQuotas raises an alert for the highest threshold that each of a charge's
// quotas has reached. A raised limit has new thresholds.
func (b *Outbox) AlertQuotas(key *loaded.Key, charge *limit.Charge) {
	if !b.cfg.UsageAlerts || !charge.Answered {
		return
	}
	for w := range charge.Windows {
		if w.Window == window.Minute { // which is over before anyone can act
			continue
		}
		for _, threshold := range slices.Backward(b.cfg.Thresholds) {
			level := int64(math.Ceil(threshold*float64(w.Limit) - 1e-9))
			if w.Used < max(1, level) {
				continue
			}
			quota := charge.State(w)
			o := Occurrence{Kind: delivery.Quota, Subject: key.Limits.Subject, Name: quota.Name, Period: quota.ResetAt.Unix(), Level: level}
			if w.Kind == limit.Cap {
				o.Subject = key.ID()
			}
			if !b.Seen(o) {
				b.Raise(o, nil, quotaAlert(key, quota, threshold), quota.ResetAt)
			}
			break
		}
	}
}

func quotaAlert(key *loaded.Key, quota limit.State, threshold float64) *delivery.Alert {
	k, _ := key.Unpack()
	amount := strconv.FormatInt(quota.Limit, 10)
	if meter, _, _ := strings.Cut(strings.TrimPrefix(quota.Name, "key:"), ":"); price.IsCurrency(meter) && key.Limits.Account != nil {
		amount = price.Format(quota.Limit, meter)
	}
	return &delivery.Alert{
		Kind:      delivery.Quota,
		KeyID:     k.ID,
		KeyName:   k.Name,
		UserID:    k.UserID,
		Quota:     quota,
		Threshold: threshold,
		Message:   fmt.Sprintf("The key has used %.4g%% of its %q limit of %s.", threshold*100, quota.Name, amount),
	}
}

// AlertExpiries stores an alert for each key that expires soon after now.
func (b *Outbox) AlertExpiries(ctx context.Context, keys *keystore.Keys, now time.Time) error {
	soon := store.KeyFilter{
		States:       record.Unrevoked,
		ExpiresAfter: now,
		ExpiresBy:    now.Add(b.cfg.ExpiryWarning),
		Limit:        keystore.PageSize,
	}
	return keys.EachPage(ctx, soon, func(page []store.Key) error {
		for _, key := range page {
			// A key whose expiry is moved gets another alert.
			o := Occurrence{Kind: delivery.Expiring, Subject: key.ID, Period: key.ExpiresAt.UnixMicro()}
			if b.Seen(o) {
				continue
			}
			alert := &delivery.Alert{
				Kind:      delivery.Expiring,
				KeyID:     key.ID,
				KeyName:   key.Name,
				UserID:    key.UserID,
				ExpiresAt: key.ExpiresAt,
				Message:   "The key expires at " + key.ExpiresAt.Format(time.RFC3339) + ".",
			}
			b.Raise(o, nil, alert, key.ExpiresAt)
		}
		// Each page is written before the next is read, since the queue is bounded.
		return b.Flush(ctx)
	})
}

// BillingAlert packs a notice for the store, or returns nil if nobody wants it. It
// bypasses the queue, since the account's own transaction writes it.
func (b *Outbox) BillingAlert(n *billing.Notice) (*store.Alert, error) {
	// A statement's alert is always wanted: it may be a tool that runs Maintain.
	if n.Kind != billing.StatementClosed && !b.cfg.UsageAlerts {
		return nil, nil
	}
	st := n.Statement
	line := st.Meters[n.Meter]
	alert := &delivery.Alert{Time: n.Time, UserID: st.UserID, Threshold: n.Threshold, Billing: &delivery.Billing{
		StatementID: st.ID,
		From:        billing.Time(st.From),
		To:          billing.Time(st.To),
		Meter:       n.Meter,
		Used:        line.Used,
		Allowance:   line.Allowance,
		Overage:     line.Overage,
		CreditLeft:  line.CreditLeft,
	}}
	amount := func(units int64) string {
		if line.Money {
			return price.Format(units, n.Meter)
		}
		return strconv.FormatInt(units, 10)
	}
	occurrence := Occurrence{Subject: st.ID, Name: n.Meter, Level: n.Level}
	switch n.Kind {
	case billing.StatementClosed:
		alert.Kind = delivery.StatementClosed
		alert.Message = "The statement of the cycle that ended at " + alert.Billing.To.Format(time.RFC3339) + " is final."
	case billing.ThresholdReached:
		alert.Kind = delivery.Allowance
		alert.Message = fmt.Sprintf("The account has used %.4g%% of its %q allowance of %s.", n.Threshold*100, n.Meter, amount(line.Allowance))
	case billing.CreditLow:
		alert.Kind = delivery.CreditLow
		alert.Message = fmt.Sprintf("The account's %q credit is down to %s.", n.Meter, amount(line.CreditLeft))
	case billing.CreditExpiring:
		alert.Kind = delivery.CreditExpiring
		alert.ExpiresAt = billing.Time(n.Expiring.Expires)
		alert.Billing.Reference = n.Expiring.Reference
		alert.Billing.Expiring = n.Expiring.Left
		alert.Message = fmt.Sprintf("Of the account's %q credit, %s expires at %s.", n.Meter, amount(n.Expiring.Left), alert.ExpiresAt.Format(time.RFC3339))
		occurrence.Name = n.Expiring.Reference
	case billing.OverageBegan:
		alert.Kind = delivery.Overage
		alert.Message = fmt.Sprintf("The account has used up its %q allowance and credit, and is in overage.", n.Meter)
	}
	occurrence.Kind = alert.Kind
	alert.ID = occurrence.ID()
	return delivery.Seal(b.cfg.Audit.Ring, alert, alert.Billing.To.Add(b.cfg.FinalAfter))
}
