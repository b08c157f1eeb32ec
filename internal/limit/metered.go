package limit

import (
	"context"
	"sync"
	"time"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/internal/billing"
)

// Meter is a meter that a route has. Make one with NewMeter.
type Meter struct {
	Name     string
	Estimate int64

	allowance string // its counter, if some tier sells the meter
}

// NewMeter returns a Meter. One that is sold draws on an account's allowance.
func NewMeter(name string, estimate int64, sold bool) Meter {
	m := Meter{Name: name, Estimate: estimate}
	if sold {
		m.allowance = allowanceCounter(name)
	}
	return m
}

// Sold reports whether the meter needs an account.
func (m Meter) Sold() bool { return m.allowance != "" }

// Running is a meter of a request that is being served.
type Running struct {
	Meter
	Spent    int64
	Reported bool // Spend was called, so the estimate is not charged

	held       int64 // what is left of its hold
	spentSince int64 // the part of Spent that came after the decision
	from, to   int   // its draws
}

// Kind says what a counter stands for.
type Kind int

// The kinds.
const (
	Limit     Kind = iota // of the key, its shared tier or its account
	Cap                   // of one key inside an account
	Allowance             // what an account has bought of a meter
)

// metered is the part of a Charge that a cache.MeterLimiter decides on.
type metered struct {
	meters   []Running
	terms    *billing.Terms // nil without an account
	charge   cache.MeterCharge
	draws    []draw // one for each of charge.Draws
	decision cache.MeterDecision
	hasSlots bool

	settlement cache.Settlement // kept here so that it is not allocated each time
}

// draw says what a cache.Draw is for.
type draw struct {
	kind  Kind
	quota string // empty for requests
	meter int    // an index into meters, if the draw is a hold
}

var spareMetered = sync.Pool{New: func() any { return new(metered) }}

func (c *Charge) makeMetered() *metered {
	if c.metered == nil {
		c.metered = spareMetered.Get().(*metered)
	}
	return c.metered
}

// free keeps the slices for another request, and lets go of the key.
func (m *metered) free() {
	m.meters = m.meters[:0]
	m.terms = nil
	m.charge.Hint = nil
	m.decision.Hold = nil
	spareMetered.Put(m)
}

// AddMeters adds meters to a charge that is not taken. One that it has already
// gets the higher estimate.
func (c *Charge) AddMeters(meters []Meter) {
	for _, meter := range meters {
		if running := c.Meter(meter.Name); running != nil {
			running.Estimate = max(running.Estimate, meter.Estimate)
		} else {
			m := c.makeMetered()
			m.meters = append(m.meters, Running{Meter: meter})
		}
	}
}

// Meters returns the charge's meters. They are valid until Free.
func (c *Charge) Meters() []Running {
	if c.metered == nil {
		return nil
	}
	return c.metered.meters
}

// Meter returns one of the charge's meters, or nil.
func (c *Charge) Meter(name string) *Running {
	meters := c.Meters()
	for i := range meters {
		if meters[i].Name == name {
			return &meters[i]
		}
	}
	return nil
}

func (c *Charge) askMetered(ctx context.Context, limiter cache.Limiter, read bool) error {
	meterLimiter, ok := limiter.(cache.MeterLimiter)
	if !ok {
		return ErrNoMeters
	}
	c.ReleaseSlots() // of an earlier charge, since one decision must cover all scopes

	m := c.makeMetered()
	m.begin(ctx, c.key, c.now)
	m.charge.Read = read
	m.charge.Cost = c.Cost
	m.addScopes(c.key)
	m.addQuota(c.key, "", c.Cost)
	for _, name := range c.Named {
		m.addQuota(c.key, name, c.Cost)
	}
	for i := range m.meters {
		m.addMeter(c.key, i)
	}
	if err := meterLimiter.ChargeMeters(ctx, &m.charge, &m.decision); err != nil {
		return err
	}

	if read {
		c.Exceeded = !m.charge.Fits(&m.decision)
		c.Admitted = m.charge.Admits(&m.decision)
		return nil
	}
	c.Exceeded = m.decision.Exceeded
	c.Admitted = m.decision.Admitted
	if c.Admitted {
		m.hasSlots = m.charge.TakesSlots()
		for i := range m.meters {
			m.meters[i].held = m.charge.Draws[m.meters[i].from].Amount
		}
	}
	return nil
}

