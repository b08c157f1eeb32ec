package apikey

import (
	"cmp"
	"context"
	"encoding/json"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/apikey/apikey/internal/audit"
	"github.com/apikey/apikey/internal/billing"
	"github.com/apikey/apikey/internal/catalog"
	"github.com/apikey/apikey/internal/collect"
	"github.com/apikey/apikey/internal/counter"
	"github.com/apikey/apikey/internal/fault"
	"github.com/apikey/apikey/internal/keystore"
	"github.com/apikey/apikey/internal/limit"
	"github.com/apikey/apikey/internal/loaded"
	"github.com/apikey/apikey/internal/record"
	"github.com/apikey/apikey/internal/text"
)

// Limits bounds the use of a key. Zero means no limit. One decision covers them
// all: a request is charged to every one or to none.
type Limits struct {
	// These count in calendar windows of UTC, and a week begins on Monday. For an
	// account, every PerMonth means its cycle. Total never resets.
	PerMinute int64 `json:"perMinute,omitempty"`
	PerHour   int64 `json:"perHour,omitempty"`
	PerDay    int64 `json:"perDay,omitempty"`
	PerWeek   int64 `json:"perWeek,omitempty"`
	PerMonth  int64 `json:"perMonth,omitempty"`
	Total     int64 `json:"total,omitempty"`

	// Burst is a token bucket that gains Burst tokens each BurstWindow (default
	// a second) and holds Burst × BurstMultiplier (default 1). After it refuses,
	// all requests are refused for BlockDuration.
	Burst           int64         `json:"burst,omitempty"`
	BurstWindow     time.Duration `json:"burstWindowNs,omitempty"`
	BurstMultiplier float64       `json:"burstMultiplier,omitempty"`
	BlockDuration   time.Duration `json:"blockDurationNs,omitempty"`

	// Concurrent caps the requests in flight.
	Concurrent int64 `json:"concurrent,omitempty"`

	// Named quotas apply, on top of the rest, where a route asks for them with
	// [NamedLimits] or [Meter]. A name that only other tiers have is no limit here.
	Named map[string]Quota `json:"named,omitempty"`

	// ObserveOnly reports requests that exceed a limit, and admits them.
	ObserveOnly bool `json:"observeOnly,omitempty"`
}

func (l Limits) stored() limit.Limits {
	return limit.Limits{
		Quota: limit.Quota{
			PerMinute: l.PerMinute, PerHour: l.PerHour, PerDay: l.PerDay, PerWeek: l.PerWeek, PerMonth: l.PerMonth, Total: l.Total,
		},
		Burst:           l.Burst,
		BurstWindow:     l.BurstWindow,
		BurstMultiplier: l.BurstMultiplier,
		BlockDuration:   l.BlockDuration,
		Concurrent:      l.Concurrent,
		Named:           collect.MapValues(l.Named, func(q Quota) limit.Quota { return limit.Quota(q) }),
		ObserveOnly:     l.ObserveOnly,
	}
}

// Quota is the limits on one named counter, in the windows of [Limits]. Zero means no limit.
type Quota struct {
	PerMinute int64 `json:"perMinute,omitempty"`
	PerHour   int64 `json:"perHour,omitempty"`
	PerDay    int64 `json:"perDay,omitempty"`
	PerWeek   int64 `json:"perWeek,omitempty"`
	PerMonth  int64 `json:"perMonth,omitempty"`
	Total     int64 `json:"total,omitempty"`
}

// Overrides is where one key differs from its tier. A nil field, or a name that
// is absent, follows the tier; a pointer to zero lifts the limit:
//
//	apikey.Overrides{PerHour: new(int64(5000)), Concurrent: new(int64(0))}
//
// For a key in an account they are caps inside the account's limits, and lift
// nothing. Named may then cap the key's units of any meter.
type Overrides struct {
	PerMinute       *int64           `json:"perMinute,omitempty"`
	PerHour         *int64           `json:"perHour,omitempty"`
	PerDay          *int64           `json:"perDay,omitempty"`
	PerWeek         *int64           `json:"perWeek,omitempty"`
	PerMonth        *int64           `json:"perMonth,omitempty"`
	Total           *int64           `json:"total,omitempty"`
	Burst           *int64           `json:"burst,omitempty"`
	BurstWindow     *time.Duration   `json:"burstWindowNs,omitempty"`
	BurstMultiplier *float64         `json:"burstMultiplier,omitempty"`
	BlockDuration   *time.Duration   `json:"blockDurationNs,omitempty"`
	Concurrent      *int64           `json:"concurrent,omitempty"`
	Named           map[string]Quota `json:"named,omitempty"`
	ObserveOnly     *bool            `json:"observeOnly,omitempty"`

	Entitlements map[string]int64 `json:"entitlements,omitempty"`
}

