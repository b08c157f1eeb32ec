package apikey

// This file tells all that can happen to a request, in order:
//
//	identify → authorise → charge → (the handler serves it) → settle → record
//
// Middleware (http.go) and ValidateKey (result.go) are the two ways in. Each
// begins a request, calls admit, lets the work be done, and calls release, which
// runs end. The request type is in request.go.

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/apikey/apikey/internal/collect"
	"github.com/apikey/apikey/internal/counter"
	"github.com/apikey/apikey/internal/fault"
	"github.com/apikey/apikey/internal/keytable"
	"github.com/apikey/apikey/internal/limit"
	"github.com/apikey/apikey/internal/loaded"
	"github.com/apikey/apikey/internal/rollup"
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
		route, reason, err = r.estimate(route)
	}
	if reason == "" && err == nil {
		reason, err = r.takeCharge(ctx, route)
	}
	return r.conclude(route, reason, err)
}

// admitAgain adds the route of an inner Middleware to an admitted request.
func (r *request) admitAgain(ctx context.Context, route *route) error {
	reason, err := r.authorize(ctx, route)
	if reason == "" && err == nil {
		reason, err = r.recharge(ctx, route)
	}
	return r.conclude(route, reason, err)
}

// conclude sets the outcome, and returns err.
func (r *request) conclude(route *route, reason Reason, err error) error {
	if err != nil {
		reason = ReasonUnavailable
	}
	r.reason = reason
	if reason != "" && r.key != nil {
		r.noteRefusal(r.key, reason, route)
	}
	if reason != "" && r.charge.Taken { // an outer Middleware had admitted it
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
	case r.ref != nil: // the host has identified the caller
		r.key, reason, err = r.findRef(ctx)
	case len(credentials) == 0:
		return ReasonMissingKey, nil
	case len(credentials) == 1:
		r.secret = credentials[0]
		r.key, reason, err = r.find(ctx, r.secret)
	default:
		reason, err = r.findAmong(ctx, credentials)
	}
	invalid := reason != "" && reason != ReasonConflictingKeys && reason != ReasonTokenExpired
	if invalid && err == nil && !r.dryRun {
		r.svc.throttle.Count(r.addr)
	}
	return reason, err
}

// find looks a secret up in memory, and failing that in the store.
func (r *request) find(ctx context.Context, plain string) (*loaded.Key, Reason, error) {
	s := r.svc
	if s.tokens.Recognizes(plain) {
		return r.findByToken(ctx, plain)
	}
	if len(plain) > secret.MaxLen {
		return nil, ReasonMalformedKey, nil
	}
	digest := secret.Sum(plain)
	key := s.table.Peek(digest, r.arrived)
	r.warm = key != nil
	if !r.warm {
		// What is in the table has passed this check, so warm requests skip it.
		if !s.hasher.WellFormed(plain) {
			return nil, ReasonMalformedKey, nil
		}
		loaded, readStore, err := s.table.Get(ctx, digest, plain, r.mayLookUp)
		switch {
		case errors.Is(err, keytable.ErrDenied):
			return nil, ReasonRateLimited, nil
		case err != nil:
			return nil, "", fault.In("look up a key", err)
		case readStore && !s.cfg.Disable.Throttle && (loaded == nil || s.throttle.Respelled(plain)):
			s.throttle.Spend(r.addr, digest, r.now)
		}
		key = loaded
	}
	if key == nil {
		return nil, ReasonUnknownKey, nil
	}
	if key.Retired(r.now) {
		r.noteRetiredSecret(key)
		return nil, ReasonUnknownKey, nil
	}
	return key, "", nil
}

// mayLookUp says no to an address that has tried too many unknown secrets.
func (r *request) mayLookUp() bool {
	r.throttled = r.svc.throttle.Wait(r.addr, r.now)
	return r.throttled == 0
}

// Step 2: authorise.

