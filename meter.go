package apikey

import (
	"cmp"
	"context"
	"maps"
	"net/http"
	"slices"
	"time"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/internal/billing"
	"github.com/apikey/apikey/internal/ledger"
	"github.com/apikey/apikey/internal/limit"
)

// Meter makes a route use units of a meter, which is a name in some tier's Meters
// or Limits.Named. The estimate is held while the request runs: it is admitted if
// what is used, what others hold and its own estimate fit. An estimate of 0 needs
// one unit left.
//
// When the request ends, its hold gives way to what the handler reported with
// [Spend]. Without Spend, the estimate is charged if the client got a 2xx or 101,
// and otherwise nothing. So Meter("calls", 1) bills successful calls only.
//
// A meter that is given twice, or by nested layers, is held once, at the highest
// estimate. It cannot also be among the request's [NamedLimits].
func Meter(name string, estimate int64) Option {
	return func(s *settings) {
		s.route.meters = append(s.route.meters, limit.Meter{Name: name, Estimate: estimate})
	}
}

// MeterFunc is [Meter] with an estimate that depends on the request. The function
// is called once, and only for a request that has a working key. If it reads the
// body, it must put one back for the handler. A result below 0 or above 10^15
// refuses the request with [ReasonInvalidEstimate].
func MeterFunc(name string, estimate func(*http.Request) int64) Option {
	return func(s *settings) {
		s.route.estimators = append(s.route.estimators, estimator{len(s.route.meters), estimate})
		Meter(name, 0)(s)
	}
}

// estimator gives the estimate of one of a route's meters.
type estimator struct {
	meter    int
	estimate func(*http.Request) int64
}

// estimated returns the route with its estimates for one request.
func (rt *route) estimated(r *http.Request) *route {
	if len(rt.estimators) == 0 {
		return rt
	}
	own := *rt
	own.estimators = nil
	own.meters = slices.Clone(rt.meters)
	for _, e := range rt.estimators {
		own.meters[e.meter].Estimate = e.estimate(r)
	}
	return &own
}

const unitsRule = "must be from 0 to 10^15"

func validUnits(n int64) bool { return n >= 0 && n <= billing.MaxAmount }

// checkMeters checks a route's meters, and marks those that are sold.
func (m *fieldErrors) checkMeters(c *catalog, rt *route) {
	for i, meter := range rt.meters {
		if !c.isMeter(meter.Name) {
			m.add("Meter", c.notAMeter(meter.Name))
		}
		if !validUnits(meter.Estimate) {
			m.add("Meter", "the estimate for "+quote(meter.Name)+" "+unitsRule)
		}
		rt.meters[i] = c.meter(meter.Name, meter.Estimate)
	}
	m.checkApart(rt.namedLimits, rt.meters)
	for _, e := range rt.estimators {
		m.check(e.estimate != nil, "MeterFunc", "needs a function")
	}
	m.check(len(rt.meters) == 0 || c.canMeter, "Meter", needsMeterLimiter)
}

func (m *fieldErrors) checkApart(namedLimits []string, meters []limit.Meter) {
	for _, meter := range meters {
		if slices.Contains(namedLimits, meter.Name) {
			m.add("Meter", quote(meter.Name)+" is also in NamedLimits; a request draws on a name in one way or the other")
		}
	}
}

const needsMeterLimiter = "needs a Cache that implements cache.MeterLimiter, as cache/memory and cache/rediscache do"

// checkCache checks that the cache can enforce the tiers.
func (m *fieldErrors) checkCache(c Cache, tiers []Tier) {
	if _, ok := c.(cache.MeterLimiter); ok || c == nil {
		return
	}
	for i, t := range tiers {
		m.check(len(t.Meters) == 0, indexed("Tiers", i)+".Meters", needsMeterLimiter)
		m.checkNoMinutes(indexed("Tiers", i)+".Limits.", t.Limits.Named)
	}
}

func (m *fieldErrors) checkNoMinutes(path string, named map[string]Quota) {
	for _, name := range slices.Sorted(maps.Keys(named)) {
		m.check(named[name].PerMinute == 0, path+"Named["+quote(name)+"].PerMinute", needsMeterLimiter)
	}
}

func (c *catalog) isMeter(name string) bool {
	return slices.Contains(c.limits, name) || slices.Contains(c.sold, name)
}

// meters returns all names that isMeter accepts.
func (c *catalog) meters() []string { return distinct(slices.Concat(c.limits, c.sold)) }

func (c *catalog) notAMeter(name string) string {
	return quote(name) + " is not in the Meters or the Limits.Named of any tier"
}

