package apikey

import (
	"bytes"
	"context"
	"encoding/json"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/internal/ledger"
	"github.com/apikey/apikey/internal/secret"
)

// admission is one request, from its arrival to its usage record. This file
// keeps its books; validate.go decides on it.
type admission struct {
	svc   *Service
	began time.Time // on the monotonic clock
	start time.Time // on the service's Clock
	addr  netip.Addr

	secret string
	entry  *loadedKey // nil unless the key is known
	user   *User

	reason    Reason
	denial    *Access       // explains a refusal for lack of permission
	throttled time.Duration // until the address may cause a look-up
	features  ledger.Features
	deciding  time.Duration // measured only for observers

	terms    cache.Charge // has no Quotas unless the cache has answered
	decision cache.Decision
	used     [1]cache.Spend // backs decision.Used on a route without named limits
	slot     cache.Hold

	stripe  uint32 // of the requests in flight
	lane    ledger.Lane
	entered bool // counted as in flight
	warm    bool // the key was in memory
	charged bool // and not refunded
	dryRun  bool
}

// begin starts a request, which must be finished.
func (a *admission) begin(s *Service) {
	a.svc, a.began, a.entered = s, time.Now(), s.enter(a.stripe)
	if a.start = a.began; s.cfg.Clock != nil {
		a.start = s.cfg.Clock.Now()
	}
}

// conclude sets the outcome. A request that is refused pays nothing, even if
// an outer Middleware had admitted it.
func (a *admission) conclude(reason Reason, err error) error {
	if a.reason = reason; err != nil {
		a.reason = ReasonUnavailable
	}
	if a.reason != "" && a.charged {
		a.refund()
	}
	if a.svc.observers.Load() != nil && a.deciding == 0 {
		a.deciding = time.Since(a.began)
	}
	return err
}

// charge takes cost from all of the key's limits, or from none.
func (a *admission) charge(ctx context.Context, names []string, cost int64) (Reason, error) {
	e, asked := a.entry, cost
	if a.dryRun {
		asked = 0
	}
	if err := a.ask(ctx, e.plan.quotas(names), asked); err != nil {
		return "", err
	}
	d := &a.decision
	if a.dryRun {
		a.terms.Cost = cost
		d.Exceeded = !a.terms.Fits(d)
		d.Admitted = !d.Exceeded || e.plan.observeOnly
	} else {
		a.book()
	}
	if !d.Admitted {
		return ReasonRateLimited, nil
	}
	return "", nil
}

// book notes what the cache has decided.
func (a *admission) book() {
	s, e, d := a.svc, a.entry, &a.decision
	if a.charged = d.Admitted; a.charged {
		if a.slot == nil && e.plan.concurrent > 0 {
			a.slot = d.Hold
		}
		a.spend(a.terms.Cost)
		if d.Exceeded {
			s.auditRefusals(e.account.KeyID, e.account.UserID, ReasonRateLimited, 1)
		}
	}
}

// recharge makes an admitted request also pay what an inner route asks. The
// first charge goes back, so that one decision still covers all its limits.
func (a *admission) recharge(ctx context.Context, d *demand) (Reason, error) {
	names := slices.Clone(d.names)
	for _, q := range a.terms.Quotas[1:] {
		names = append(names, q.Name)
	}
	if names = distinct(names); len(names) == len(a.terms.Quotas)-1 && d.cost <= a.terms.Cost {
		return "", nil
	}
	a.refund()
	return a.charge(ctx, names, max(a.terms.Cost, d.cost))
}

func (a *admission) refund() {
	a.terms.Now = a.decision.Now
	a.decision.Hold.Refund(&a.terms)
	a.spend(-a.terms.Cost)
	a.charged, a.terms.Quotas = false, nil
}

func (a *admission) spend(cost int64) {
	a.svc.ledger.Spend(&a.entry.account, &a.lane, a.entry.pool, a.terms.Quotas, cache.SpendAt(a.decision.Now, 0).Hour, cost)
}