// authorize makes every check on a known key but that of its limits.
func (r *request) authorize(ctx context.Context, route *route) (Reason, error) {
	key := r.key
	r.usage.Features = r.usage.Features.Union(route.features)
	if reason := standing(key, r.now); reason != "" {
		return reason, nil
	}
	if route.environment != "" && string(route.environment) != key.Environment {
		if r.token != nil { // A 401 tells its holder to fetch another.
			return ReasonInvalidToken, nil
		}
		return ReasonWrongEnvironment, nil
	}
	if !key.Allows(r.addr) || (r.token != nil && !r.token.Allows(r.addr)) {
		return ReasonIPNotAllowed, nil
	}
	if reason, err := r.checkOwner(ctx); reason != "" || err != nil {
		return reason, err
	}
	if denial := r.svc.catalog.DenyNeeds(r.grant(), route.needs); denial != nil {
		r.denial = denial
		return reasonOf(denial), nil
	}
	return r.checkMeters(route)
}

// checkMeters checks that the route's meters can be billed.
func (r *request) checkMeters(route *route) (Reason, error) {
	if r.key.Limits.Account == nil && slices.ContainsFunc(route.meters, limit.Meter.Sold) {
		return r.requireAccount(), nil
	}
	return "", r.checkStore(route)
}

// standing returns the reason why a key is out of service, if it is.
func standing(key *loaded.Key, now time.Time) Reason {
	if key.Active(now) {
		return ""
	}
	return statusReasons[key.Status(now)]
}

// requireAccount refuses a request that lacks an open account, unless its limits
// are only observed.
func (r *request) requireAccount() Reason {
	r.lacksAccount = true
	if r.key.Limits.Plan.Observe {
		return ""
	}
	return ReasonAccountRequired
}

// checkOwner checks that the key's user, tier and account still stand.
func (r *request) checkOwner(ctx context.Context) (Reason, error) {
	if r.svc.users != nil && r.user == nil {
		user, err := r.svc.users.Get(ctx, r.key)
		if err != nil {
			return "", err
		}
		r.user = user
		if !user.Active {
			return ReasonUserInactive, nil
		}
	}
	if r.key.Tier == nil {
		return ReasonUnknownTier, nil
	}
	if account := r.key.Limits.Account; account != nil && account.Closed {
		return r.requireAccount(), nil
	}
	return "", nil
}

// Step 3: charge.

// estimate asks the application what a request of the route may use.
func (r *request) estimate(route *route) (*route, Reason, error) {
	if len(route.estimators) == 0 {
		return route, "", nil
	}
	r.reason = ReasonUnavailable // in case it panics
	route = route.estimatedFor(r)
	r.readClock() // it may have waited for the body
	reason, err := r.checkMeters(route)
	return route, reason, err
}

// takeCharge takes the route's cost from all of the key's limits and holds its
// estimates, or does neither. With an account, the limits are the account's, with
// its allowances and the key's caps. internal/limit says which counters those are.
func (r *request) takeCharge(ctx context.Context, route *route) (reason Reason, err error) {
	for _, meter := range route.meters {
		if !validUnits(meter.Estimate) {
			return ReasonInvalidEstimate, nil
		}
	}
	charge, key := &r.charge, r.key
	charge.Named = route.namedLimits
	charge.Cost = route.cost
	charge.AddMeters(route.meters)
	r.meters = route.meters

	mode := counter.Take
	if r.dryRun {
		mode = counter.Read
	}
	err = charge.Ask(ctx, r.svc.limiter, &key.Limits, r.now, mode)
	switch {
	case err != nil:
		return "", fault.In("check limits", err)
	case !charge.Admitted && charge.LacksAllowance():
		return ReasonAllowanceSpent, nil
	case !charge.Admitted:
		return ReasonRateLimited, nil
	case r.dryRun:
		return "", nil
	}

	r.usage.Cost = charge.Cost
	r.svc.spending.Cost(key, &r.tallyStripe, charge, charge.Cost)
	if charge.Exceeded || r.lacksAccount { // and admitted, so its limits are only observed
		r.auditExcess()
	}
	return "", nil
}

// auditExcess logs the refusal that observing has spared the request.
func (r *request) auditExcess() {
	reason := ReasonRateLimited
	if r.lacksAccount {
		reason = ReasonAccountRequired
	} else if r.charge.LacksAllowance() {
		reason = ReasonAllowanceSpent
	}
	r.svc.outbox.AuditRefusals(r.key.ID(), r.key.UserID(), string(reason), 1)
}

