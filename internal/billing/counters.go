package billing

import (
	"context"
	"fmt"
	"maps"
	"time"

	"github.com/apikey/apikey/cache"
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

// The windows that start again.
const (
	minuteWindow = iota
	hourWindow
	dayWindow
	cycleWindow
	windowCount
)

// windowIDs numbers the windows that hold one moment.
type windowIDs [windowCount]int64

func windowsAt(at, cycle int64) windowIDs {
	return windowIDs{at / secondsPerMinute, at / secondsPerHour, at / secondsPerDay, cycle}
}

// counter keeps two windows of each length. With one, a late flush or a node
// whose clock is ahead would wipe out the present window.
type counter struct {
	windows [windowCount][2]window
	total   int64
}

type window struct{ id, used int64 }

func (cs counters) add(id counterID, at windowIDs, n int64) {
	c := cs[id]
	if c == nil {
		c = new(counter)
		cs[id] = c
	}
	c.total = add(c.total, n)
	for length, windowID := range at {
		w := c.window(length, windowID)
		w.used = add(w.used, n)
	}
}

// window returns the window with an ID, which replaces the older one if it is new.
func (c *counter) window(length int, id int64) *window {
	pair := &c.windows[length]
	for i := range pair {
		if pair[i].id == id {
			return &pair[i]
		}
	}
	older := &pair[0]
	if pair[1].id < older.id {
		older = &pair[1]
	}
	*older = window{id: id}
	return older
}

func (cs counters) encode() []byte {
	data := wire.AppendInts(nil, version, int64(len(cs)))
	for id, c := range cs {
		data = wire.AppendString(data, id.keyID)
		data = wire.AppendString(data, id.name)
		data = wire.AppendInts(data, flag(id.test), flag(id.allowance), c.total)
		for _, pair := range c.windows {
			data = wire.AppendInts(data, pair[0].id, pair[0].used, pair[1].id, pair[1].used)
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
	for range in.Len() {
		id := counterID{keyID: in.Text(), name: in.Text(), test: in.Int() != 0, allowance: in.Int() != 0}
		c := &counter{total: in.Int()}
		for length := range c.windows {
			for i := range c.windows[length] {
				c.windows[length][i] = window{id: in.Int(), used: in.Int()}
			}
		}
		cs[id] = c
	}
	if err := in.Err(); err != nil {
		return nil, fmt.Errorf("the counters of user %q: %w", userID, err)
	}
	return cs, nil
}

// Used is what the store knows an account to have used.
type Used struct {
	// Now is the time that was asked about, or a little later if other nodes have
	// counted in a later window. Terms are those at Now, or nil if the account no
	// longer exists.
	Now      time.Time
	Terms    *Terms
	Counters []Counter
}

// Counter is the use of one limit or allowance in the windows that hold some time.
type Counter struct {
	KeyID     string // empty for the whole account
	Name      string // empty for requests
	Allowance bool   // it counts a meter's allowance, and not its limits

	Minute, Hour, Day, Cycle, Total int64
}

// reached returns the latest time at which something was counted, if now lags that
// by chance, and otherwise now. A node that lags thus restores the windows that the
// others have opened, and does not rewind them.
func (cs counters) reached(now time.Time, terms *Terms) time.Time {
	latest := now
	consider := func(start time.Time) {
		if start.Sub(now) <= cache.MaxLag {
			latest = laterOf(latest, start)
		}
	}
	for _, c := range cs {
		for _, minute := range c.windows[minuteWindow] {
			consider(Time(minute.id * secondsPerMinute))
		}
		for _, cycle := range c.windows[cycleWindow] {
			if cycle.id > terms.Cycle {
				consider(terms.To)
			}
		}
	}
	return latest
}

// Restore writes what this node has counted for an account, and returns all that
// its live keys, or its test keys, have used in the windows that hold now.
func (b *Books) Restore(ctx context.Context, userID, accountID string, test bool, now time.Time) (Used, error) {
	if err := b.flushUser(ctx, userID); err != nil {
		return Used{}, err
	}
	found, err := b.readAccounts(ctx, store.AccountFilter{UserIDs: []string{userID}})
	if err != nil || len(found) == 0 {
		return Used{}, err
	}
	source, a, err := b.snapshotOf(ctx, &found[0], now)
	if err != nil || a.ID != accountID {
		return Used{}, err
	}
	stored, err := decodeCounters(userID, found[0].Counters)
	if err != nil {
		return Used{}, err
	}

	used := Used{Terms: source.termsOf(a, now, b.catalog.Load())}
	used.Now = stored.reached(now, used.Terms)
	if !used.Now.Before(used.Terms.To) {
		used.Terms = source.termsOf(a, used.Now, b.catalog.Load())
	}
	at := windowsAt(used.Now.Unix(), used.Terms.Cycle)
	for id, c := range stored {
		if id.test != test {
			continue
		}
		// A refund can fall into a later window than the charge that it undoes.
		usedIn := func(length int) int64 { return max(0, c.window(length, at[length]).used) }
		used.Counters = append(used.Counters, Counter{
			KeyID: id.keyID, Name: id.name, Allowance: id.allowance,
			Minute: usedIn(minuteWindow), Hour: usedIn(hourWindow), Day: usedIn(dayWindow), Cycle: usedIn(cycleWindow),
			Total: max(0, c.total),
		})
	}
	return used, nil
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
