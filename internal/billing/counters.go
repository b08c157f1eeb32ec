package billing

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/apikey/apikey/internal/calendar"
	"github.com/apikey/apikey/internal/window"
	"github.com/apikey/apikey/internal/wire"
	"github.com/apikey/apikey/store"
)

// counters is the stored copy of what a cache counts for an account, from which
// a cache that has lost its state starts again. Statements cannot serve for
// that: they know no test keys or limits, and move late units to another cycle.
type counters map[counterID]*counter

type counterID struct {
	keyID     string // empty for the whole account
	name      string // empty for requests
	test      bool
	allowance bool // a meter's allowance, and not its limits
}

// The windows that start again, in the order in which they are stored. The later ones
// come at the end of the record, where earlier releases ignore them and leave them out.
var (
	firstWindows = []window.Window{window.Minute, window.Hour, window.Day, window.Cycle}
	laterWindows = []window.Window{window.Week}
	allWindows   = slices.Concat(firstWindows, laterWindows)
)

// counter keeps two spans of each window. With one, a late flush or a node whose clock
// is ahead would wipe out the present span.
type counter struct {
	spans [window.N][2]spanUse
	total int64
}

type spanUse struct{ span, used int64 }

func (cs counters) add(id counterID, at window.Moment, n int64) {
	c := cs[id]
	if c == nil {
		c = new(counter)
		cs[id] = c
	}
	c.total = add(c.total, n)
	for _, w := range allWindows {
		use := c.in(w, at)
		use.used = add(use.used, n)
	}
}

// in returns the span of a window that is open at a moment, which replaces the older
// one if it is new.
func (c *counter) in(w window.Window, at window.Moment) *spanUse {
	pair, span := &c.spans[w], at.Span(w)
	for i := range pair {
		if pair[i].span == span {
			return &pair[i]
		}
	}
	older := &pair[0]
	if pair[1].span < older.span {
		older = &pair[1]
	}
	*older = spanUse{span: span}
	return older
}

func (c *counter) appendWindows(data []byte, windows []window.Window) []byte {
	for _, w := range windows {
		for _, use := range c.spans[w] {
			data = wire.AppendInts(data, use.span, use.used)
		}
	}
	return data
}

func (c *counter) readWindows(in *wire.Reader, windows []window.Window) {
	for _, w := range windows {
		for i := range c.spans[w] {
			c.spans[w][i] = spanUse{span: in.Int(), used: in.Int()}
		}
	}
}

// weeksFromDays gives a counter that was stored without weeks the least that they can be.
func (c *counter) weeksFromDays() {
	for _, day := range c.spans[window.Day] {
		c.in(window.Week, window.MomentAt(Time(day.span*secondsPerDay), 0)).used += day.used
	}
}

func (cs counters) encode() []byte {
	data := wire.AppendInts(nil, version, int64(len(cs)))
	inOrder := make([]*counter, 0, len(cs))
	for id, c := range cs {
		data = wire.AppendString(data, id.keyID)
		data = wire.AppendString(data, id.name)
		data = wire.AppendInts(data, flag(id.test), flag(id.allowance), c.total)
		data = c.appendWindows(data, firstWindows)
		inOrder = append(inOrder, c)
	}
	for i := range laterWindows {
		for _, c := range inOrder {
			data = c.appendWindows(data, laterWindows[i:i+1])
		}
	}
	return data
}

func flag(b bool) int64 {
	if b {
		return 1
	}
	return 0
}

func decodeCounters(userID string, data []byte) (counters, error) {
	cs := make(counters)
	if len(data) == 0 {
		return cs, nil
	}
	in := wire.NewReader(data)
	in.Version(version)
	var inOrder []*counter
	for range in.Len() {
		id := counterID{keyID: in.Text(), name: in.Text(), test: in.Int() != 0, allowance: in.Int() != 0}
		c := &counter{total: in.Int()}
		c.readWindows(in, firstWindows)
		cs[id] = c
		inOrder = append(inOrder, c)
	}
	if !in.More() {
		for _, c := range inOrder {
			c.weeksFromDays()
		}
	}
	for i := 0; i < len(laterWindows) && in.More(); i++ {
		for _, c := range inOrder {
			c.readWindows(in, laterWindows[i:i+1])
		}
	}
	if err := in.Err(); err != nil {
		return nil, fmt.Errorf("the counters of user %q: %w", userID, err)
	}
	return cs, nil
}