// recharge makes an admitted request also pay what an inner route asks. The
// first charge goes back, so that one decision still covers all its limits.
func (r *request) recharge(ctx context.Context, inner *route) (Reason, error) {
	if r.charge.Covers(inner.namedLimits, inner.cost, inner.meters) {
		return "", nil
	}
	both := route{
		namedLimits: collect.Distinct(slices.Concat(r.charge.Named, inner.namedLimits)),
		cost:        max(r.charge.Cost, inner.cost),
		meters:      slices.Concat(r.meters, inner.meters),
	}
	var m fieldErrors
	m.checkApart(both.namedLimits, both.meters)
	if err := m.err(); err != nil {
		return "", err
	}
	r.refund()
	return r.takeCharge(ctx, &both)
}

// refund gives the charge back, to the windows that it was taken from.
func (r *request) refund() {
	r.readClock()
	r.svc.spending.Cost(r.key, &r.tallyStripe, &r.charge, -r.charge.Cost)
	r.charge.Refund()
}

// Step 4, serving, is the handler's. It reports units with Spend, in meter.go. If
// it streams, streamSecret, in request.go, goes on checking its secret.

// end settles and records a request, admitted or not. The way in has put what
// only it knows into r.usage.
func (r *request) end() {
	if r.reason == "" { // a flood of refusals need not read the clock
		r.noteEnd()
	}
	r.settle()
	if !r.dryRun {
		r.record()
	}
	r.awaitStore()
	if r.inFlight { // last, so that Close flushes after the record is made
		r.svc.inFlight.Leave(r.stripe, &r.link)
	}
}

// Step 5: settle.

// settle gives back what the request has held while it ran.
func (r *request) settle() {
	switch {
	case !r.charge.Taken:
	case len(r.meters) > 0:
		r.settleMeters()
	default:
		r.charge.Release(time.Time{})
	}
	if r.stream != nil {
		r.svc.streams.Returned(r.stream)
	}
}

// settleMeters ends each meter's hold. If the handler reported nothing, a request
// that succeeded is charged its estimate.
func (r *request) settleMeters() {
	status := r.usage.Status
	succeeded := status/100 == 2 || status == http.StatusSwitchingProtocols
	chargesEstimates := succeeded && !r.statusCorrected
	lastUnits := func(meter *limit.Running) int64 {
		if chargesEstimates && !meter.Reported {
			return meter.Estimate
		}
		return 0
	}
	now := r.charge.CountedAt(r.ended)
	meters := r.charge.Meters()
	for i := range meters {
		r.charge.Settle(&meters[i], lastUnits(&meters[i]), now)
	}
	r.charge.Release(now)
	for i := range meters {
		meter := &meters[i]
		r.svc.spending.Units(r.key, &r.tallyStripe, meter.Name, lastUnits(meter), meter.Cost, now)
		r.svc.spending.Tell(r.key, meter.Name, lastUnits(meter), meter.Cost)
	}
}

// Step 6: record.

// record adds the request to its key's usage in memory, and tells those who
// watch. Nothing here waits for a server.
func (r *request) record() {
	s, usage := r.svc, &r.usage
	usage.Units = r.units[:0]
	if r.reason != "" {
		unavailable := r.reason == ReasonUnavailable
		unpaid := r.reason == ReasonAllowanceSpent || r.reason == ReasonAccountRequired
		outOfService := r.key != nil && !r.key.Active(r.now)
		usage.Status = r.reason.HTTPStatus()
		usage.Refusal = string(r.reason)
		usage.Duration = 0
		usage.ForRate = unavailable || unpaid || r.reason == ReasonRateLimited
		usage.ForState = unavailable || outOfService
	}
	for _, meter := range r.charge.Meters() {
		if meter.Spent > 0 {
			usage.Units = append(usage.Units, rollup.Units{Meter: meter.Name, Amount: meter.Spent})
		}
	}

	if r.key != nil {
		usage.Time = r.started
		usage.Addr = r.addr
		usage.AllowListed = r.key.VouchesFor(r.addr)
		usage.Indirect = r.key.Indirect
		if r.token != nil {
			usage.Metadata = r.token.Annotate(usage.Metadata)
		}
		if r.key.Imported {
			r.redactSecret()
		}
		s.ledger.Record(&r.key.Tally, &r.tallyStripe, usage)
		s.outbox.AlertQuotas(r.key, &r.charge)
		if !s.hasServed.Load() { // or every request would write to one cache line
			s.hasServed.Store(true)
		}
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
