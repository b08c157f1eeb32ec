package apikey

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/apikey/apikey/internal/keytable"
	"github.com/apikey/apikey/internal/ledger"
	"github.com/apikey/apikey/internal/rollup"
	"github.com/apikey/apikey/internal/secret"
)

// ValidateRequest describes a request that did not come through [Middleware].
// Its fields mean what the options of the same names do.
type ValidateRequest struct {
	Secret string

	// ClientIP is needed by keys that have an allow-list.
	ClientIP netip.Addr

	Environment Environment  // empty accepts either
	Require     []Permission // all of these
	RequireAny  []Permission // and, unless empty, one of these
	NamedLimits []string
	Cost        int64 // default 1

	// These go into the usage record, as in [Usage].
	Endpoint  string
	Method    string
	UserAgent string

	// DryRun gives the answer that the request would get, and charges and
	// records nothing.
	DryRun bool
}

// ValidateKey decides on a request and, if it is allowed, charges it. Call
// [Result.Finish] when the work is done: until then the request holds a
// concurrency slot and has no usage record.
//
// A refusal is a Result. An error means that req is invalid, that ctx ended or
// that the service could not find out, and says nothing about the key.
func (s *Service) ValidateKey(ctx context.Context, req ValidateRequest) (*Result, error) {
	d := demand{environment: req.Environment, names: req.NamedLimits, cost: cmp.Or(req.Cost, 1)}
	d.requireAll(req.Require)
	if len(req.RequireAny) > 0 {
		d.needs = append(d.needs, req.RequireAny)
	}
	if err := d.prepare(s.catalog); err != nil {
		return nil, err
	}
	var secrets []string
	if plain := strings.TrimSpace(req.Secret); plain != "" {
		secrets = []string{plain}
	}

	a := &admission{addr: req.ClientIP.Unmap().WithZone(""), stripe: rand.Uint32(), dryRun: req.DryRun}
	a.begin(s)
	err := a.decide(ctx, secrets, &d)
	result, usage := a.result(), Usage{Endpoint: req.Endpoint, Method: req.Method, UserAgent: req.UserAgent}
	if result.Allowed && !req.DryRun {
		result.open = &openRequest{admission: a, usage: usage}
		return result, nil
	}
	a.finish(new(s.recordOf(&usage)))
	if err != nil {
		return nil, err
	}
	return result, nil
}

// decide makes the checks on a request, in order. It leaves the outcome in
// a.reason, with ReasonUnavailable if there is an error.
func (a *admission) decide(ctx context.Context, secrets []string, d *demand) error {
	reason, err := a.identify(ctx, secrets)
	if reason == "" && err == nil {
		reason, err = a.authorize(ctx, d)
	}
	if reason == "" && err == nil {
		reason, err = a.charge(ctx, d.names, d.cost)
	}
	return a.conclude(reason, err)
}

// identify finds the key that the request presents.
func (a *admission) identify(ctx context.Context, secrets []string) (reason Reason, err error) {
	switch {
	case !a.entered:
		return "", ErrClosed
	case len(secrets) == 0:
		return ReasonMissingKey, nil
	case len(secrets) > 1:
		if secrets, reason, err = a.ours(ctx, secrets); len(secrets) > 1 {
			return ReasonConflictingKeys, nil
		}
	}
	if len(secrets) == 1 {
		a.secret = secrets[0]
		a.entry, reason, err = a.find(ctx, a.secret)
	}
	if a.entry == nil && err == nil && !a.dryRun {
		a.svc.throttle.Count(a.addr)
	}
	return reason, err
}

// ours sets aside the credentials that are meant for another system. One with
// today's prefix is ours by its form, and any other only if a key has it. The
// reason and the error are the answer if none is.
func (a *admission) ours(ctx context.Context, secrets []string) (ours []string, reason Reason, err error) {
	reason = ReasonMalformedKey
	for _, plain := range secrets {
		if secret.Valid(plain) && secret.HasPrefix(plain, a.svc.cfg.Prefix) {
			ours = append(ours, plain)
			continue
		}
		switch e, why, failure := a.find(ctx, plain); {
		case e != nil:
			ours = append(ours, plain)
		case failure != nil:
			err = failure
		case why != ReasonMalformedKey && reason != ReasonRateLimited:
			reason = why
		}
	}
	return ours, reason, err
}

