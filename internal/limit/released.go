package limit

// This file puts a list of draws to a user's own cache, which takes a cache.Charge or a
// cache.MeterCharge, and reads its answer back into the draws. Nothing here decides.

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/internal/counter"
	"github.com/apikey/apikey/internal/engine"
	"github.com/apikey/apikey/internal/window"
)

// The errors of a charge that needs more than its cache can do.
var (
	ErrNoMeters = fmt.Errorf("meters, accounts and limits by the minute need a Cache that implements cache.MeterLimiter: %w",
		errors.ErrUnsupported)
	errNoWindow = fmt.Errorf("limits by the week need one of this module's caches: %w", errors.ErrUnsupported)
)

// Counts reports whether a cache can enforce limits in a window.
func Counts(c cache.Limiter, w window.Window) bool {
	if engine.Of(c) != nil {
		return true
	}
	if _, ok := c.(cache.MeterLimiter); ok {
		return int(w) < len(cache.PerWindow{})
	}
	return int(w) < len(cache.Amounts{})
}

// countingRules makes a quota part of the list even if it has no limit. Such a cache
// restores a subject only once, and so must count all that may ever get one.
func countingRules(quota string) []rule {
	return []rule{{draw: counter.Draw{Limit: counter.Unlimited}, window: window.Total, quota: quota, stored: quota}}
}

// released is one decision of a user's own cache. It implements [counter.Ticket].
type released struct {
	of       *Charge
	places   []int // for each of its draws, an index into charge.Draws or charge.Scopes
	charge   cache.MeterCharge
	decision cache.MeterDecision

	// If the charge needs no more, it goes to the cache in this form.
	plain     *cache.Charge
	plainHold cache.Hold
}

func (c *Charge) askReleased(ctx context.Context) error {
	if c.key.caps() == nil {
		c.key.stored.Store(nil) // such a cache asks for it
	}
	r := &released{of: c}
	plain, err := r.translate()
	if err != nil {
		return err
	}
	meterLimiter, canMeter := c.limiter.cache.(cache.MeterLimiter)
	switch {
	case plain:
		err = r.askPlain(ctx)
	case canMeter:
		err = meterLimiter.ChargeMeters(ctx, &r.charge, &r.decision)
	default:
		err = ErrNoMeters
	}
	if err != nil {
		return err
	}

	list := &c.list
	list.Now = r.decision.Now.UnixMicro()
	list.Ticket = r
	c.minute = c.limiter.minuteAt(list.Now)
	for i := range list.Draws {
		list.Draws[i].Met = r.met(i)
	}
	if list.Judge(); !list.Mode.Reads() {
		list.Admitted = r.decision.Admitted
		list.Exceeded = r.decision.Exceeded
	}
	return nil
}

// translate makes r.charge, and reports whether a cache.Charge can stand for it.
func (r *released) translate() (plain bool, err error) {
	c := r.of
	r.charge = cache.MeterCharge{
		Subject: c.key.Subject, Hint: &c.key.ownHint, Now: c.now, Cycle: c.cycle, Read: c.list.Mode.Reads(), Cost: c.Cost,
	}
	if isRequest := c.Cost > 0; isRequest {
		r.charge.Scopes = []cache.Scope{{Observe: c.key.Plan.Observe}}
	}
	plain = c.key.Account == nil && len(c.meters) == 0
	for i, p := range c.parts {
		if int(p.window) >= len(cache.PerWindow{}) {
			return false, errNoWindow
		}
		plain = plain && p.window != window.Minute
		if p.isWindow() {
			r.places = append(r.places, r.addWindow(p.rule, &c.list.Draws[i]))
		} else {
			r.places = append(r.places, r.addToScope(p.rule))
		}
	}
	return plain, nil
}

// addWindow gives a quota's cache.Draw one of its limits, and returns its index.
func (r *released) addWindow(of *rule, d *counter.Draw) int {
	place := slices.IndexFunc(r.charge.Draws, func(dr cache.Draw) bool { return dr.Name == of.stored })
	if place < 0 {
		place = len(r.charge.Draws)
		r.charge.Draws = append(r.charge.Draws, cache.Draw{
			Name: of.stored, Amount: d.Amount, Hold: d.Kind == counter.Hold, Observe: d.Observe, Floor: r.floor(of),
		})
	}
	switch limit := &r.charge.Draws[place].Limits[of.window]; d.Limit {
	case counter.Unlimited:
	case 0:
		*limit = cache.None
	default:
		*limit = min(d.Limit, cache.MaxCount)
	}
	return place
}

// floor returns a cap's stored use, since a key is counted apart only while it has one.
func (r *released) floor(of *rule) *cache.Count {
	stored := r.of.key.stored.Load()
	if of.kind != Cap || stored == nil {
		return nil
	}
	return new(ReleasedCount(stored.counts[of.stored]))
}

// ReleasedCount returns count without the windows that package cache lacks.
func ReleasedCount(count window.Count) cache.Count {
	return cache.Count{At: cache.Moment(count.At), In: cache.PerWindow(count.In[:len(cache.PerWindow{})])}
}