func (c *catalog) meter(name string, estimate int64) limit.Meter {
	return limit.NewMeter(name, estimate, slices.Contains(c.sold, name))
}

// Spend reports units of one of the route's meters, for the request that ctx
// belongs to. Calls add up, and are charged whatever the response's status. Spend
// of 0 makes the request free. It is safe for concurrent use.
//
// Spending is never refused, since the work is done. It may overshoot a limit, and
// then the next request is refused. Spend fails only if units is not from 0 to
// 10^15, if the route lacks the meter, or with [ErrClosed].
//
// While the request runs, Spend waits for no server. After the handler has
// returned it adds to what was charged, so a handler that leaves the reporting for
// later first spends 0, or the estimate is charged as well.
func Spend(ctx context.Context, meter string, units int64) error {
	return handleFrom(ctx).spend(ctx, meter, units)
}

// Spend is the function [Spend] for the request that r admitted. It may be called
// before and after [Result.Finish].
func (r *Result) Spend(ctx context.Context, meter string, units int64) error {
	return r.requestHandle().spend(ctx, meter, units)
}

// Remaining returns how many more units of one of the route's meters the request
// can spend within all of its enforced limits and its allowance. That includes
// what the request holds itself. It is [Unlimited] if nothing bounds the meter.
//
// It follows changes to the account, such as a top-up. It asks the cache, so a
// stream should call it now and then, not for each unit.
func Remaining(ctx context.Context, meter string) (int64, error) {
	return handleFrom(ctx).remaining(ctx, meter)
}

// Remaining is the function [Remaining] for the request that r admitted.
func (r *Result) Remaining(ctx context.Context, meter string) (int64, error) {
	return r.requestHandle().remaining(ctx, meter)
}

// handleFrom returns nil if ctx belongs to no admitted request.
func handleFrom(ctx context.Context) *handle {
	if source, ok := ctx.Value(resultKey{}).(resultSource); ok {
		return source.requestHandle()
	}
	return nil
}

func lacksMeter(name string) error {
	return invalid("meter", quote(name)+" is not a meter of an admitted request; give its route the option Meter")
}

// findMeter returns the request's key and one of its meters. Running is nil unless
// the request still has its hold. The caller holds the lock.
func (h *handle) findMeter(name string) (key *loadedKey, meter limit.Meter, running *limit.Running, err error) {
	key, meters := h.key, h.meters
	if r := h.request; r != nil {
		key, meters = r.key, r.meters
		if r.charge.Taken {
			running = r.charge.Meter(name)
		}
	}
	for _, meter := range meters {
		if meter.Name == name {
			return key, meter, running, nil
		}
	}
	return nil, meter, nil, lacksMeter(name)
}

func (h *handle) spend(ctx context.Context, name string, units int64) error {
	if !validUnits(units) {
		return invalid("units", unitsRule)
	}
	if h == nil {
		return lacksMeter(name)
	}
	s := h.svc
	h.mu.Lock()
	key, meter, running, err := h.findMeter(name)
	if running != nil {
		// Under the lock, so that the request cannot end, and Close flush, between
		// the two steps.
		now := s.clockAt(time.Now())
		h.request.charge.Spend(running, units, now)
		s.storeUnits(key, &h.request.tallyStripe, name, units, h.request.countedAt(now))
	}
	h.mu.Unlock()

	switch {
	case err != nil || units == 0:
		return err
	case running == nil:
		return s.spendLate(ctx, key, meter, units)
	default:
		s.tellUnits(key, name, units)
		return nil
	}
}

// spendLate counts the units of a request that has ended.
func (s *Service) spendLate(ctx context.Context, key *loadedKey, meter limit.Meter, units int64) error {
	if !s.enter(0) {
		return ErrClosed
	}
	defer s.leave(0)
	key = s.catchUp(ctx, key)
	now := s.Now()
	// The cache comes first: if it had to restore the counters after the units
	// were stored, it would count them twice.
	s.addToCache(ctx, key, meter, units, now)
	s.storeUnits(key, new(ledger.Stripe), meter.Name, units, now)
	s.tellUnits(key, meter.Name, units)
	return nil
}

// addToCache adds units to the counters. They are billed even if it fails.
func (s *Service) addToCache(ctx context.Context, key *loadedKey, meter limit.Meter, units int64, now time.Time) {
	// A request's context has usually ended by now. The cache has its own deadlines.
	if err := limit.AddUnits(context.WithoutCancel(ctx), s.cfg.Cache, &key.limits, meter, units, now); err != nil {
		s.logSparsely.Do(func() {
			s.cfg.Logger.Warn("apikey: units were stored, but the cache could not count them", "meter", meter.Name, "error", err)
		})
	}
}