func (o Overrides) setsLimit() bool {
	return cmp.Or(o.PerMinute, o.PerHour, o.PerDay, o.PerWeek, o.PerMonth, o.Total, o.Burst, o.Concurrent) != nil
}

func overridesOf(k *record.Key) Overrides { return decodeLimits[Overrides](k.Overrides) }

func decodeLimits[T Overrides | Caps](encoded []byte) T {
	if len(encoded) == 0 {
		var none T
		return none
	}
	decoded := new(T)
	_ = json.Unmarshal(encoded, decoded) // It was encoded from this type.
	return *decoded
}

// encodeLimits returns nil if no limit is set.
func encodeLimits[T Overrides | Caps](limits T) json.RawMessage {
	encoded, err := json.Marshal(limits)
	if err != nil || string(encoded) == "{}" { // only a number that validation refuses can fail
		return nil
	}
	return encoded
}

// Caps is the limits that a customer puts on one of their own keys, or on their account.
// They are kept apart from [Overrides], and can only lower a limit. Zero is no cap.
//
// In an account, a key's caps count its own use, and in money what that costs.
// Otherwise they lower the limits on
// the counters that the key draws on, which on a shared tier are shared.
type Caps struct {
	PerMinute  int64            `json:"perMinute,omitempty"`
	PerHour    int64            `json:"perHour,omitempty"`
	PerDay     int64            `json:"perDay,omitempty"`
	PerWeek    int64            `json:"perWeek,omitempty"`
	PerMonth   int64            `json:"perMonth,omitempty"`
	Total      int64            `json:"total,omitempty"`
	Burst      int64            `json:"burst,omitempty"` // a second
	Concurrent int64            `json:"concurrent,omitempty"`
	Named      map[string]Quota `json:"named,omitempty"` // by named limit or meter
}

// SetKeyCaps replaces the caps of a key that is not revoked. The zero Caps removes
// them. A cap applies to what the key has used so far. It is safe to let customers
// call this for their own keys.
func (s *Service) SetKeyCaps(ctx context.Context, id string, caps Caps) (*Key, error) {
	var m fieldErrors
	var stored json.RawMessage
	if m.checkListLen("Caps.Named", len(caps.Named)) {
		stored = encodeLimits(caps)
		m.checkStoredLimits(s.catalog, "Caps.", stored)
	}
	if err := m.err(); err != nil {
		return nil, err
	}
	return viewChanged(s.keys.Change(ctx, id, func(d *keystore.Draft) error {
		d.Caps = stored
		d.Audit.Kind = audit.Updated
		return editable(d)
	}))
}

// overrides checks o and returns its stored form.
func (m *fieldErrors) overrides(c *catalog.Catalog, o Overrides) json.RawMessage {
	if !m.checkListLen("Overrides.Named", len(o.Named)) || !m.checkListLen("Overrides.Entitlements", len(o.Entitlements)) {
		return nil
	}
	if n := o.BurstMultiplier; n != nil && (math.IsNaN(*n) || math.IsInf(*n, 0)) {
		m.add("Overrides.BurstMultiplier", multiplierRule)
		o.BurstMultiplier = nil // which JSON could not hold
	}
	stored := encodeLimits(o)
	m.checkStoredLimits(c, "Overrides.", stored)
	for _, name := range slices.Sorted(maps.Keys(o.Entitlements)) {
		m.checkText("Overrides.Entitlements", name, 1, maxNameLen)
		m.check(o.Entitlements[name] >= 0, "Overrides.Entitlements", text.Quote(name)+" must not be negative")
	}
	return stored
}

// checkStoredLimits checks Overrides or Caps, which can name only what the tiers have,
// and any further meters.
func (m *fieldErrors) checkStoredLimits(c *catalog.Catalog, path string, stored []byte, further ...string) {
	l := limit.Limits{}.With(stored)
	m.checkLimits(path, l)
	for _, name := range slices.Sorted(maps.Keys(l.Named)) {
		if name == "" || !slices.Contains(further, name) {
			m.note(path+"Named", c.CheckMeter(name))
		}
	}
	m.checkWindows(c.Cache, path, l)
}

const (
	maxBurstSpan   = 31 * day
	multiplierRule = "must be from 1 to 1,000"
)

