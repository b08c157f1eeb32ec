package apikey

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/internal/billing"
	"github.com/apikey/apikey/internal/limit"
)

// RateLimit is the state of a key's limits.
type RateLimit struct {
	// Limits has one element for each limit that is set.
	Limits []LimitState `json:"limits"`

	// Exceeded names the limit that the request did not fit, if any; of
	// several, the one that takes longest to free up. The request was admitted
	// all the same if ObserveOnly is set.
	//
	// Beside the names of Limits it may be a meter's allowance, such as
	// "tokens:allowance", or "account" if that was lacking and only observed.
	Exceeded    string `json:"exceeded,omitempty"`
	ObserveOnly bool   `json:"observeOnly,omitempty"`

	// RetryAfter is the wait until the request would fit. It is zero if it fits
	// now, or if waiting cannot help.
	RetryAfter time.Duration `json:"retryAfterNs,omitempty"`
}

// LimitState is the state of one limit.
type LimitState struct {
	// Name is "hour", "day", "month", "total", "burst" or "concurrent", or a
	// named limit and its window, such as "ai:hour" or "tokens:minute". A key's
	// cap inside an account has "key:" in front.
	Name string `json:"name"`

	// Used includes the units that running requests hold.
	Limit     int64 `json:"limit"`
	Used      int64 `json:"used"`
	Remaining int64 `json:"remaining"`

	// Window is the time in which Limit may be used, and ResetAt when all of it
	// is free again. Both are zero for a total, and Window for concurrency.
	Window  time.Duration `json:"windowNs,omitempty"`
	ResetAt time.Time     `json:"resetAt,omitzero"`
}

func statesOf(charge *limit.Charge) []LimitState {
	states := make([]LimitState, 0, 6)
	for state := range charge.States {
		states = append(states, LimitState(state))
	}
	return states
}

// CheckRateLimit returns the state of all of a key's limits, named ones too,
// and spends nothing. For a key in an account, these are the account's limits and
// the key's caps. Exceeded and RetryAfter describe a request of cost 1 that asks
// for no named limit.
func (s *Service) CheckRateLimit(ctx context.Context, id string) (*RateLimit, error) {
	key, err := s.loadLimitedKey(ctx, id)
	if err != nil {
		return nil, err
	}
	return s.checkLimits(ctx, &key.limits)
}

// CheckAccountRateLimit is [Service.CheckRateLimit] for the limits that an
// account's live keys share, or its test keys.
func (s *Service) CheckAccountRateLimit(ctx context.Context, userID string, environment Environment) (*RateLimit, error) {
	account, err := s.loadAccountLimits(ctx, userID, environment)
	if err != nil {
		return nil, err
	}
	return s.checkLimits(ctx, account)
}

func (s *Service) checkLimits(ctx context.Context, key *limit.Key) (*RateLimit, error) {
	state := &RateLimit{ObserveOnly: key.Plan.Scope.Observe}
	err := s.readLimits(ctx, key, key.Names(), func(charge *limit.Charge) {
		state.Limits = statesOf(charge)
		if obstacle, found := charge.ObstacleToPlainRequest(); found {
			state.Exceeded = obstacle.Name
			state.RetryAfter = obstacle.Wait
		}
	})
	if err != nil {
		return nil, err
	}
	return state, nil
}

// readLimits shows fn the counters as a request with these named limits would
// meet them.
func (s *Service) readLimits(ctx context.Context, key *limit.Key, named []string, fn func(*limit.Charge)) error {
	if !s.enter(0) {
		return ErrClosed
	}
	defer s.leave(0)
	charge := limit.Charge{Named: named, Cost: 1}
	defer charge.Free()
	if err := charge.Read(ctx, s.cfg.Cache, key, s.Now()); err != nil {
		return failed("check limits", err)
	}
	fn(&charge)
	return nil
}

// loadLimitedKey returns an error for a key that has no limits, as its tier is gone.
func (s *Service) loadLimitedKey(ctx context.Context, id string) (*loadedKey, error) {
	key, err := s.loadKeyByID(ctx, id)
	if err != nil {
		return nil, err
	}
	if key.tier == nil {
		return nil, invalid("Tier", s.catalog.unknownTier(key.tierName))
	}
	return key, nil
}

// loadAccountLimits returns what a key of the account would draw on, if it had no caps.
func (s *Service) loadAccountLimits(ctx context.Context, userID string, environment Environment) (*limit.Key, error) {
	if !environment.valid() {
		return nil, invalid("Environment", environmentRule)
	}
	if err := cmp.Or(checkUserID(userID), s.needMeters()); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, s.callTimeout())
	defer cancel()
	account, err := s.books.Load(ctx, userID, "", environment == Test)
	if err != nil {
		return nil, failed("read the account", err)
	}
	if account == nil {
		return nil, ErrNoAccount
	}
	t := s.catalog.tiers[account.Tier]
	if t == nil {
		return nil, invalid("Tier", s.catalog.unknownTier(account.Tier))
	}
	key := new(limit.Key)
	drawOnAccount(key, userID, &limit.Account{Loaded: account, Test: environment == Test}, t)
	key.Reset = limit.DecodeReset(key.Subject, s.Now(), account.Reset)
	return key, nil
}

