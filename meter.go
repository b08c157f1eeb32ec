package apikey

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/internal/billing"
	"github.com/apikey/apikey/internal/calendar"
	"github.com/apikey/apikey/internal/catalog"
	"github.com/apikey/apikey/internal/fault"
	"github.com/apikey/apikey/internal/limit"
	"github.com/apikey/apikey/internal/loaded"
	"github.com/apikey/apikey/internal/spend"
	"github.com/apikey/apikey/internal/text"
	"github.com/apikey/apikey/internal/window"
)

// Meter makes a route use units of a meter, which is a name in some tier's Meters,
// Rates or Limits.Named. The estimate is held while the request runs: it is admitted if
// what is used, what others hold and its own estimate fit. An estimate of 0 needs
// one unit left. If the meter has a rate, the same decision holds what the units would cost.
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

const unitsRule = "must be from 0 to 10^15"

func validUnits(n int64) bool { return n >= 0 && n <= billing.MaxAmount }

// checkMeters checks a route's meters, and marks those that are sold.
func (m *fieldErrors) checkMeters(c *catalog.Catalog, rt *route) {
	for i, meter := range rt.meters {
		if why := c.CheckMeter(meter.Name); why != "" {
			m.add("Meter", why)
		} else {
			rt.meters[i] = c.Meter(meter.Name, meter.Estimate)
		}
		if !validUnits(meter.Estimate) {
			m.add("Meter", "the estimate for "+text.Quote(meter.Name)+" "+unitsRule)
		}
	}
	m.checkApart(rt.namedLimits, rt.meters)
	for _, e := range rt.estimators {
		m.check(e.one != nil || e.many != nil, e.option, "needs a function")
	}
	m.check(len(rt.meters)+len(rt.estimators) == 0 || c.CanMeter, "Meter", needsMeterLimiter)
}

func (m *fieldErrors) checkApart(namedLimits []string, meters []limit.Meter) {
	for _, meter := range meters {
		if slices.Contains(namedLimits, meter.Name) {
			m.add("Meter", text.Quote(meter.Name)+" is also in NamedLimits; a request draws on a name in one way or the other")
		}
	}
}

const (
	needsMeterLimiter = "needs a Cache that implements cache.MeterLimiter, as this module's caches do"
	needsOwnCache     = "needs one of this module's caches, such as cache/memory"
)

// checkCache checks that the cache can enforce the tiers.
func (m *fieldErrors) checkCache(c Cache, tiers []Tier) {
	if c == nil {
		return
	}
	_, canMeter := c.(cache.MeterLimiter)
	for i, t := range tiers {
		m.check(len(t.Meters) == 0 || canMeter, indexed("Tiers", i)+".Meters", needsMeterLimiter)
		m.check(len(t.Rates) == 0 || canMeter, indexed("Tiers", i)+".Rates", needsMeterLimiter)
		m.checkWindows(c, indexed("Tiers", i)+".Limits.", t.Limits.stored())
	}
}

