package billing

import (
	"context"
	"encoding/json"
	"maps"
	"slices"
	"time"

	"github.com/apikey/apikey/store"
)

// Settings is a change to an account's terms. A zero field changes nothing.
type Settings struct {
	Tier       string
	CycleStart time.Time
	Overrides  *json.RawMessage
	Allowances *map[string]Allowance
	Rates      *Rates

	// Trial makes the open cycle last until CycleStart, if that is ahead.
	Trial bool

	// FromCycleStart makes the open cycle forget the allowances and rates that it had before.
	FromCycleStart bool

	EventTime time.Time
}

// Set creates the account, changes it or opens it again. It does nothing if a
// later event has been applied.
func (e *Edit) Set(ctx context.Context, s Settings) error {
	if e.Account == nil {
		e.create()
	}
	a := e.Account
	if !a.accept(Event{Time: s.EventTime}) {
		return nil
	}
	now, fromCycleStart := e.timeOf(s)
	hasCycles := len(a.Cycles) > 0 || a.Final.Number > 0
	keepSchedule := s.CycleStart.IsZero()
	trial := s.Trial && s.CycleStart.Unix() > now
	if trial && a.inTrial(now) {
		a.Schedule = Schedule(s.CycleStart.Unix()) // it ends at another time, and is still one cycle
	}
	if hasCycles && !keepSchedule {
		var err error
		keepSchedule, err = e.isCycleStart(ctx, s.CycleStart.Unix())
		if err != nil {
			return err
		}
	}

	// A cycle that ends here does so on the old terms, and the next has only the new.
	var ahead []Cycle
	beginsCycle := a.Closed() || !keepSchedule || !hasCycles
	if beginsCycle && hasCycles && !a.Closed() {
		ahead = a.endOpenCycle(now)
	}
	if n := len(a.Cycles); a.Closed() && n > 0 && a.Cycles[n-1].To > now+tolerance {
		a.Cycles[n-1].To = max(now, a.Cycles[n-1].From) // the clock that closed it was ahead
	}
	before := a.Deal
	termsChanged := a.setTerms(s)
	switch {
	case !keepSchedule:
		a.Schedule = Schedule(s.CycleStart.Unix())
	case !hasCycles:
		a.Schedule = Schedule(now)
	}
	a.ClosedAt = time.Time{}

	switch _, end := a.last(); {
	case !hasCycles:
		first := a.begin(a.Schedule.Bounds(now))
		if trial {
			first.From = now
		}
		a.First = FirstCycle{Schedule: a.Schedule, From: first.From}
	case beginsCycle:
		a.beginAt(max(now, end))
		a.Cycles[len(a.Cycles)-1].absorb(ahead)
	}
	if trial {
		a.runUntil(now, s.CycleStart.Unix())
	}
	// Only priced meters need to know what the deal was before.
	isPriced := len(e.tiers.prices.rated) > 0 || len(before.Rates) > 0 || len(a.Rates) > 0
	if termsChanged && hasCycles && isPriced {
		cycle := a.Cycles[a.open(now)].Number
		if beginsCycle {
			cycle, _ = a.last()
		}
		a.revise(now, cycle, &before)
		a.Revisions[len(a.Revisions)-1].Whole = beginsCycle
	}
	switch {
	case beginsCycle:
		a.applyTermsFrom(len(a.Cycles)-1, now, e.tiers)
	case fromCycleStart:
		open := a.open(now)
		a.Cycles[open].forgetAllowance()
		a.reprice(&a.Cycles[open], e.tiers.prices)
		a.applyTermsFrom(open, now, e.tiers)
		// Edits of the new tier count from the cycle's start as well.
		a.Since = Since{Time: a.Cycles[open].From, Cycle: a.Since.Cycle}
	case termsChanged:
		a.applyTermsFrom(a.open(now), now, e.tiers)
	}
	a.advance(now, e.tiers)
	return nil
}

// timeOf returns when a change takes effect, and advances the account to then. It
// also reports whether the change holds from the start of the cycle open then.
//
// A downgrade at renewal can reach a node whose clock has not got there yet. It
// must not then take the allowance from the cycle that is about to end.
func (e *Edit) timeOf(s Settings) (now int64, fromCycleStart bool) {
	a := e.Account
	now = a.present(e.Now)
	if !s.FromCycleStart || a.Closed() || len(a.Cycles) == 0 {
		return now, s.FromCycleStart
	}
	renewal := a.Cycles[a.open(now)].To
	if renewal-now <= tolerance {
		a.advance(renewal, e.tiers)
		return renewal, true
	}
	// However far the clock lags, a plain change spares this cycle and holds for all of the next.
	namesRenewal := s.CycleStart.Unix() == renewal && !s.Trial
	return now, !namesRenewal && s.EventTime.Unix() < renewal
}

// inTrial reports whether the open cycle ends where the schedule was set to start.
func (a *Account) inTrial(now int64) bool {
	return !a.Closed() && len(a.Cycles) > 0 && a.Cycles[a.open(now)].To == int64(a.Schedule)
}

// runUntil makes the open cycle the last, and moves its end to where the schedule starts.
func (a *Account) runUntil(now, end int64) {
	ahead := a.endOpenCycle(now)
	open := &a.Cycles[len(a.Cycles)-1]
	open.To = max(end, open.From+1)
	open.absorb(ahead)
	a.Schedule = Schedule(end)
}

