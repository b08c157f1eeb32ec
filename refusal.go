package apikey

import (
	"cmp"
	"context"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/apikey/apikey/internal/audit"
	"github.com/apikey/apikey/internal/fault"
	"github.com/apikey/apikey/internal/limit"
	"github.com/apikey/apikey/internal/loaded"
	"github.com/apikey/apikey/middleware"
	"github.com/apikey/apikey/store"
)

// Refusal is one cause for which requests with a key are refused at present.
type Refusal struct {
	// Problem is the body that [Middleware] would answer with. The reason
	// ReasonUnknownKey means that a secret is still being tried after its rotation.
	Problem middleware.Problem `json:"problem"`

	// Partial says that it need not stop every request: none has met it yet, or
	// others have been admitted since.
	Partial bool `json:"partial"`

	// Since is when the recent requests began to meet it. It is zero if none has.
	Since time.Time `json:"since,omitzero"`

	// ClientIP and Estimates are those of a request that met it.
	ClientIP  netip.Addr       `json:"clientIp,omitzero"`
	Estimates map[string]int64 `json:"estimates,omitempty"`
}

const (
	// refusalsRead bounds the entries of the audit log that are read for one key.
	refusalsRead = 200

	// metersTried bounds the meters that are tried although no request has asked for them.
	metersTried = 16
)

// KeyRefusals says why requests with a key are being refused, if they are. It
// charges and records nothing.
//
// It makes the decision of [Middleware] again for the key's recently refused
// requests, so a cause that has been mended is left out. A refusal is recent for a
// day, and after that until a request is admitted. It also decides on a request
// that asks for nothing, and on one for a unit of each meter of the key's plan.
// Limits that are free again within a second are left out.
func (s *Service) KeyRefusals(ctx context.Context, id string) ([]Refusal, error) {
	leave, err := s.inFlight.Hold()
	if err != nil {
		return nil, err
	}
	defer leave()
	key, err := s.table.ByID(ctx, id)
	if err != nil {
		return nil, err
	}
	trials, err := s.recentlyRefused(ctx, key)
	if err != nil {
		return nil, err
	}
	trials = append(trials, trial{})
	for _, meter := range s.metersOfPlan(key) {
		trials = append(trials, trial{asked: audit.Request{Estimates: map[string]int64{meter: 1}}, partial: true})
	}

	refusals := []Refusal{}
	var user *loaded.User // so that the application is asked once
	for _, t := range trials {
		r := &request{svc: s, key: key, user: user, now: s.Now(), dryRun: true}
		refusal, err := r.try(ctx, t)
		if err != nil {
			return nil, err
		}
		if r.user != nil && r.user.Active {
			user = r.user
		}
		if refusal != nil {
			refusals = withRefusal(refusals, refusal)
		}
	}
	return refusals, nil
}

// withRefusal adds a refusal, unless one with the same cause is there.
func withRefusal(refusals []Refusal, next *Refusal) []Refusal {
	for i := range refusals {
		known := &refusals[i]
		if known.Problem.Reason == next.Problem.Reason && known.Problem.Limit == next.Problem.Limit {
			known.Partial = known.Partial && next.Partial
			return refusals
		}
	}
	return append(refusals, *next)
}

// trial is a request to decide on.
type trial struct {
	asked   audit.Request
	partial bool

	// Set if it was made, and refused.
	reason Reason
	since  time.Time
}

// recentlyRefused returns the key's latest refused request for each reason.
func (s *Service) recentlyRefused(ctx context.Context, key *loaded.Key) ([]trial, error) {
	ctx, cancel := context.WithTimeout(ctx, s.cfg.callTimeout())
	defer cancel()
	filter := store.AuditFilter{KeyID: key.ID(), Kinds: []string{audit.AccessDenied, audit.LimitExceeded}, Limit: refusalsRead}
	found, err := s.cfg.Store.Audit(ctx, filter)
	if err != nil {
		return nil, fault.In("read the audit log", err)
	}
	_, use := key.Unpack()
	var trials []trial
	for i := range found {
		entry, err := s.cfg.auditCodec().Decode(&found[i])
		if err != nil {
			return nil, err
		}
		asked := entry.Request
		if asked == nil { // it was only observed, or an earlier release wrote it
			continue
		}
		reason := Reason(entry.Reason)
		admittedSince := use.Last.Time().After(asked.Time)
		if admittedSince && s.Now().Sub(asked.Time) > day {
			break
		}
		at := slices.IndexFunc(trials, func(t trial) bool { return t.reason == reason })
		switch {
		case at < 0:
			trials = append(trials, trial{asked: *asked, partial: admittedSince, reason: reason, since: asked.Time})
		case trials[at].partial || !admittedSince:
			trials[at].since = asked.Time
		}
	}
	return trials, nil
}