// ask puts a charge to the cache.
func (a *admission) ask(ctx context.Context, quotas []cache.Quota, cost int64) error {
	p, c := a.entry.plan, &a.terms
	c.Subject, c.Now, c.Cost, c.Quotas = a.entry.subject, a.start, cost, quotas
	c.Bucket, c.Concurrent, c.Observe = p.bucket, p.concurrent, p.observeOnly
	c.Hint = &a.entry.hint
	if a.slot != nil {
		c.Concurrent = 0
	}
	a.decision.Used = a.used[:0]
	err := a.svc.cfg.Cache.Charge(ctx, c, &a.decision)
	if err != nil {
		c.Quotas = nil
	}
	return failed("check limits", err)
}

func (a *admission) meter() meter { return meter{a.entry.plan, a.terms.Quotas, &a.decision, a.start} }

// exceeded returns the limit that the request did not fit, and the wait for it.
func (a *admission) exceeded() (LimitState, time.Duration) {
	m, before := a.meter(), a.decision
	m.d = &before
	if a.slot != nil {
		before.InFlight = min(before.InFlight-1, m.plan.concurrent) // its own is not in its way
	}
	if a.charged { // only observed, so the decision shows the state after the charge
		before.Used, before.Tokens = slices.Clone(before.Used), float64(m.plan.bucket.Capacity)
		for i := range before.Used {
			before.Used[i].Add(cache.SpendAt(before.Now, -a.terms.Cost))
		}
	}
	if limit, wait := m.worst(a.terms.Cost); limit.Name != "" {
		return limit, wait
	}
	if after := a.meter(); a.charged && m.plan.bucket.Capacity > 0 {
		return after.burst(), max(0, after.tokensAt(min(a.terms.Cost, m.plan.bucket.Capacity)).Sub(a.start))
	}
	return m.tightest(), slotWait // what is left is held by other nodes for a moment
}

// finish frees the request's slot and records it. The caller fills in what
// only it knows of r.
func (a *admission) finish(r *ledger.Record) {
	s := a.svc
	if a.slot != nil {
		a.slot.Release()
	}
	if a.reason != "" {
		r.Status, r.Refusal, r.Duration = a.reason.HTTPStatus(), string(a.reason), 0
		r.ForRate = a.reason == ReasonRateLimited || a.reason == ReasonUnavailable
		r.ForState = a.reason == ReasonUnavailable || a.entry != nil && a.entry.standing(a.start) != ""
	} else if r.Duration == 0 {
		r.Duration = a.elapsed()
	}
	if !a.dryRun {
		if a.entry != nil {
			r.Time, r.Addr, r.Features = a.start, a.addr, a.features
			if a.entry.foreign {
				redact(r, a.secret)
			}
			s.ledger.Record(&a.entry.account, &a.lane, r)
		}
		if s.cfg.Alerts.Handler != nil && !s.cfg.Disable.UsageAlerts && a.terms.Quotas != nil {
			s.alertQuotas(a.entry, a.meter())
		}
		if observers := s.observers.Load(); observers != nil {
			a.tell(*observers, r)
		}
	}
	if a.entered {
		s.leave(a.stripe)
	}
}

// redact cuts out an imported secret, which the ledger cannot tell by its form.
func redact(r *ledger.Record, plain string) {
	r.Route, r.UserAgent = strings.ReplaceAll(r.Route, plain, secret.Redacted), strings.ReplaceAll(r.UserAgent, plain, secret.Redacted)
	if len(r.Metadata) > 0 {
		quoted, _ := json.Marshal(plain) // which cannot fail for a string
		r.Metadata = bytes.ReplaceAll(r.Metadata, quoted[1:len(quoted)-1], []byte(secret.Redacted))
	}
}

func (a *admission) elapsed() time.Duration {
	if clock := a.svc.cfg.Clock; clock != nil {
		return max(0, clock.Now().Sub(a.start))
	}
	return time.Since(a.began)
}