// Close ends the open cycle, unless a later event has been applied. If the user
// has no account, it makes a closed one: a closing can overtake the event that
// opens the account, which must then change nothing.
func (e *Edit) Close(eventTime time.Time) {
	if e.Account == nil {
		e.create()
		e.Account.ClosedAt = e.Now
	}
	a := e.Account
	if !a.accept(Event{Time: eventTime, Closing: true}) || a.Closed() {
		return
	}
	ahead := a.endOpenCycle(a.present(e.Now))
	a.Cycles[len(a.Cycles)-1].absorb(ahead)
	a.ClosedAt = e.Now
}

// Delete removes the account with its credit and statements.
func (e *Edit) Delete() {
	e.Account = nil
	e.Write.Delete = true
}

func (e *Edit) create() {
	e.Account = &Account{
		Version:  version,
		UserID:   e.Write.UserID,
		ID:       newID(accountIDPrefix),
		Schedule: Schedule(e.Now.Unix()),
		Created:  e.Now,
		now:      e.Now.Unix(),
		tiers:    e.tiers,
	}
	e.counters = make(counters)
}

// accept reports whether an event is to be applied, and then notes it. One
// without a time always is. At the time of a closing nothing else is, not even
// that closing again.
func (a *Account) accept(event Event) bool {
	if event.Time.IsZero() {
		return true
	}
	last := a.LastEvent
	lostTie := event.Time.Equal(last.Time) && last.Closing
	if event.Time.Before(last.Time) || lostTie {
		return false
	}
	a.LastEvent = Event{Time: event.Time.UTC(), Closing: event.Closing}
	return true
}

// isCycleStart reports whether t is a boundary of the present schedule, or a time
// at which one of the account's cycles began. Payment systems repeat both.
func (e *Edit) isCycleStart(ctx context.Context, t int64) (bool, error) {
	a := e.Account
	// The first schedule ran back from the first cycle, perhaps for years.
	beforeFirst := t <= a.First.From && a.First.Schedule.has(t)
	began := func(c Cycle) bool { return c.From == t && !c.AfterClosing }
	if a.Schedule.has(t) || beforeFirst || slices.ContainsFunc(a.Cycles, began) {
		return true, nil
	}
	st, err := finalStatementAt(ctx, e.Reader, a.UserID, t)
	if err != nil || st == nil {
		return false, err
	}
	return st.From == t && !st.AfterClosing, nil
}

// finalStatementAt returns the last final statement that began by t, or nil.
func finalStatementAt(ctx context.Context, r store.AccountReader, userID string, t int64) (*Statement, error) {
	found, err := r.Statements(ctx, store.StatementFilter{UserID: userID, BeganBy: Time(t), Limit: 1})
	if err != nil || len(found) == 0 {
		return nil, err
	}
	return decodeStatement(&found[0])
}

// setTerms reports whether the account's deal has changed.
func (a *Account) setTerms(s Settings) (changed bool) {
	if s.Tier != "" && s.Tier != a.Tier {
		a.Tier = s.Tier
		changed = true
	}
	if s.Allowances != nil && !maps.Equal(*s.Allowances, a.Allowances) {
		a.Allowances = maps.Clone(*s.Allowances)
		changed = true
	}
	if s.Rates != nil && !s.Rates.equal(a.Rates) {
		a.Rates = *s.Rates
		changed = true
	}
	if s.Overrides != nil {
		a.Overrides = *s.Overrides
	}
	return changed
}

// applyTermsFrom puts the cycle with an index on the present terms from now, and
// any later cycle wholly. Only a node whose clock is ahead can have begun those.
func (a *Account) applyTermsFrom(index int, now int64, tiers *catalog) {
	a.Since = Since{Time: now, Cycle: a.Cycles[index].Number, TierEdit: tiers.history.Seq}
	for i := index; i < len(a.Cycles); i++ {
		c := &a.Cycles[i]
		c.Tier = a.Tier
		if c.From > now {
			c.forgetAllowance()
		}
	}
}

// forgetAllowance also drops the meters that only the earlier terms brought in.
func (c *Cycle) forgetAllowance() {
	for meter, totals := range c.Meters {
		totals.Allowance = 0
		if totals.Used == 0 && totals.CreditAdded == 0 {
			delete(c.Meters, meter)
		}
	}
}

// endOpenCycle ends the open cycle now. It removes and returns any later cycles,
// which a node whose clock is ahead has begun.
func (a *Account) endOpenCycle(now int64) (ahead []Cycle) {
	open := a.open(now)
	ahead = slices.Clone(a.Cycles[open+1:])
	a.Cycles = a.Cycles[:open+1]
	a.Cycles[open].To = max(now, a.Cycles[open].From)
	a.pullBack(open, now)
	return ahead
}

// absorb takes over the units and credit of cycles that will not take place.
func (c *Cycle) absorb(cycles []Cycle) {
	for _, other := range cycles {
		if active := other.activity(); active != (Span{}) {
			c.noteActivity(min(active.Last, c.To))
		}
		c.Requests = add(c.Requests, other.Requests)
		for _, theirs := range other.Stretches {
			s := c.stretch(theirs.stretchID, theirs.Tier)
			s.Active = s.Active.with(min(theirs.Active.Last, c.To))
			for meter, use := range theirs.Meters {
				s.absorb(meter, use)
			}
		}
		for meter, theirs := range other.Meters {
			totals := c.meter(meter)
			for _, grant := range theirs.Grants {
				totals.noteGrant(Grant{Revision: grant.Revision, Before: totals.CreditAdded + grant.Before})
			}
			totals.CreditAdded += theirs.CreditAdded
			totals.Late = add(totals.Late, theirs.Late)
			for keyID, n := range theirs.Keys {
				c.bill(meter, keyID, n, other.From, false)
			}
		}
	}
}