// Balance is what an account has used and has left in its open cycle.
type Balance struct {
	From time.Time `json:"from"`
	To   time.Time `json:"to"` // when it renews

	// Meters has every meter that some tier sells.
	Meters map[string]MeterBalance `json:"meters"`
}

// MeterBalance is one meter of a [Balance].
type MeterBalance struct {
	Used int64 `json:"used"`
	Held int64 `json:"held"` // by running requests

	// Included is the cycle's allowance. For test keys it is Allowance.Test.
	Included   int64 `json:"included"`
	CreditLeft int64 `json:"creditLeft"`

	// Remaining is what may still be used of the allowance, the credit and the
	// overage together, of which Held is a part. It may be [Unlimited].
	Remaining int64 `json:"remaining"`
}

// Balance reads the counters of an account's live keys, or of its test keys, and
// spends nothing. Unlike a [Statement], it does not wait for a flush.
func (s *Service) Balance(ctx context.Context, userID string, environment Environment) (*Balance, error) {
	key, err := s.loadAccountLimits(ctx, userID, environment)
	if err != nil {
		return nil, err
	}
	if !s.enter(0) {
		return nil, ErrClosed
	}
	defer s.leave(0)
	counters, terms, err := limit.Allowances(ctx, s.cfg.Cache, key, s.catalog.sold, s.Now())
	if err != nil {
		return nil, failed("read the balance", err)
	}
	balance := &Balance{From: terms.From, To: terms.To, Meters: map[string]MeterBalance{}}
	for i, meter := range s.catalog.sold {
		available := terms.Meters[meter]
		if environment == Test {
			available = billing.Available{Included: available.Test}
		}
		balance.Meters[meter] = balanceOf(available, &counters[i])
	}
	return balance, nil
}

func balanceOf(available billing.Available, counter *cache.CounterState) MeterBalance {
	used := counter.Used[cache.Cycle]
	b := MeterBalance{
		Used: used, Held: counter.Held[cache.Cycle], Included: available.Included,
		CreditLeft: available.Credit - limit.CreditUsed(available, used), Remaining: available.Live(),
	}
	if b.Remaining != Unlimited {
		b.Remaining = max(0, b.Remaining-used)
	}
	return b
}

// ResetRateLimits empties the windows of a key's limits that are open, fills its
// bucket and ends a cool-off. It is audited, holds on every node as promptly as a
// revocation does, and changes no total, allowance, statement or report.
//
// On a shared tier it resets the limits that the user's present keys share. For a
// key in an account it resets the key's caps: see [Service.ResetAccountRateLimits].
func (s *Service) ResetRateLimits(ctx context.Context, id string) error {
	key, err := s.loadLimitedKey(ctx, id)
	if err != nil {
		return err
	}
	inAccount := key.limits.Account != nil
	resets := limit.Resets{}
	err = s.readLimits(ctx, &key.limits, s.catalog.meters(), func(charge *limit.Charge) {
		resets.Add(key.resetName(), charge.ResetOf(inAccount))
	})
	if err != nil {
		return err
	}

	reset := func(d *draft) {
		d.Reset = resets.Encode()
		d.audit.Kind = AuditLimitsReset
		d.force = true
	}
	if key.pool != "" && !inAccount {
		_, err = s.changeUser(ctx, key.tally.UserID, unrevoked, func(d *draft) {
			if d.Tier == key.pool {
				reset(d)
			}
		})
	} else {
		_, err = s.changeKey(ctx, id, func(d *draft) error {
			reset(d)
			return d.editable()
		})
	}
	if err != nil {
		return err
	}
	var scope string
	if inAccount {
		scope = id
	}
	return s.refill(ctx, key.limits.Subject, scope)
}

// ResetAccountRateLimits is [Service.ResetRateLimits] for the limits that an
// account's live keys share, and those of its test keys. It leaves keys' caps alone.
func (s *Service) ResetAccountRateLimits(ctx context.Context, userID string) error {
	resets := limit.Resets{}
	for _, environment := range []Environment{Live, Test} {
		account, err := s.loadAccountLimits(ctx, userID, environment)
		if err != nil {
			return err
		}
		err = s.readLimits(ctx, account, s.catalog.meters(), func(charge *limit.Charge) {
			resets.Add(account.Subject, charge.ResetOf(false))
		})
		if err != nil {
			return err
		}
	}
	_, err := s.changeAccount(ctx, userID, func(_ context.Context, e *billing.Edit) (AuditEntry, error) {
		if e.Account == nil {
			return AuditEntry{}, ErrNoAccount
		}
		e.Account.Reset = resets.Encode()
		return AuditEntry{Kind: AuditLimitsReset, Changes: []Change{{Field: "limitsResetAt", To: e.Now.Format(time.RFC3339)}}}, nil
	})
	if err != nil {
		return err
	}
	for _, subject := range slices.Sorted(maps.Keys(resets)) {
		if err := s.refill(ctx, subject, ""); err != nil {
			return err
		}
	}
	return nil
}

// refill fills a bucket. In a cache that cannot, it fills in its own time.
func (s *Service) refill(ctx context.Context, subject, scope string) error {
	if refiller, ok := s.cfg.Cache.(cache.Refiller); ok {
		return failed("fill a bucket", refiller.Refill(ctx, subject, scope))
	}
	return nil
}
