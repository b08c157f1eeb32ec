package limit

// This file reads the answer to a Charge as the states of limits. Windows and
// scopes hide which of the two kinds of charge it was.

import (
	"math"
	"time"

	"github.com/apikey/apikey/cache"
)

// State is the state of one limit. It converts to apikey.LimitState, and is stored
// in alerts.
type State struct {
	Name      string        `json:"name"`
	Limit     int64         `json:"limit"`
	Used      int64         `json:"used"`
	Remaining int64         `json:"remaining"`
	Window    time.Duration `json:"windowNs,omitempty"`
	ResetAt   time.Time     `json:"resetAt,omitzero"`
}

// concurrent names the limit on requests in flight.
const concurrent = "concurrent"

// capPrefix starts the names of a key's limits inside an account.
const capPrefix = "key:"

// heldWait is the guess at when a running request will give back what it holds.
const heldWait = time.Second

// Window is one window of a counter that has a limit, as the charge left it.
type Window struct {
	Kind              Kind
	Quota             string // empty for requests
	Window            cache.Window
	Limit, Used, Held int64

	needs    int64      // what the request asks of it
	lack     cache.Lack // as the request met it
	observed bool
}

// byLength is the order in which windows are shown.
var byLength = [...]cache.Window{cache.Minute, cache.Hour, cache.Day, cache.Month, cache.Cycle, cache.Lifetime}

var windowNames = [...]string{
	cache.Minute: "minute", cache.Hour: "hour", cache.Day: "day", cache.Month: "month", cache.Cycle: "month", cache.Lifetime: "total",
}

func (w *Window) name() string {
	name := windowNames[w.Window]
	if w.Kind == Allowance {
		name = "allowance"
	}
	if w.Quota != "" {
		name = w.Quota + ":" + name
	}
	if w.Kind == Cap {
		name = capPrefix + name
	}
	return name
}

func (w *Window) left() int64 { return max(0, w.Limit-w.Used-w.Held) }

// forgive hides that a Reset has raised the limit.
func (w *Window) forgive(n int64) {
	w.Limit -= n
	w.Used = max(0, w.Used-n)
}

// Windows visits the windows that have a limit.
func (c *Charge) Windows(yield func(Window) bool) {
	if c.metered != nil {
		c.meteredWindows(yield)
	} else {
		c.plainWindows(yield)
	}
}

func (c *Charge) plainWindows(yield func(Window) bool) {
	for i := range c.plain.Quotas {
		quota := &c.plain.Quotas[i]
		forgiven := c.forgiven(quota.Name, 0)
		for kind, limit := range &quota.Limits {
			if limit == 0 {
				continue
			}
			w := Window{
				Quota: quota.Name, Window: cache.Window(kind), Limit: limit, Used: c.decision.Used[i].Used[kind],
				needs: c.Cost, observed: c.plain.Observe,
			}
			afterwards := w.Used
			if !c.Taken {
				afterwards += c.Cost
			}
			if afterwards > limit {
				w.lack = cache.LacksUsed
			}
			w.forgive(forgiven[kind])
			if !yield(w) {
				return
			}
		}
	}
}

func (c *Charge) meteredWindows(yield func(Window) bool) {
	m := c.metered
	for i, purpose := range m.draws {
		draw, met := &m.charge.Draws[i], &m.decision.Counters[i]
		var used, held int64 // by this request
		if draw.Hold {
			used = m.meters[purpose.meter].spentSince
			held = m.meters[purpose.meter].held
		} else if c.Taken {
			used = draw.Amount
		}
		forgiven := c.forgiven(draw.Name, m.charge.Cycle)
		for _, kind := range &byLength {
			if draw.Limits[kind] == 0 {
				continue
			}
			w := Window{
				Kind: purpose.kind, Quota: purpose.quota, Window: kind,
				Limit: max(0, draw.Limits[kind]), Used: met.Used[kind] + used, Held: met.Held[kind] + held,
				needs: max(1, draw.Amount), lack: draw.LackIn(kind, met), observed: draw.Observe,
			}
			w.forgive(forgiven[kind])
			if !yield(w) {
				return
			}
		}
	}
}

func (c *Charge) forgiven(counter string, cycle int64) cache.PerWindow {
	if c.key.Reset == nil {
		return cache.PerWindow{}
	}
	return c.key.Reset.forgiven(counter, cache.MomentAt(c.now, cycle))
}

// State returns the state of one of the charge's windows.
func (c *Charge) State(w Window) State {
	state := c.unnamedState(&w)
	state.Name = w.name()
	return state
}

func (c *Charge) unnamedState(w *Window) State {
	start, end := w.Window.Bounds(c.DecidedAt())
	if w.Window == cache.Cycle {
		start, end = c.metered.terms.From, c.metered.terms.To
	}
	return State{
		Limit: w.Limit, Used: w.Used + w.Held, Remaining: w.left(),
		Window: time.Duration(end.Unix()-start.Unix()) * time.Second, ResetAt: end,
	}
}