// addToScope gives a scope its bucket or its slots, and returns its index.
func (r *released) addToScope(of *rule) (place int) {
	d := &of.draw
	if of.kind == Cap {
		place = 1
		if len(r.charge.Scopes) == 1 {
			r.charge.Scopes = append(r.charge.Scopes, cache.Scope{Name: of.scope, Observe: d.Observe})
		}
	}
	scope := &r.charge.Scopes[place]
	if d.Kind == counter.Slot {
		scope.Concurrent = d.Limit
	} else {
		scope.Bucket = cache.Bucket{Capacity: d.Limit, Rate: d.Rate, Block: time.Duration(d.CoolOff) * time.Microsecond}
	}
	return place
}

// askPlain sets r.decision from a cache.Decision. That shows the state after the
// charge, so the charge's own part is taken out again.
func (r *released) askPlain(ctx context.Context) error {
	m, scope := &r.charge, &r.charge.Scopes[0]
	r.plain = &cache.Charge{
		Subject: m.Subject, Hint: m.Hint, Now: m.Now, SwitchClocks: true,
		Bucket: scope.Bucket, Concurrent: scope.Concurrent, Observe: scope.Observe,
	}
	for _, dr := range m.Draws {
		r.plain.Quotas = append(r.plain.Quotas, cache.Quota{Name: dr.Name, Limits: cache.Amounts(dr.Limits[:len(cache.Amounts{})])})
	}
	if !m.Read {
		r.plain.Cost = m.Cost
	}
	var d cache.Decision
	if err := r.of.limiter.cache.Charge(ctx, r.plain, &d); err != nil {
		return err
	}

	r.plainHold = d.Hold
	r.decision = cache.MeterDecision{Admitted: d.Admitted, Exceeded: d.Exceeded, Now: d.Now}
	var taken int64
	state := cache.ScopeState{Tokens: d.Tokens, Blocked: d.Blocked, InFlight: d.InFlight}
	if d.Admitted && !m.Read {
		taken = m.Cost
		state.InFlight -= min(scope.Concurrent, 1)

		// An observed request that did not fit may have taken no tokens. If so few are
		// left that this is possible, it is assumed.
		if !d.Exceeded || d.WholeTokens() >= taken {
			state.Tokens += float64(taken)
		}
	}
	r.decision.Scopes = []cache.ScopeState{state}
	for _, spend := range d.Used {
		var met cache.CounterState
		for w, used := range spend.Used {
			met.Used[w] = used - taken
		}
		r.decision.Counters = append(r.decision.Counters, met)
	}
	return nil
}

// met returns the counter that a draw met.
func (r *released) met(i int) counter.Reading {
	c, place := r.of, r.places[i]
	switch d, w := &c.list.Draws[i], c.parts[i].window; d.Kind {
	case counter.Slot:
		return counter.Reading{Held: r.decision.Scopes[place].InFlight}
	case counter.Token:
		scope := &r.decision.Scopes[place]
		whole := scope.WholeTokens()
		return counter.Reading{Used: d.Limit - whole, Drained: math.Max(0, scope.Tokens-float64(whole)), CoolOff: scope.Blocked.Microseconds()}
	default:
		state := &r.decision.Counters[place]
		return counter.Reading{Span: c.minute.span(w, c.cycle), Used: state.Used[w], Held: state.Held[w]}
	}
}

// Settle implements [counter.Ticket]. A charge refunds all of its cost or none, and
// frees all of its slots or none.
func (r *released) Settle(now int64, changes []counter.Change) {
	var refunds, freesSlots bool
	for _, change := range changes {
		refunds = refunds || !change.Draw.Kind.Holds()
		freesSlots = freesSlots || change.Draw.Kind == counter.Slot
	}
	if r.plain != nil {
		r.settlePlain(refunds, freesSlots)
		return
	}
	hold := r.decision.Hold
	if refunds {
		hold.Refund(&r.charge, &r.decision)
	}
	if s := r.settlement(now, changes); len(s.Units) > 0 {
		hold.Settle(&r.charge, &r.decision, s)
	}
	if freesSlots {
		hold.Release(&r.charge)
	}
}

func (r *released) settlePlain(refunds, freesSlot bool) {
	if refunds {
		r.plain.Now = r.decision.Now
		r.plainHold.Refund(r.plain)
	}
	if freesSlot {
		r.plainHold.Release()
	}
}

// settlement returns the changes to holds, once for each quota.
func (r *released) settlement(now int64, changes []counter.Change) *cache.Settlement {
	s := &cache.Settlement{Now: r.decision.Now, Cycle: r.decision.Cycle}
	if now != 0 {
		s.Now = time.UnixMicro(now)
		if account := r.of.key.Account; account != nil {
			s.Cycle = account.At(s.Now).Cycle
		}
	}
	draws := r.of.list.Draws
	for _, change := range changes {
		for i := range draws {
			units := cache.Units{Draw: r.places[i], Spent: change.Spent, Released: change.Released}
			if change.Draw == &draws[i] && draws[i].Kind == counter.Hold && !slices.Contains(s.Units, units) {
				s.Units = append(s.Units, units)
			}
		}
	}
	return s
}