// begin starts a charge that has no draws and no scopes.
func (m *metered) begin(ctx context.Context, key *Key, now time.Time) {
	m.draws = m.draws[:0]
	m.charge = cache.MeterCharge{
		Subject: key.Subject, Hint: &key.Hint, Now: now,
		Draws: m.charge.Draws[:0], Scopes: m.charge.Scopes[:0],
	}
	if key.Account != nil {
		m.terms = key.Account.Terms(ctx, now)
		m.charge.Cycle = m.terms.Cycle
	}
}

func (m *metered) addScopes(key *Key) {
	m.charge.Scopes = append(m.charge.Scopes, key.Plan.Scope)
	if key.Account == nil || key.Account.Caps == nil {
		return
	}
	if scope := key.Account.Caps.scope; scope.Bucket.Capacity > 0 || scope.Concurrent > 0 {
		m.charge.Scopes = append(m.charge.Scopes, scope)
	}
}

// addQuota draws on the subject's counter of a quota, and on the key's own if it
// has a cap on that.
func (m *metered) addQuota(key *Key, quota string, amount int64) {
	m.addLimits(key, draw{kind: Limit, quota: quota},
		cache.Draw{Name: quota, Limits: key.Plan.limits(quota), Amount: amount, Observe: key.Plan.Scope.Observe})
	if key.Account == nil || key.Account.Caps == nil {
		return
	}
	caps := key.Account.Caps
	if capped, ok := caps.counters[quota]; ok {
		m.addLimits(key, draw{kind: Cap, quota: quota},
			cache.Draw{Name: capped.name, Limits: capped.limits, Amount: amount, Observe: caps.scope.Observe, Floor: capped.floor})
	}
}

func (m *metered) addLimits(key *Key, purpose draw, d cache.Draw) {
	if key.Account != nil { // whose month is its cycle
		d.Limits[cache.Cycle] = d.Limits[cache.Month]
		d.Limits[cache.Month] = 0
	}
	if key.Reset != nil {
		d.Limits = key.Reset.raise(d.Limits, d.Name, cache.MomentAt(m.charge.Now, m.charge.Cycle))
	}
	m.add(purpose, d)
}

func (m *metered) add(purpose draw, d cache.Draw) {
	m.draws = append(m.draws, purpose)
	m.charge.Draws = append(m.charge.Draws, d)
}

// addMeter holds a meter's estimate, less what an outer handler has spent of it,
// against its limits and its allowance.
func (m *metered) addMeter(key *Key, index int) {
	meter := &m.meters[index]
	amount := max(0, meter.Estimate-meter.Spent)
	meter.spentSince = 0
	meter.from = len(m.draws)
	m.addQuota(key, meter.Name, amount)
	if meter.Sold() && key.Account != nil {
		allowance := cache.Draw{Name: meter.allowance, Amount: amount, Observe: key.Plan.Scope.Observe}
		allowance.Limits[cache.Cycle] = asLimit(key.Account.Allowed(m.terms, meter.Name))
		m.add(draw{kind: Allowance, quota: meter.Name}, allowance)
	}
	meter.to = len(m.draws)
	for i := meter.from; i < meter.to; i++ {
		m.draws[i].meter = index
		m.charge.Draws[i].Hold = true
	}
}

// asLimit converts an allowance, in which zero is none, to a cache's limit.
func asLimit(allowed int64) int64 {
	switch {
	case allowed <= 0:
		return cache.None
	case allowed > cache.MaxCount:
		return 0
	default:
		return allowed
	}
}

// Spend counts units of a meter of a charge that is taken. They come out of its
// hold for as long as that lasts.
func (c *Charge) Spend(meter *Running, units int64, now time.Time) {
	meter.Reported = true
	c.settle(meter, units, min(units, meter.held), now)
}

// Settle counts the last units of a meter, and gives back the rest of its hold.
func (c *Charge) Settle(meter *Running, units int64, now time.Time) {
	c.settle(meter, units, meter.held, now)
}

func (c *Charge) settle(meter *Running, spent, released int64, now time.Time) {
	var cycle int64
	if account := c.key.Account; account != nil {
		cycle = account.At(now).Cycle
	}
	c.metered.settle(meter, spent, released, now, cycle)
}

