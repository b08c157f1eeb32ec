package billing

import (
	"slices"
	"time"

	"github.com/apikey/apikey/internal/calendar"
)

// This file has what an account does about clocks that disagree.
//
// A clock that is far ahead cannot be told from a node that was off for months, so
// it is believed: cycles begin, and statements become final. The account is set
// back when a later reading shows an earlier time, unless its own use bears the
// later time out. No unit or credit is lost by that, and no final statement changes.

const (
	// tolerance is calendar.ClockTolerance in seconds.
	tolerance = int64(calendar.ClockTolerance / time.Second)

	// probation is for how long an account must be active at a time, in seconds,
	// before no clock can set it back from there.
	probation = secondsPerDay
)

// Span is the first and the last second of something. The zero value is empty.
type Span struct {
	First int64 `json:"first"`
	Last  int64 `json:"last"`
}

func (s Span) with(t int64) Span {
	if s == (Span{}) {
		return Span{First: t, Last: t}
	}
	return Span{First: min(s.First, t), Last: max(s.Last, t)}
}

// LastActive is what an account keeps of the last final cycle in which it was used
// or changed, in case that turns out not to have ended.
type LastActive struct {
	At        int64            `json:"at"`
	From      int64            `json:"from,omitempty"`
	To        int64            `json:"to,omitempty"`
	Allowance map[string]int64 `json:"allowance,omitempty"`
	Included  map[string]int64 `json:"included,omitempty"`
}

// present returns the time to act at. A node whose clock lags a little behind the
// account's last change must not act in a cycle which that change has ended.
func (a *Account) present(now time.Time) int64 {
	lag := a.Updated.Unix() - now.Unix()
	if lag > 0 && lag <= tolerance {
		return a.Updated.Unix()
	}
	return now.Unix()
}

// activity returns when the cycle was used or changed.
func (c *Cycle) activity() Span {
	if c.Active != (Span{}) {
		return c.Active
	}
	// Older nodes do not note it, so their use may have come at any time.
	used := c.Requests > 0
	for _, totals := range c.Meters {
		used = used || totals.Used > 0
	}
	if used {
		return Span{First: c.From, Last: c.To}
	}
	return Span{}
}

// noteActivity must come before units are added to the cycle.
func (c *Cycle) noteActivity(at int64) { c.Active = c.activity().with(at) }

// noteChange notes that a caller has changed the account.
func (a *Account) noteChange(now int64) {
	switch {
	case !a.Closed():
		a.Cycles[a.open(now)].noteActivity(now)
	case len(a.Cycles) > 0:
		a.Cycles[len(a.Cycles)-1].noteActivity(now)
	}
}

// lastActive returns what Final.Active becomes when the account's first cycles,
// whose statements these are, become final.
func (a *Account) lastActive(statements []Statement) LastActive {
	for i, st := range slices.Backward(statements) {
		if active := a.Cycles[i].activity(); active != (Span{}) {
			last := LastActive{At: active.Last, From: st.From, To: st.To}
			for meter, line := range st.Meters {
				taken := a.Cycles[i].Taken[meter] // by a yet earlier statement of the period
				last.Allowance = put(last.Allowance, meter, add(line.Allowance, taken))
				last.Included = put(last.Included, meter, add(line.Included, taken))
			}
			return last
		}
	}
	if a.Final.Active.At == 0 { // nothing is known of earlier cycles
		return LastActive{At: statements[0].From}
	}
	return a.Final.Active
}

// isAhead reports whether a clock that was ahead has taken the account past now.
func (a *Account) isAhead(now int64) bool {
	// Cycles that are not final and begin within a day are soon right by themselves.
	finalTooEarly := a.Final.To > now+tolerance
	begunTooEarly := len(a.Cycles) > 0 && a.Cycles[len(a.Cycles)-1].From > now+probation
	if !finalTooEarly && !begunTooEarly {
		return false
	}

	// If the account was really active after now, it is this clock that is behind.
	if a.Final.Number > 0 && (a.Final.Active.At == 0 || a.Final.Active.At > now+tolerance) {
		return false
	}
	var later Span
	for i := range a.Cycles {
		if active := a.Cycles[i].activity(); active.Last > now+tolerance {
			later = later.with(active.First).with(active.Last)
		}
	}
	return later.Last-later.First < probation
}

// setBack makes the cycle that holds now the account's last. It takes over the units
// and credit of all later ones, which were really added before now.
func (a *Account) setBack(now int64, tiers *catalog) {
	if len(a.Cycles) == 0 { // it is closed
		a.Final.To = now
		return
	}
	index := max(0, slices.IndexFunc(a.Cycles, func(c Cycle) bool { return c.To > now }))
	later := slices.Clone(a.Cycles[index+1:])
	a.Cycles = a.Cycles[:index+1]
	a.pullBack(index, now)
	c := &a.Cycles[index]
	if c.From > now {
		a.moveBack(index, now)
	}
	c.absorb(later)
	if c.Active.Last > now {
		c.Active = Span{First: min(c.Active.First, now), Last: now}
	}
	if a.Closed() {
		c.To = now
	}
	if a.Since.Cycle > c.Number || a.Since.Time > now {
		a.applyTermsFrom(index, now, tiers)
	}
}

// pullBack moves the revisions and purchases of later cycles, which will not take place,
// into the cycle with an index.
func (a *Account) pullBack(index int, now int64) {
	number := a.Cycles[index].Number
	for i := range a.Revisions {
		r := &a.Revisions[i]
		r.Whole = r.Whole && r.Cycle <= number
		r.Cycle = min(r.Cycle, number)
		r.At = min(r.At, now)
	}
	for _, p := range a.Purchases {
		p.Cycle = min(p.Cycle, number)
	}
}

// moveBack gives a cycle that has not begun the period that holds now. It keeps its
// number, and so its statement's ID and its counters.
//
// If that period has a final statement already, the two share one allowance.
func (a *Account) moveBack(index int, now int64) {
	c := &a.Cycles[index]
	final := a.Final.Active
	c.From, c.To = a.Schedule.Bounds(now)
	if final.From > now || now >= final.To {
		c.From = max(c.From, min(final.To, now))
		final = LastActive{}
	} else {
		c.From = final.From
		c.To = final.To
	}
	if index > 0 {
		c.From = max(c.From, a.Cycles[index-1].To)
	}
	a.Final.To = min(a.Final.To, c.From)

	c.SetBack = true
	c.Taken = nil
	c.forgetAllowance()
	for meter, allowance := range final.Allowance {
		// The cycle's own units may belong to the later period after all, if it is
		// this clock that is wrong. They must not turn into overage.
		taken := max(0, final.Included[meter]-c.meter(meter).Used)
		c.Taken = put(c.Taken, meter, taken)
		c.raise(meter, allowance)
	}
	for _, totals := range c.Meters {
		if totals.Used > 0 {
			totals.Days = map[int64]int64{now / secondsPerDay: totals.Used}
		}
	}
}
