package cache

// This file turns a Charge or a MeterCharge into the list of draws on which the module's
// caches decide, and turns the answer back. Nothing here decides anything.

import (
	"context"
	"sync"
	"time"

	"github.com/apikey/apikey/internal/counter"
	"github.com/apikey/apikey/internal/released"
	"github.com/apikey/apikey/internal/window"
)

func init() { released.Adapt = func(l counter.Limiter) any { return adapter{l} } }

// adapter implements [Limiter] and [MeterLimiter].
type adapter struct{ limiter counter.Limiter }

// The windows that each kind of charge counts in.
const (
	plainWindows   = len(Amounts{})
	meteredWindows = len(PerWindow{})
)

// drawList is a charge that is being put together, or settled.
type drawList struct {
	counter.Charge
	at      window.Moment
	changes []counter.Change
}

var spareLists = sync.Pool{New: func() any { return new(drawList) }}

func newList(subject string, now time.Time, cycle int64) *drawList {
	l := spareLists.Get().(*drawList)
	l.Charge = counter.Charge{Subject: subject, Draws: l.Draws}
	l.changes = l.changes[:0]
	l.begin(now, cycle)
	return l
}

func (l *drawList) begin(now time.Time, cycle int64) {
	l.Draws = l.Draws[:0]
	l.at = window.MomentAt(now, cycle)
	l.Now = now.UnixMicro()
	l.Until = l.at.Time().Add(time.Minute).UnixMicro()
}

// ask lets add make the draws, and gets a decision on them at the subject's time.
func (l *drawList) ask(ctx context.Context, limiter counter.Limiter, add func()) error {
	for {
		add()
		if err := limiter.Charge(ctx, &l.Charge); err != nil || !l.Outdated {
			return err
		}
		l.begin(time.UnixMicro(l.Now), l.at.Cycle)
	}
}

// asLimit converts a limit in which zero is no limit.
func asLimit(limit int64) int64 {
	if limit == 0 {
		return counter.Unlimited
	}
	return min(max(limit, 0), counter.Unlimited)
}

// addWindows adds one draw for each window of a quota.
func (l *drawList) addWindows(dr *Draw, windows int) {
	for w := range window.Window(windows) {
		d := counter.Draw{Name: w.Counter(dr.Name), Limit: asLimit(dr.Limits[w]), Amount: dr.Amount, Span: l.at.Span(w), Observe: dr.Observe}
		if dr.Hold {
			d.Kind = counter.Hold
		}
		l.Draws = append(l.Draws, d)
	}
}

// addScope adds a draw on the scope's slots, and then one on its bucket if it has one.
func (l *drawList) addScope(sc *Scope, cost int64) {
	l.Draws = append(l.Draws, sc.slotDraw())
	if sc.Bucket.Capacity > 0 {
		l.Draws = append(l.Draws, sc.tokenDraw(cost))
	}
}

func (sc *Scope) slotDraw() counter.Draw {
	return counter.Draw{
		Name: window.SlotCounter(sc.Name), Kind: counter.Slot, Observe: sc.Observe,
		Limit: asLimit(sc.Concurrent), Amount: min(sc.Concurrent, 1),
	}
}

func (sc *Scope) tokenDraw(cost int64) counter.Draw {
	return counter.Draw{
		Name: window.BucketCounter(sc.Name), Kind: counter.Token, Observe: sc.Observe,
		Limit: asLimit(sc.Bucket.Capacity), Amount: cost, Rate: sc.Bucket.Rate, CoolOff: sc.Bucket.Block.Microseconds(),
	}
}

// scopeState reads the draws of addScope, which come first in draws, and returns the rest.
func scopeState(sc *Scope, draws []counter.Draw) (ScopeState, []counter.Draw) {
	state := ScopeState{InFlight: draws[0].Met.Held}
	if sc.Bucket.Capacity == 0 {
		return state, draws[1:]
	}
	bucket := &draws[1]
	state.Tokens = max(0, float64(bucket.Room())+bucket.Met.Drained)
	state.Blocked = time.Duration(bucket.Met.CoolOff) * time.Microsecond
	return state, draws[2:]
}