// storeUnits adds units to what the next flush writes: to reports, and to the
// totals from which statements are made and counters are restored.
func (s *Service) storeUnits(key *loadedKey, stripe *ledger.Stripe, meter string, units int64, now time.Time) {
	if units == 0 {
		return
	}
	s.ledger.AddUnits(&key.tally, stripe, now, meter, units)
	if account := key.limits.Account; account != nil {
		account.Spend(now, meter, units)
	} else {
		s.ledger.Spend(&key.tally, stripe, key.pool, []cache.Quota{{Name: meter}}, cache.SpendAt(now, 0).Hour, units)
	}
}

func (h *handle) remaining(ctx context.Context, name string) (int64, error) {
	if h == nil {
		return 0, lacksMeter(name)
	}
	var own limit.OwnHold
	h.mu.Lock()
	key, meter, running, err := h.findMeter(name)
	if running != nil {
		own = h.request.charge.HoldOf(running)
	}
	h.mu.Unlock()
	if err != nil {
		return 0, err
	}
	key = h.svc.catchUp(ctx, key)
	left, err := limit.Left(ctx, h.svc.cfg.Cache, &key.limits, meter, own, h.svc.Now())
	return left, failed("check limits", err)
}

// SpendRequest describes units that a job has used on behalf of a key.
type SpendRequest struct {
	Meter string `json:"meter"`
	Units int64  `json:"units"`

	// Reference names the job. It has 1 to 255 characters, and is remembered for
	// 400 days. One job may use it for several meters.
	Reference string `json:"reference"`
}

// SpendForKey reports units without a request, as a queued job does. The key may
// have stopped working since, but must not have been deleted. Like [Spend], it is
// never refused for a limit.
//
// A repeat of a reference, for the same key and meter, changes nothing and returns
// false, even if calls race on several nodes. With another amount it is a
// [*ConflictError].
// The units of an account are in the store when the call returns.
func (s *Service) SpendForKey(ctx context.Context, id string, req SpendRequest) (counted bool, err error) {
	var m fieldErrors
	m.check(s.catalog.isMeter(req.Meter), "Meter", s.catalog.notAMeter(req.Meter))
	m.check(validUnits(req.Units), "Units", unitsRule)
	m.checkText("Reference", req.Reference, 1, maxReferenceLen)
	if err := m.err(); err != nil {
		return false, err
	}
	if err := s.needMeters(); err != nil {
		return false, err
	}
	if !s.enter(0) {
		return false, ErrClosed
	}
	defer s.leave(0)
	key, err := s.loadKeyByID(ctx, id)
	if err != nil {
		return false, err
	}

	// If the cache had to restore the counters after the report was stored, it
	// would count these units twice. Adding none makes it do so now.
	meter := s.catalog.meter(req.Meter, 0)
	s.addToCache(ctx, key, meter, 0, s.Now())
	counted, err = s.books.Report(ctx, billing.Report{
		UserID: key.tally.UserID, KeyID: id, Test: key.environment == Test,
		Meter: req.Meter, Units: req.Units, Reference: req.Reference,
	})
	if !counted || req.Units == 0 {
		return counted, s.billingErr(err)
	}

	now := s.Now()
	s.addToCache(ctx, key, meter, req.Units, now)
	if key.limits.Account != nil { // whose totals the report has written
		s.ledger.AddUnits(&key.tally, new(ledger.Stripe), now, req.Meter, req.Units)
	} else {
		s.storeUnits(key, new(ledger.Stripe), req.Meter, req.Units, now)
	}
	s.tellUnits(key, req.Meter, req.Units)
	return true, nil
}

// needMeters returns an error unless both back ends can keep accounts.
func (s *Service) needMeters() error { return cmp.Or(s.needAccountCache(), s.needBooks()) }

// UnitsObservation describes units that were spent, for metrics.
type UnitsObservation struct {
	Meter       string
	Tier        string
	Environment Environment
	Units       int64
}

// ObserveUnits calls fn whenever units are counted, until stop is called. It does
// so on the goroutine that reports them, so fn must be quick and safe for
// concurrent use.
func (s *Service) ObserveUnits(fn func(UnitsObservation)) (stop func()) {
	return s.unitObservers.Add(fn)
}

func (s *Service) tellUnits(key *loadedKey, meter string, units int64) {
	if units > 0 && s.unitObservers.Any() {
		s.unitObservers.Tell(UnitsObservation{Meter: meter, Tier: key.tierName, Environment: key.environment, Units: units})
	}
}