// checkWindows checks that the cache counts in each window that has a limit.
func (m *fieldErrors) checkWindows(c cache.Limiter, path string, l limit.Limits) {
	check := func(path string, q limit.Quota) {
		m.check(q.PerMinute == 0 || limit.Counts(c, window.Minute), path+"PerMinute", needsMeterLimiter)
		m.check(q.PerWeek == 0 || limit.Counts(c, window.Week), path+"PerWeek", needsOwnCache)
	}
	check(path, l.Quota)
	for _, name := range slices.Sorted(maps.Keys(l.Named)) {
		check(path+"Named["+text.Quote(name)+"].", l.Named[name])
	}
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
// can spend within all of its enforced limits and its allowance, and the balance
// can pay for. That includes what the request holds of the meter itself. It is
// [Unlimited] if nothing bounds the meter.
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

// MoneySpent returns what the units that a running request has spent cost, in millionths,
// for a handler to tell its client. The currency is empty if none of its meters has a
// rate. It asks no server.
//
// The amount is rounded up, and can be too high while requests race for the last
// included units or across a step of a rate. Only a [Statement] is exact.
func MoneySpent(ctx context.Context) (amount int64, currency string) {
	h := handleFrom(ctx)
	if h == nil {
		return 0, ""
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.request == nil || !h.request.charge.Taken {
		return 0, ""
	}
	return h.request.charge.MoneySpent()
}

// handleFrom returns nil if ctx belongs to no admitted request.
func handleFrom(ctx context.Context) *handle {
	if source, ok := ctx.Value(resultKey{}).(resultSource); ok {
		return source.requestHandle()
	}
	return nil
}

func lacksMeter(name string) error {
	return invalid("meter", text.Quote(name)+" is not a meter of an admitted request; give its route the option Meter")
}

// findMeter returns the request's key and one of its meters. Running is nil unless
// the request still has its hold. The caller holds the lock.
func (h *handle) findMeter(name string) (key *loaded.Key, meter limit.Meter, running *limit.Running, err error) {
	var meters []limit.Meter
	if h.ended != nil {
		key, meters = h.ended.key, h.ended.meters
	}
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
	var cost billing.Cost
	if running != nil {
		// Under the lock, so that the request cannot end, and Close flush, between
		// the two steps.
		now := h.request.charge.CountedAt(s.cfg.clockAt(time.Now()))
		h.request.charge.Spend(running, units, now)
		cost = running.Cost
		s.spending.Units(key, &h.request.tallyStripe, name, units, cost, now)
	}
	h.mu.Unlock()

	switch {
	case err != nil || units == 0:
		return err
	case running == nil:
		return h.spendLate(ctx, key, meter, units)
	default:
		s.spending.Tell(key, name, units, cost)
		return nil
	}
}

// spendLate counts the units of a request that has ended.
func (h *handle) spendLate(ctx context.Context, key *loaded.Key, meter limit.Meter, units int64) error {
	s := h.svc
	leave, err := s.inFlight.Hold()
	if err != nil {
		return err
	}
	defer leave()
	s.spending.Late(ctx, s.table.CatchUp(ctx, key), meter, units)
	return nil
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
	key = h.svc.table.CatchUp(ctx, key)
	left, err := h.svc.limiter.Left(ctx, &key.Limits, meter, own, h.svc.Now())
	return left, fault.In("check limits", err)
}

// SpendRequest describes units that a job has used on behalf of a key.
type SpendRequest struct {
	Meter string `json:"meter"`
	Units int64  `json:"units"`

	// Reference names the job. It has 1 to 255 characters, and is remembered for
	// 400 days. One job may use it for several meters.
	Reference string `json:"reference"`

	// Time is when the work was done, at most 400 days ago. Zero is now. It decides the
	// cycle, the price and the credit of an account's units.
	Time time.Time `json:"time,omitzero"`
}

// SpendResult is the outcome of [Service.SpendForKey].
type SpendResult struct {
	// Repeated says that an earlier call counted the units, and that this one
	// changed nothing.
	Repeated bool `json:"repeated"`
}

// SpendForKey reports units without a request, as a queued job does. The key may
// have stopped working since, but must not have been deleted. Like [Spend], it is
// never refused for a limit.
//
// A repeat of a reference, for the same key and meter, changes nothing, even if
// calls race on several nodes. With another amount it is a [*ReferenceConflictError].
// The units of an account are in the store when the call returns.
//
// It needs a Store that implements [store.Accounts] and a Cache that implements
// [cache.MeterLimiter], and otherwise wraps [errors.ErrUnsupported].
func (s *Service) SpendForKey(ctx context.Context, id string, req SpendRequest) (*SpendResult, error) {
	var m fieldErrors
	m.note("Meter", s.catalog.CheckMeter(req.Meter))
	m.check(validUnits(req.Units), "Units", unitsRule)
	m.checkText("Reference", req.Reference, 1, maxReferenceLen)
	age := s.Now().Sub(req.Time)
	plausible := age >= -calendar.ClockTolerance && age <= billing.ReportsKeptFor
	m.check(req.Time.IsZero() || plausible, "Time", "must be within the last 400 days")
	if err := m.err(); err != nil {
		return nil, err
	}
	if err := s.needMeters(); err != nil {
		return nil, err
	}
	leave, err := s.inFlight.Hold()
	if err != nil {
		return nil, err
	}
	defer leave()
	key, err := s.table.ByID(ctx, id)
	if err != nil {
		return nil, err
	}
	counted, err := s.spending.Job(ctx, key, s.catalog.Meter(req.Meter, 0), req.Units, req.Reference, req.Time)
	if err != nil {
		return nil, billingErr(err)
	}
	return &SpendResult{Repeated: !counted}, nil
}

// UnitsObservation describes units that were spent, for metrics.
type UnitsObservation struct {
	Meter       string
	Tier        string
	Environment Environment
	Units       int64

	// Cost is what the units cost in Currency, if the meter has a rate. It is worked out
	// before racing requests have ended, so only a [Statement] is exact.
	Cost     int64
	Currency string
}

// ObserveUnits calls fn whenever units are counted, until stop is called. It does
// so on the goroutine that reports them, so fn must be quick and safe for
// concurrent use.
func (s *Service) ObserveUnits(fn func(UnitsObservation)) (stop func()) {
	return s.spending.Observers.Add(func(o spend.Observation) {
		fn(UnitsObservation{
			Meter: o.Meter, Tier: o.Key.TierName, Environment: Environment(o.Key.Environment), Units: o.Units,
			Cost: o.Cost.Likely, Currency: o.Cost.Currency,
		})
	})
}