// metersOfPlan returns the meters of which the key's tier or account has an allowance or
// credit. One meter that has only a rate stands for all that the balance pays for.
func (s *Service) metersOfPlan(key *loaded.Key) []string {
	if key.Tier == nil {
		return nil
	}
	meters := slices.Collect(maps.Keys(key.Tier.Meters))
	currency := key.Tier.Rates.Currency()
	if account := key.Limits.Account; account != nil {
		terms := account.At(s.Now())
		meters = slices.AppendSeq(meters, terms.Listed())
		currency = terms.Currency()
	}
	// Money is tried through what it buys, since included units need none.
	meters = slices.DeleteFunc(meters, func(meter string) bool { return meter == currency })
	slices.Sort(meters)
	meters = slices.Compact(meters)
	meters = meters[:min(len(meters), metersTried)]

	var rated string
	for meter := range key.Tier.Rates {
		if _, included := key.Tier.Meters[meter]; !included && (rated == "" || meter < rated) {
			rated = meter
		}
	}
	if rated != "" {
		meters = append(meters, rated)
	}
	return meters
}

// try takes a dry run through the steps that follow identify. It returns nil if the
// request would be admitted, or can no longer be made.
func (r *request) try(ctx context.Context, t trial) (*Refusal, error) {
	if t.reason == ReasonUnknownKey { // no change to the key mends that
		problem := (&Result{Access: Access{Reason: t.reason}}).Problem()
		return &Refusal{Problem: problem, Partial: true, Since: t.since, ClientIP: t.asked.Addr}, nil
	}
	route := routeOf(&t.asked)
	if route.prepare(r.svc.catalog) != nil {
		return nil, nil //nolint:nilerr // It names a meter or a limit that is gone, so no route asks this any more.
	}
	r.addr = r.key.AllowedAddr()
	if t.reason == ReasonIPNotAllowed {
		r.addr = t.asked.Addr
	}
	reason, err := r.authorize(ctx, route)
	if reason == "" && err == nil {
		reason, err = r.takeCharge(ctx, route)
	}
	if reason == "" || err != nil {
		return nil, err
	}
	r.reason = reason
	refusal := &Refusal{Problem: r.result().Problem(), Partial: t.partial, ClientIP: t.asked.Addr, Estimates: t.asked.Estimates}
	if reason == ReasonRateLimited && refusal.Problem.RetryAfter == 1 {
		return nil, nil
	}
	if reason == t.reason {
		refusal.Since = t.since
	}
	return refusal, nil
}

func routeOf(asked *audit.Request) *route {
	rt := &route{environment: Environment(asked.Environment), needs: asked.Needs, namedLimits: asked.NamedLimits, cost: cmp.Or(asked.Cost, 1)}
	for _, name := range slices.Sorted(maps.Keys(asked.Estimates)) {
		rt.meters = append(rt.meters, limit.Meter{Name: name, Estimate: asked.Estimates[name]})
	}
	return rt
}

// noteRefusal keeps what a refused request asked for, if the audit log has yet to
// tell of this reason in this hour. For all other requests it allocates nothing.
func (r *request) noteRefusal(key *loaded.Key, reason Reason, rt *route) {
	outbox := r.svc.outbox
	if r.dryRun || !outbox.WantsRequest(key.ID(), string(reason), r.now) {
		return
	}
	asked := &audit.Request{
		Time:        r.now,
		Addr:        r.addr,
		Environment: string(rt.environment),
		Needs:       slices.Clone(rt.needs),
		NamedLimits: slices.Clone(rt.namedLimits),
		Cost:        rt.cost,
		Estimates:   map[string]int64{},
	}
	for _, meter := range slices.Concat(rt.meters, r.meters) {
		asked.Estimates[meter.Name] = max(asked.Estimates[meter.Name], meter.Estimate)
	}
	outbox.NoteRequest(key.ID(), string(reason), asked)
}

// noteRetiredSecret logs the use of a secret that a rotation has replaced. The request
// is not the key's own, so it counts toward none of its figures.
func (r *request) noteRetiredSecret(key *loaded.Key) {
	if !r.dryRun {
		r.noteRefusal(key, ReasonUnknownKey, &route{})
		r.svc.outbox.AuditRefusals(key.ID(), key.UserID(), string(ReasonUnknownKey), 1)
	}
}