func (c *Charge) scope() Scope {
	return Scope{Bucket: c.Bucket, Concurrent: c.Concurrent, Observe: c.Observe}
}

func (l *drawList) addQuotas(c *Charge) {
	for i := range c.Quotas {
		dr := Draw{Name: c.Quotas[i].Name, Amount: c.Cost, Observe: c.Observe}
		copy(dr.Limits[:], c.Quotas[i].Limits[:])
		l.addWindows(&dr, plainWindows)
	}
}

func (a adapter) Charge(ctx context.Context, c *Charge, d *Decision) error {
	l := newList(c.Subject, c.Now, 0)
	defer spareLists.Put(l)
	l.Forward = !c.SwitchClocks
	if c.Cost == 0 {
		l.Mode = counter.Read
	}
	scope := c.scope()
	err := l.ask(ctx, a.limiter, func() {
		l.addQuotas(c)
		l.addScope(&scope, c.Cost)
	})
	if err != nil {
		return err
	}

	earlier, _ := d.Hold.(*hold)
	state, _ := scopeState(&scope, l.Draws[len(c.Quotas)*plainWindows:])
	*d = Decision{
		Admitted: l.Admitted && c.Cost > 0, Exceeded: l.Exceeded && c.Cost > 0, Now: time.UnixMicro(l.Now),
		Used: d.Used[:0], Tokens: state.Tokens, Blocked: state.Blocked, InFlight: state.InFlight,
	}
	var taken int64
	if d.Admitted {
		taken = c.Cost
		d.InFlight += min(c.Concurrent, 1)
		h := hold{ticket: l.Ticket, tookTokens: scope.TakesTokens(c.Cost, &state)}
		if h.tookTokens {
			d.Tokens = max(0, d.Tokens-float64(c.Cost))
		}
		if earlier == nil || *earlier != h { // a hold never changes, so requests can share one
			earlier = new(h)
		}
		d.Hold = earlier
	}
	for i := range c.Quotas {
		spend := SpendAt(d.Now, taken)
		for w := range spend.Used {
			spend.Used[w] += l.Draws[i*plainWindows+w].Met.Used
		}
		d.Used = append(d.Used, spend)
	}
	return nil
}

// hold implements [Hold].
type hold struct {
	ticket     counter.Ticket
	tookTokens bool
}

func (h *hold) Release() {
	l := newList("", time.Time{}, 0)
	l.Draws = append(l.Draws, (&Scope{Concurrent: 1}).slotDraw())
	l.giveBack(h.ticket)
}

func (h *hold) Refund(c *Charge) {
	l := newList("", c.Now, 0)
	l.addQuotas(c)
	if scope := c.scope(); h.tookTokens {
		l.Draws = append(l.Draws, scope.tokenDraw(c.Cost))
	}
	l.giveBack(h.ticket)
}

// giveBack undoes the list's draws, and frees the list.
func (l *drawList) giveBack(ticket counter.Ticket) {
	defer spareLists.Put(l)
	for i := range l.Draws {
		d := &l.Draws[i]
		if d.Kind.Holds() {
			l.changes = append(l.changes, counter.Change{Draw: d, Released: d.Amount})
		} else {
			l.changes = append(l.changes, counter.Change{Draw: d, Span: d.Span, Spent: -d.Amount})
		}
	}
	ticket.Settle(0, l.changes)
}