func (m *fieldErrors) checkLimits(path string, l limit.Limits) {
	m.checkQuota(path, l.Quota)
	m.checkAmounts(path, map[string]int64{"Burst": l.Burst, "Concurrent": l.Concurrent})
	windowInRange := l.BurstWindow >= time.Millisecond && l.BurstWindow <= maxBurstSpan
	multiplierInRange := l.BurstMultiplier >= 1 && l.BurstMultiplier <= 1000
	m.check(l.BurstWindow == 0 || windowInRange, path+"BurstWindow", "must be from a millisecond to 31 days")
	m.check(l.BlockDuration >= 0 && l.BlockDuration <= maxBurstSpan, path+"BlockDuration", "must be from zero to 31 days")
	m.check(l.BurstMultiplier == 0 || multiplierInRange, path+"BurstMultiplier", multiplierRule)
	for _, name := range slices.Sorted(maps.Keys(l.Named)) {
		field := path + "Named[" + text.Quote(name) + "]"
		m.check(text.IsName(name), field, text.NameRule)
		m.checkQuota(field+".", l.Named[name])
	}
}

func (m *fieldErrors) checkQuota(path string, q limit.Quota) {
	m.checkAmounts(path, map[string]int64{
		"PerMinute": q.PerMinute, "PerHour": q.PerHour, "PerDay": q.PerDay, "PerWeek": q.PerWeek, "PerMonth": q.PerMonth, "Total": q.Total,
	})
}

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
	// Name is "minute", "hour", "day", "week", "month", "total", "burst" or
	// "concurrent", or a named limit and its window, such as "ai:hour". A key's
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
	return s.checkLimits(ctx, &key.Limits)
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
	state := &RateLimit{ObserveOnly: key.Plan.Observe}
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
	leave, err := s.inFlight.Hold()
	if err != nil {
		return err
	}
	defer leave()
	charge := limit.Charge{Named: named, Cost: 1}
	if err := charge.Ask(ctx, s.limiter, key, s.Now(), counter.ReadExactly); err != nil {
		return fault.In("check limits", err)
	}
	fn(&charge)
	return nil
}

// loadLimitedKey returns an error for a key that has no limits, as its tier is gone.
func (s *Service) loadLimitedKey(ctx context.Context, id string) (*loaded.Key, error) {
	key, err := s.table.ByID(ctx, id)
	if err != nil {
		return nil, err
	}
	if key.Tier == nil {
		return nil, invalid("Tier", s.catalog.CheckTier(key.TierName))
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
	ctx, cancel := context.WithTimeout(ctx, s.cfg.callTimeout())
	defer cancel()
	account, err := s.books.Load(ctx, userID, "", environment == Test)
	if err != nil {
		return nil, fault.In("read the account", err)
	}
	if account == nil {
		return nil, ErrNoAccount
	}
	t := s.catalog.Tiers[account.Tier]
	if t == nil {
		return nil, invalid("Tier", s.catalog.CheckTier(account.Tier))
	}
	name := limit.AccountName{UserID: userID, ID: account.ID, Test: environment == Test}
	return s.table.AccountLimits(ctx, name, account, t), nil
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
	inAccount := key.Limits.Account != nil
	resets := limit.Resets{}
	err = s.readLimits(ctx, &key.Limits, s.catalog.Meters(), func(charge *limit.Charge) {
		resets.Add(key.ResetName(), charge.ResetOf(inAccount))
	})
	if err != nil {
		return err
	}

	reset := func(d *keystore.Draft) {
		d.Reset = resets.Encode()
		d.Audit.Kind = audit.LimitsReset
		d.Force = true
	}
	if key.SharedTier != "" && !inAccount {
		_, err = s.keys.ChangeUser(ctx, key.UserID(), record.Unrevoked, func(d *keystore.Draft) {
			if d.Tier == key.SharedTier {
				reset(d)
			}
		})
	} else {
		_, err = s.keys.Change(ctx, id, func(d *keystore.Draft) error {
			reset(d)
			return editable(d)
		})
	}
	if err != nil {
		return err
	}
	var scope string
	if inAccount {
		scope = id
	}
	return s.limiter.Refill(ctx, key.Limits.Subject, scope)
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
		err = s.readLimits(ctx, account, s.catalog.Meters(), func(charge *limit.Charge) {
			resets.Add(account.Subject, charge.ResetOf(false))
		})
		if err != nil {
			return err
		}
	}
	_, err := s.changeAccount(ctx, userID, func(_ context.Context, e *billing.Edit, entry *audit.Entry) error {
		if e.Account == nil {
			return ErrNoAccount
		}
		e.Account.Reset = resets.Encode()
		entry.Kind = audit.LimitsReset
		entry.Changes = []audit.Change{{Field: "limitsResetAt", To: e.Now.Format(time.RFC3339)}}
		return nil
	})
	if err != nil {
		return err
	}
	for _, subject := range slices.Sorted(maps.Keys(resets)) {
		if err := s.limiter.Refill(ctx, subject, ""); err != nil {
			return err
		}
	}
	return nil
}
