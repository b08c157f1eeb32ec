package apikey

// This file tells all that can happen to a request, in order:
//
//	identify → authorise → charge → (the handler serves it) → settle → record
//
// Middleware (http.go) and ValidateKey (result.go) are the two ways in. Each
// begins a request, calls admit, lets the work be done, and calls end. The
// request type is in request.go.

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/internal/detect"
	"github.com/apikey/apikey/internal/keytable"
	"github.com/apikey/apikey/internal/secret"
)

// admit decides on a request, and leaves the outcome in r.reason. Each step
// returns a reason to refuse, or an error if it could not find out. Limits are
// charged last, so a request that fails another check pays nothing.
func (r *request) admit(ctx context.Context, credentials []string, route *route) error {
	reason, err := r.identify(ctx, credentials)
	if reason == "" && err == nil {
		reason, err = r.authorize(ctx, route)
	}
	if reason == "" && err == nil {
		reason, err = r.charge(ctx, route.namedLimits, route.cost)
	}
	return r.conclude(reason, err)
}

// admitAgain adds the route of an inner Middleware to an admitted request.
func (r *request) admitAgain(ctx context.Context, route *route) error {
	reason, err := r.authorize(ctx, route)
	if reason == "" && err == nil {
		reason, err = r.recharge(ctx, route)
	}
	return r.conclude(reason, err)
}

// conclude sets the outcome, and returns err.
func (r *request) conclude(reason Reason, err error) error {
	if err != nil {
		reason = ReasonUnavailable
	}
	r.reason = reason
	if reason != "" && r.charged { // an outer Middleware had admitted it
		r.refund()
	}
	if r.deciding == 0 && r.svc.observers.Any() {
		r.deciding = time.Since(r.arrived)
	}
	return err
}

// Step 1: identify.

// identify finds the key that the request presents.
func (r *request) identify(ctx context.Context, credentials []string) (reason Reason, err error) {
	switch {
	case !r.inFlight:
		return "", ErrClosed
	case len(credentials) == 0:
		return ReasonMissingKey, nil
	case len(credentials) == 1:
		r.secret = credentials[0]
		r.key, reason, err = r.find(ctx, r.secret)
	default:
		reason, err = r.findAmong(ctx, credentials)
	}
	invalid := reason != "" && reason != ReasonConflictingKeys
	if invalid && err == nil && !r.dryRun {
		r.svc.throttle.Count(r.addr)
	}
	return reason, err
}

// find looks a secret up in memory, and failing that in the store.
func (r *request) find(ctx context.Context, plain string) (*loadedKey, Reason, error) {
	if len(plain) > secret.MaxLen {
		return nil, ReasonMalformedKey, nil
	}
	s := r.svc
	digest := secret.Sum(plain)
	key := s.table.Peek(digest, r.arrived)
	r.warm = key != nil
	if !r.warm {
		// What is in the table has passed this check, so warm requests skip it.
		if !s.wellFormed(plain) {
			return nil, ReasonMalformedKey, nil
		}
		loaded, readStore, err := s.table.Get(ctx, digest, plain, r.mayLookUp)
		switch {
		case errors.Is(err, keytable.ErrDenied):
			return nil, ReasonRateLimited, nil
		case err != nil:
			return nil, "", failed("look up a key", err)
		case loaded == nil && readStore && !s.cfg.Disable.Throttle:
			s.throttle.Spend(r.addr, digest, r.now)
		}
		key = loaded
	}
	if key == nil || key.retires.Reached(r.now) {
		return nil, ReasonUnknownKey, nil
	}
	return key, "", nil
}

// mayLookUp says no to an address that has tried too many unknown secrets.
func (r *request) mayLookUp() bool {
	r.throttled = r.svc.throttle.Wait(r.addr, r.now)
	return r.throttled == 0
}