// scope is a bucket and slots, as the charge left them.
type scope struct {
	cache.Scope
	cache.ScopeState
	lacksTokens, lacksSlot bool // as the request met it
}

func (c *Charge) scopes(yield func(scope) bool) {
	m := c.metered
	if m == nil {
		yield(c.plainScope())
		return
	}
	for i := range m.charge.Scopes {
		s := scope{Scope: m.charge.Scopes[i], ScopeState: m.decision.Scopes[i]}
		s.lacksTokens = !s.HasTokens(c.Cost, &s.ScopeState)
		s.lacksSlot = !s.HasSlot(&s.ScopeState)
		if c.Taken && s.TakesTokens(c.Cost, &s.ScopeState) {
			s.Tokens = max(0, s.Tokens-float64(c.Cost))
		}
		if c.Taken && s.Concurrent > 0 {
			s.InFlight++
		}
		if !yield(s) {
			return
		}
	}
}

// plainScope works back from the state after the charge, which is all that a
// cache.Decision shows.
func (c *Charge) plainScope() scope {
	d := &c.decision
	s := scope{Scope: c.key.Plan.Scope, ScopeState: cache.ScopeState{Tokens: d.Tokens, Blocked: d.Blocked, InFlight: d.InFlight}}
	met := s.ScopeState
	if c.slot != nil {
		met.InFlight-- // its own is not in its way
	}
	if c.Taken {
		met.Tokens = float64(s.Bucket.Capacity) // unknown, so Obstacle blames the bucket last
	}
	s.lacksTokens = !s.HasTokens(c.Cost, &met)
	s.lacksSlot = !s.HasSlot(&met)
	return s
}

func (s *scope) named(limit string) string {
	if s.Name != "" {
		return capPrefix + limit
	}
	return limit
}

func (c *Charge) burstState(s *scope) State {
	capacity := s.Bucket.Capacity
	tokens := min(capacity, s.WholeTokens())
	state := State{
		Name: s.named("burst"), Limit: capacity, Used: capacity - tokens,
		Window: s.Bucket.TimeToGain(float64(capacity)), ResetAt: c.tokensAt(s, capacity).UTC(),
	}
	if s.Blocked == 0 {
		state.Remaining = tokens
	}
	return state
}

// tokensAt returns when the bucket will give n tokens.
func (c *Charge) tokensAt(s *scope, n int64) time.Time {
	return c.DecidedAt().Add(max(s.Blocked, s.Bucket.TimeToGain(float64(n)-s.Tokens)))
}

func (c *Charge) slotState(s *scope) State {
	return State{
		Name: s.named(concurrent), Limit: s.Concurrent, Used: s.InFlight, Remaining: max(0, s.Concurrent-s.InFlight),
		ResetAt: c.now.Add(heldWait).UTC(),
	}
}

// States visits the state of every limit that is set. An allowance is no limit.
func (c *Charge) States(yield func(State) bool) {
	for w := range c.Windows {
		if w.Kind != Allowance && !yield(c.State(w)) {
			return
		}
	}
	for s := range c.scopes {
		if s.Bucket.Capacity > 0 && !yield(c.burstState(&s)) {
			return
		}
		if s.Concurrent > 0 && !yield(c.slotState(&s)) {
			return
		}
	}
}

// tightestMain is Tightest for the usual request, which is plain and has only the
// main quota. It reports false for any other, or if that quota has no limit.
func (c *Charge) tightestMain() (window cache.Window, left int64, ok bool) {
	if c.metered != nil || len(c.Named) > 0 || c.key.Reset != nil {
		return 0, 0, false
	}
	left = math.MaxInt64
	for w, limit := range &c.plain.Quotas[0].Limits {
		if here := max(0, limit-c.decision.Used[0].Used[w]); limit > 0 && (here < left || here == 0) {
			window = cache.Window(w)
			left = here
		}
	}
	return window, left, left != math.MaxInt64
}

// Tightest returns the window with least left, or failing that another limit. Of
// those that are used up it is the longest. The state is for headers, and may lack
// its name. It is the zero State if there is no limit.
func (c *Charge) Tightest() State {
	var tightest Window
	for w := range c.Windows {
		if w.Kind == Allowance {
			continue
		}
		longerSpent := w.left() == 0 && longer(w.Window, tightest.Window)
		if tightest.Limit == 0 || w.left() < tightest.left() || longerSpent {
			tightest = w
		}
	}
	if tightest.Limit != 0 {
		return c.unnamedState(&tightest)
	}
	for state := range c.States {
		return state
	}
	return State{}
}

func longer(a, b cache.Window) bool {
	for _, w := range &byLength {
		if w == a || w == b {
			return w != a
		}
	}
	return false
}