func (s *Service) wellFormed(plain string) bool {
	return secret.Valid(plain) || secret.Importable(plain, s.cfg.ImportedPrefixes)
}

// find looks a secret up in memory, and failing that in the store.
func (a *admission) find(ctx context.Context, plain string) (*loadedKey, Reason, error) {
	if len(plain) > secret.MaxLen {
		return nil, ReasonMalformedKey, nil
	}
	s, digest := a.svc, secret.Sum(plain)
	e := s.table.Peek(digest, a.began) // whatever is in the table has passed the check of its form
	if a.warm = e != nil; !a.warm {
		if !s.wellFormed(plain) {
			return nil, ReasonMalformedKey, nil
		}
		var read bool
		var err error
		e, read, err = s.table.Get(ctx, digest, plain, a.mayLookUp)
		switch {
		case errors.Is(err, keytable.ErrDenied):
			return nil, ReasonRateLimited, nil
		case err != nil:
			return nil, "", failed("look up a key", err)
		case e == nil && read && !s.cfg.Disable.Throttle:
			s.throttle.Spend(a.addr, a.start)
		}
	}
	if e == nil || e.retires.Reached(a.start) {
		return nil, ReasonUnknownKey, nil
	}
	return e, "", nil
}

func (a *admission) mayLookUp() bool {
	a.throttled = a.svc.throttle.Wait(a.addr, a.start)
	return a.throttled == 0
}

// authorize makes every check on a known key but that of its limits.
func (a *admission) authorize(ctx context.Context, d *demand) (Reason, error) {
	e := a.entry
	a.features = a.features.Union(d.features)
	if reason := e.standing(a.start); reason != "" {
		return reason, nil
	}
	if d.environment != "" && d.environment != e.environment {
		return ReasonWrongEnvironment, nil
	}
	if !e.allows(a.addr) {
		return ReasonIPNotAllowed, nil
	}
	if reason, err := a.checkOwner(ctx); reason != "" || err != nil {
		return reason, err
	}
	if !d.needs.metBy(e.effective) {
		a.denial = new(a.svc.catalog.deny(e, d.needs))
		return a.denial.Reason, nil
	}
	return "", nil
}

// checkOwner checks that the key's user and tier still stand.
func (a *admission) checkOwner(ctx context.Context) (Reason, error) {
	if a.svc.cfg.Users != nil && a.user == nil {
		user, err := a.svc.lookUpUser(ctx, a.entry)
		if err != nil {
			return "", err
		}
		if a.user = user; !user.Active {
			return ReasonUserInactive, nil
		}
	}
	if a.entry.tier == nil {
		return ReasonUnknownTier, nil
	}
	return "", nil
}

// demand is what a route asks of a key.
type demand struct {
	environment Environment
	needs       needs
	names       []string // of limits
	cost        int64
	features    ledger.Features
}

func (d *demand) requireAll(permissions []Permission) {
	for _, p := range permissions {
		d.needs = append(d.needs, []Permission{p})
	}
}

// prepare checks d and fills in the rest of it.
func (d *demand) prepare(c *catalog) error {
	var m fieldErrors
	m.check(d.environment == "" || d.environment.valid(), "Environment", environmentRule)
	if d.cost < 1 || d.cost > maxCost {
		m.add("Cost", fmt.Sprintf("must be from 1 to %d", maxCost))
	}
	for _, group := range d.needs {
		m.check(len(group) > 0, "RequireAny", "must name a permission")
		for _, p := range group {
			if !p.valid() {
				m.add("Require", quote(p)+" "+permissionRule)
			}
		}
		d.features = d.features.With(rollup.Permission, convert[string](group)...)
	}
	d.names = distinct(slices.Clone(d.names))
	for _, name := range d.names {
		if !slices.Contains(c.limits, name) {
			m.add("NamedLimits", c.unknownLimit(name))
		}
		d.features = d.features.With(rollup.Limit, name)
	}
	return m.err()
}

const (
	maxCost = 1_000_000_000

	// retryWhenUnavailable is the wait that a 503 suggests.
	retryWhenUnavailable = time.Second
)