// findAmong finds the key among several credentials, of which the others may be
// meant for another system. One with today's prefix is ours by its form, and any
// other only if a key has it.
func (r *request) findAmong(ctx context.Context, credentials []string) (reason Reason, err error) {
	s := r.svc
	inMemory := func(plain string) *loadedKey { return s.table.Peek(secret.Sum(plain), r.arrived) }
	// A client that sends a token for another system does so every time, and
	// the token may always differ. It must not cost a look-up each time.
	expectForeign := slices.ContainsFunc(credentials, func(plain string) bool {
		key := inMemory(plain)
		return key != nil && key.hasCompany.Load()
	})

	var ours []string
	reason = ReasonMalformedKey // unless one of them gives a better answer
	for _, plain := range credentials {
		if secret.Valid(plain) && secret.HasPrefix(plain, s.cfg.Prefix) {
			ours = append(ours, plain)
			continue
		}
		if expectForeign && inMemory(plain) == nil {
			continue
		}
		switch key, why, failure := r.find(ctx, plain); {
		case key != nil:
			ours = append(ours, plain)
		case failure != nil:
			err = failure
		case why != ReasonMalformedKey && reason != ReasonRateLimited:
			reason = why
		}
	}
	if len(ours) == 0 {
		return reason, err
	}
	if len(ours) > 1 {
		return ReasonConflictingKeys, nil
	}

	sawForeign := reason == ReasonUnknownKey
	r.secret = ours[0]
	r.key, reason, err = r.find(ctx, r.secret)
	if r.key != nil && sawForeign {
		r.key.hasCompany.Store(true)
	}
	return reason, err
}

// Step 2: authorise.

// authorize makes every check on a known key but that of its limits.
func (r *request) authorize(ctx context.Context, route *route) (Reason, error) {
	key := r.key
	r.usage.Features = r.usage.Features.Union(route.features)
	if reason := key.standing(r.now); reason != "" {
		return reason, nil
	}
	if route.environment != "" && route.environment != key.environment {
		return ReasonWrongEnvironment, nil
	}
	if !key.allows(r.addr) {
		return ReasonIPNotAllowed, nil
	}
	if reason, err := r.checkOwner(ctx); reason != "" || err != nil {
		return reason, err
	}
	if !route.needs.metBy(key.effective) {
		r.denial = new(r.svc.catalog.deny(key, route.needs))
		return r.denial.Reason, nil
	}
	return "", nil
}

// checkOwner checks that the key's user and tier still stand.
func (r *request) checkOwner(ctx context.Context) (Reason, error) {
	if r.svc.cfg.Users != nil && r.user == nil {
		user, err := r.svc.lookUpUser(ctx, r.key)
		if err != nil {
			return "", err
		}
		r.user = user
		if !user.Active {
			return ReasonUserInactive, nil
		}
	}
	if r.key.tier == nil {
		return ReasonUnknownTier, nil
	}
	return "", nil
}

// Step 3: charge.

// charge takes cost from all of the key's limits, or from none.
func (r *request) charge(ctx context.Context, namedLimits []string, cost int64) (Reason, error) {
	quotas := r.key.plan.quotas(namedLimits)
	if r.dryRun {
		return r.pretendToCharge(ctx, quotas, cost)
	}
	if err := r.askCache(ctx, quotas, cost); err != nil {
		return "", err
	}
	if !r.decision.Admitted {
		return ReasonRateLimited, nil
	}

	r.charged = true
	r.usage.Cost = cost
	if r.slot == nil && r.key.plan.concurrent > 0 {
		r.slot = r.decision.Hold
	}
	r.storeCharge(cost)
	if r.decision.Exceeded { // and admitted, so its limits are only observed
		r.svc.auditRefusals(r.key.account.KeyID, r.key.account.UserID, ReasonRateLimited, 1)
	}
	return "", nil
}

// pretendToCharge reads the counters, and decides as the cache would.
func (r *request) pretendToCharge(ctx context.Context, quotas []cache.Quota, cost int64) (Reason, error) {
	if err := r.askCache(ctx, quotas, 0); err != nil {
		return "", err
	}
	r.terms.Cost = cost
	r.decision.Exceeded = !r.terms.Fits(&r.decision)
	r.decision.Admitted = !r.decision.Exceeded || r.key.plan.observeOnly
	if !r.decision.Admitted {
		return ReasonRateLimited, nil
	}
	return "", nil
}

// recharge makes an admitted request also pay what an inner route asks. The
// first charge goes back, so that one decision still covers all its limits.
func (r *request) recharge(ctx context.Context, route *route) (Reason, error) {
	paid := r.terms.Quotas[1:] // the first is the main quota
	names := slices.Clone(route.namedLimits)
	for _, quota := range paid {
		names = append(names, quota.Name)
	}
	names = distinct(names)
	if len(names) == len(paid) && route.cost <= r.terms.Cost {
		return "", nil
	}
	r.refund()
	r.now = r.svc.clockAt(time.Now()) // an old time would look like a clock that was put back
	return r.charge(ctx, names, max(r.terms.Cost, route.cost))
}