func (a adapter) ChargeMeters(ctx context.Context, c *MeterCharge, d *MeterDecision) error {
	l := newList(c.Subject, c.Now, c.Cycle)
	defer spareLists.Put(l)
	workIsDone := len(c.Scopes) == 0
	for i := range c.Draws {
		workIsDone = workIsDone && c.Draws[i].Observe
		if c.Draws[i].Floor != nil {
			l.Stored = floors{c, l}
		}
	}
	if c.Read {
		l.Mode = counter.ReadExactly
	} else if workIsDone {
		l.Mode = counter.Count
	}
	err := l.ask(ctx, a.limiter, func() {
		for i := range c.Draws {
			l.addWindows(&c.Draws[i], meteredWindows)
		}
		for i := range c.Scopes {
			l.addScope(&c.Scopes[i], c.Cost)
		}
	})
	if err != nil {
		return err
	}

	*d = MeterDecision{
		Admitted: l.Admitted && !c.Read, Exceeded: l.Exceeded && !c.Read, Now: time.UnixMicro(l.Now), Cycle: c.Cycle,
		Counters: d.Counters[:0], Scopes: d.Scopes[:0],
	}
	draws := l.Draws
	for range c.Draws {
		var state CounterState
		for w := range meteredWindows {
			state.Used[w] = draws[w].Met.Used
			state.Held[w] = draws[w].Met.Held
		}
		d.Counters = append(d.Counters, state)
		d.Cycle = max(d.Cycle, draws[Cycle].Met.Span)
		draws = draws[meteredWindows:]
	}
	for i := range c.Scopes {
		var state ScopeState
		state, draws = scopeState(&c.Scopes[i], draws)
		d.Scopes = append(d.Scopes, state)
	}
	if d.Admitted {
		d.Hold = meterHold{l.Ticket}
	}
	return nil
}

// floors gives the floors in a charge's draws, in the spans of its list.
type floors struct {
	charge *MeterCharge
	list   *drawList
}

func (f floors) Floor(name string) (counter.Floor, bool) {
	w, quota, ok := window.ParseCounter(name)
	for _, dr := range f.charge.Draws {
		if ok && int(w) < meteredWindows && dr.Name == quota && dr.Floor != nil {
			count := *dr.Floor
			count.MoveTo(Moment(f.list.at))
			return counter.Floor{Span: f.list.at.Span(w), At: f.list.Now, Used: count.In[w]}, true
		}
	}
	return counter.Floor{}, false
}

// meterHold implements [MeterHold].
type meterHold struct{ ticket counter.Ticket }

func (h meterHold) Settle(c *MeterCharge, d *MeterDecision, s *Settlement) {
	now := s.Now
	if lag := d.Now.Sub(now); lag > 0 && lag <= MaxLag {
		now = d.Now
	}
	l := newList("", now, s.Cycle)
	defer spareLists.Put(l)
	for _, units := range s.Units {
		l.addWindows(&c.Draws[units.Draw], meteredWindows)
	}
	heldAt := window.MomentAt(d.Now, d.Cycle)
	for i := range l.Draws {
		draw, units := &l.Draws[i], s.Units[i/meteredWindows]
		draw.Met.Span = heldAt.Span(window.Window(i % meteredWindows))
		l.changes = append(l.changes, counter.Change{Draw: draw, Span: draw.Span, Spent: units.Spent, Released: units.Released})
	}
	h.ticket.Settle(l.Now, l.changes)
}

func (h meterHold) Refund(c *MeterCharge, d *MeterDecision) {
	l := newList("", d.Now, d.Cycle)
	for i := range c.Draws {
		if !c.Draws[i].Hold {
			l.addWindows(&c.Draws[i], meteredWindows)
		}
	}
	for i := range c.Scopes {
		if sc := &c.Scopes[i]; sc.TakesTokens(c.Cost, &d.Scopes[i]) {
			l.Draws = append(l.Draws, sc.tokenDraw(c.Cost))
		}
	}
	l.giveBack(h.ticket)
}

func (h meterHold) Release(c *MeterCharge) {
	l := newList("", time.Time{}, 0)
	for i := range c.Scopes {
		l.Draws = append(l.Draws, c.Scopes[i].slotDraw())
	}
	l.giveBack(h.ticket)
}