func (m *metered) settle(meter *Running, spent, released int64, now time.Time, cycle int64) {
	if spent == 0 && released == 0 {
		return
	}
	meter.Spent = min(meter.Spent+spent, cache.MaxCount)
	meter.spentSince = min(meter.spentSince+spent, cache.MaxCount)
	meter.held -= released

	s := &m.settlement
	s.Now = now
	s.Cycle = cycle
	s.Units = s.Units[:0]
	for i := meter.from; i < meter.to; i++ {
		s.Units = append(s.Units, cache.Units{Draw: i, Spent: spent, Released: released})
	}
	m.decision.Hold.Settle(&m.charge, &m.decision, s)
}

func (m *metered) refund(now time.Time) {
	m.decision.Hold.Refund(&m.charge, &m.decision)
	for i := range m.meters {
		m.settle(&m.meters[i], 0, m.meters[i].held, now, m.decision.Cycle)
	}
	m.releaseSlots() // while the charge is still the one that took them
}

func (m *metered) releaseSlots() {
	if m.hasSlots {
		m.hasSlots = false
		m.decision.Hold.Release(&m.charge)
	}
}

// askAbout makes a charge that has only one meter's counters, and so is no request.
// edit completes it. The caller must free the result, even after an error.
func askAbout(ctx context.Context, limiter cache.Limiter, key *Key, meter Meter, now time.Time, edit func(*cache.MeterCharge)) (*Charge, error) {
	c := &Charge{key: key, now: now}
	meterLimiter, ok := limiter.(cache.MeterLimiter)
	if !ok {
		return c, ErrNoMeters
	}
	c.AddMeters([]Meter{meter})
	m := c.metered
	m.begin(ctx, key, now)
	m.addMeter(key, 0)
	edit(&m.charge)
	return c, meterLimiter.ChargeMeters(ctx, &m.charge, &m.decision)
}

// AddUnits counts units that no running request reports. They are never refused.
// Zero units only make sure that the cache has restored the key's counters.
func AddUnits(ctx context.Context, limiter cache.Limiter, key *Key, meter Meter, units int64, now time.Time) error {
	c, err := askAbout(ctx, limiter, key, meter, now, func(charge *cache.MeterCharge) {
		for i := range charge.Draws {
			draw := &charge.Draws[i]
			draw.Amount = units
			draw.Hold = false
			draw.Observe = true
		}
	})
	c.Free()
	return err
}

// OwnHold is what one request holds of a meter. The zero value is nothing.
type OwnHold struct {
	at    cache.Moment
	units int64
}

// HoldOf returns what a charge that is taken still holds of a meter.
func (c *Charge) HoldOf(meter *Running) OwnHold {
	d := &c.metered.decision
	return OwnHold{at: cache.MomentAt(d.Now, d.Cycle), units: meter.held}
}

// Left returns how many more units of a meter fit within all limits that are
// enforced, for a request with this hold. It is billing.Unlimited if there are none.
func Left(ctx context.Context, limiter cache.Limiter, key *Key, meter Meter, own OwnHold, now time.Time) (int64, error) {
	c, err := askAbout(ctx, limiter, key, meter, now, func(charge *cache.MeterCharge) { charge.Read = true })
	defer c.Free()
	if err != nil {
		return 0, err
	}
	at := cache.MomentAt(c.metered.decision.Now, c.metered.decision.Cycle)
	left := billing.Unlimited
	for w := range c.Windows {
		heldByOthers := w.Held
		if at.Shares(w.Window, own.at) {
			heldByOthers = max(0, w.Held-own.units)
		}
		if !w.observed {
			left = min(left, max(0, w.Limit-w.Used-heldByOthers))
		}
	}
	return left, nil
}

// Allowances reads what an account has used and holds of each sold meter in its
// open cycle, and the terms of that cycle.
func Allowances(ctx context.Context, limiter cache.Limiter, key *Key, meters []string, now time.Time) ([]cache.CounterState, *billing.Terms, error) {
	meterLimiter, ok := limiter.(cache.MeterLimiter)
	if !ok {
		return nil, nil, ErrNoMeters
	}
	var m metered
	m.begin(ctx, key, now)
	m.charge.Read = true
	for _, name := range meters {
		m.add(draw{kind: Allowance, quota: name}, cache.Draw{Name: allowanceCounter(name)})
	}
	err := meterLimiter.ChargeMeters(ctx, &m.charge, &m.decision)
	return m.decision.Counters, m.terms, err
}