// askCache puts the charge to the cache. A cost of zero only reads the counters.
func (r *request) askCache(ctx context.Context, quotas []cache.Quota, cost int64) error {
	plan := r.key.plan
	r.terms = cache.Charge{
		Subject: r.key.subject, Hint: &r.key.hint, Now: r.now, SwitchClocks: true,
		Cost: cost, Quotas: quotas, Bucket: plan.bucket, Concurrent: plan.concurrent, Observe: plan.observeOnly,
	}
	if r.slot != nil { // from an earlier charge
		r.terms.Concurrent = 0
	}
	r.decision.Used = r.used[:0]
	if err := r.svc.cfg.Cache.Charge(ctx, &r.terms, &r.decision); err != nil {
		r.terms.Quotas = nil
		return failed("check limits", err)
	}
	return nil
}

// storeCharge adds to the stored totals, from which a cache that has lost its
// counters restores them.
func (r *request) storeCharge(cost int64) {
	hour := cache.SpendAt(r.decision.Now, 0).Hour
	r.svc.ledger.Spend(&r.key.account, &r.tallyStripe, r.key.pool, r.terms.Quotas, hour, cost)
}

// refund gives the charge back, to the windows that it was taken from.
func (r *request) refund() {
	r.terms.Now = r.decision.Now
	r.decision.Hold.Refund(&r.terms)
	r.storeCharge(-r.terms.Cost)
	r.charged = false
	r.terms.Quotas = nil
}

// Step 4, serving, is the handler's. If it streams, stream.go goes on checking
// its secret.

// end settles and records a request, admitted or not. The way in has put what
// only it knows into r.usage.
func (r *request) end() {
	r.settle()
	if !r.dryRun {
		r.record()
	}
	if r.inFlight { // last, so that Close flushes after the record is made
		r.svc.inFlight.Remove(r.stripe, &r.link)
	}
}

// Step 5: settle.

// settle gives back what the request has held while it ran.
func (r *request) settle() {
	if r.slot != nil {
		r.slot.Release()
	}
	if r.stream != nil {
		r.svc.streams.Returned(r.stream)
	}
}

// Step 6: record.

// record adds the request to its key's usage in memory, and tells those who
// watch. Nothing here waits for a server.
func (r *request) record() {
	s, usage := r.svc, &r.usage
	if r.reason != "" {
		unavailable := r.reason == ReasonUnavailable
		outOfService := r.key != nil && r.key.standing(r.now) != ""
		usage.Status = r.reason.HTTPStatus()
		usage.Refusal = string(r.reason)
		usage.Duration = 0
		usage.ForRate = unavailable || r.reason == ReasonRateLimited
		usage.ForState = unavailable || outOfService
	} else if usage.Duration == 0 {
		usage.Duration = r.elapsed()
	}

	if r.key != nil {
		usage.Time = r.started
		usage.Addr = r.addr
		usage.AllowListed = r.key.restricted && detect.AllowListed(r.key.allowed, r.addr)
		if r.key.foreign {
			r.redactSecret()
		}
		s.ledger.Record(&r.key.account, &r.tallyStripe, usage)
	}
	if r.terms.Quotas != nil && s.cfg.Alerts.Handler != nil && !s.cfg.Disable.UsageAlerts {
		s.alertQuotas(r.key, r.meter())
	}
	if s.observers.Any() {
		s.observers.Tell(r.observation())
	}
}

// redactSecret cuts out an imported secret, which the ledger cannot tell by its form.
func (r *request) redactSecret() {
	token, usage := secret.Token(r.secret), &r.usage
	usage.Route = strings.ReplaceAll(usage.Route, token, secret.Redacted)
	usage.UserAgent = strings.ReplaceAll(usage.UserAgent, token, secret.Redacted)
	if len(usage.Metadata) > 0 {
		quoted, _ := json.Marshal(token) // which cannot fail for a string
		usage.Metadata = bytes.ReplaceAll(usage.Metadata, quoted[1:len(quoted)-1], []byte(secret.Redacted))
	}
}