// Counter is what the store knows to be used of one limit or allowance.
type Counter struct {
	KeyID     string // empty for the whole account
	Name      string // empty for requests
	Test      bool
	Allowance bool // it counts a meter's allowance, and not its limits
	window.Count
}

// reached returns the latest time at which something was counted, if now lags that
// by chance, and otherwise now. A node that lags thus restores the windows that the
// others have opened, and does not rewind them.
func (cs counters) reached(now time.Time, terms *Terms) time.Time {
	latest := now
	consider := func(start time.Time) {
		if start.Sub(now) <= calendar.ClockTolerance {
			latest = laterOf(latest, start)
		}
	}
	for _, c := range cs {
		for _, minute := range c.spans[window.Minute] {
			consider(Time(minute.span * secondsPerMinute))
		}
		for _, cycle := range c.spans[window.Cycle] {
			if cycle.span > terms.Cycle {
				consider(terms.To)
			}
		}
	}
	return latest
}

// Restore writes what this node has counted for an account, and returns all that it has
// used in the spans that hold now. That is nothing if the account no longer exists.
func (b *Books) Restore(ctx context.Context, userID, accountID string, now time.Time) ([]Counter, error) {
	if err := b.flushUser(ctx, userID); err != nil {
		return nil, err
	}
	used, err := b.Used(ctx, []string{userID}, now)
	return used[accountID], err
}

// Used returns, by the ID of the account, what is stored of some users' use in the spans
// that hold now.
func (b *Books) Used(ctx context.Context, userIDs []string, now time.Time) (map[string][]Counter, error) {
	found, err := b.readAccounts(ctx, store.AccountFilter{UserIDs: userIDs})
	if err != nil {
		return nil, err
	}
	used := make(map[string][]Counter, len(found))
	for i := range found {
		source, a, err := b.snapshotOf(ctx, &found[i], now)
		if err != nil {
			return nil, err
		}
		stored, err := decodeCounters(a.UserID, found[i].Counters)
		if err != nil {
			return nil, err
		}
		terms := source.termsOf(a, now, b.catalog.Load())
		reached := stored.reached(now, terms)
		if !reached.Before(terms.To) {
			terms = source.termsOf(a, reached, b.catalog.Load())
		}
		used[a.ID] = stored.at(window.MomentAt(reached, terms.Cycle))
	}
	return used, nil
}

// at returns the counters as they stand at a moment.
func (cs counters) at(moment window.Moment) []Counter {
	list := make([]Counter, 0, len(cs))
	for id, c := range cs {
		count := window.Count{At: moment}
		count.In[window.Total] = max(0, c.total)
		for _, w := range allWindows {
			count.In[w] = max(0, c.in(w, moment).used) // a refund can fall into a later span than its charge
		}
		list = append(list, Counter{KeyID: id.keyID, Name: id.name, Test: id.test, Allowance: id.allowance, Count: count})
	}
	return list
}

// manyCounters is what a few dozen keys have.
const manyCounters = 100

// dropDeadCounters keeps the record of an account that goes through many keys
// from growing for ever.
func (e *Edit) dropDeadCounters(ctx context.Context) error {
	if len(e.counters) < manyCounters {
		return nil
	}
	keyIDs, err := e.keyIDs(ctx)
	if err != nil {
		return err
	}
	alive := map[string]bool{"": true}
	for _, id := range keyIDs {
		alive[id] = true
	}
	maps.DeleteFunc(e.counters, func(id counterID, _ *counter) bool { return !alive[id.keyID] })
	return nil
}
