package limit

import (
	"encoding/json"
	"maps"
	"time"

	"github.com/apikey/apikey/cache"
)

// Reset is what each counter held when an operator reset it. The counters are left
// as they are, and each limit is raised by that much until its window ends. So a
// reset works on any cache, outlasts a restore from the store, and cannot race
// with a flush. It never has a lifetime total or an allowance.
type Reset map[string]cache.Count

// forgiven returns how much of a counter's use does not count at a moment.
func (r Reset) forgiven(counter string, at cache.Moment) cache.PerWindow {
	count := r[counter]
	count.MoveTo(at)
	return count.In
}

// raise returns a counter's limits as the cache must apply them.
func (r Reset) raise(limits cache.PerWindow, counter string, at cache.Moment) cache.PerWindow {
	for w, n := range r.forgiven(counter, at) {
		if limits[w] > 0 {
			limits[w] = min(limits[w]+n, cache.MaxCount)
		}
	}
	return limits
}

// Resets is the stored form of the resets on one key or account. Each is under a
// name for its subject, since a key that changes subjects leaves its reset behind.
type Resets map[string]map[string]storedCount

type storedCount struct {
	Minute int64           `json:"minute"`
	Cycle  int64           `json:"cycle,omitempty"`
	Used   cache.PerWindow `json:"used"`
}

// Add adds the reset of one subject.
func (rs Resets) Add(subject string, reset Reset) {
	rs[subject] = map[string]storedCount{}
	for name, count := range reset {
		rs[subject][name] = storedCount{Minute: count.At.Minute, Cycle: count.At.Cycle, Used: count.In}
	}
}

// Encode returns rs as JSON.
func (rs Resets) Encode() json.RawMessage {
	encoded, _ := json.Marshal(rs) // which cannot fail for strings and integers
	return encoded
}

// longestWindow is more than any month or cycle lasts.
const longestWindow = 32 * 24 * time.Hour

// DecodeReset returns what some encoded Resets hold for one subject. It is nil if
// they hold nothing that can still apply, which puts the key back on the fast path.
func DecodeReset(subject string, now time.Time, encoded ...[]byte) Reset {
	all := map[string]storedCount{}
	for _, data := range encoded {
		var rs Resets
		if len(data) > 0 && json.Unmarshal(data, &rs) == nil {
			maps.Copy(all, rs[subject])
		}
	}
	var reset Reset
	oldest := cache.MomentAt(now.Add(-longestWindow), 0).Minute
	for name, stored := range all {
		if stored.Minute < oldest {
			continue
		}
		if reset == nil {
			reset = Reset{}
		}
		reset[name] = cache.Count{At: cache.Moment{Minute: stored.Minute, Cycle: stored.Cycle}, In: stored.Used}
	}
	return reset
}

// ResetOf returns the Reset that empties the counters which c has read. For a key
// in an account, these are the key's caps or else the account's limits.
func (c *Charge) ResetOf(caps bool) Reset {
	reset := Reset{}
	add := func(name string, count cache.Count) {
		count.In[cache.Lifetime] = 0
		if count.In != (cache.PerWindow{}) {
			reset[name] = count
		}
	}
	m := c.metered
	if m == nil {
		for i, quota := range c.plain.Quotas {
			add(quota.Name, cache.CountOf(c.decision.Used[i]))
		}
		return reset
	}
	at := cache.MomentAt(m.decision.Now, m.decision.Cycle)
	for i, draw := range m.draws {
		if draw.kind != Allowance && (draw.kind == Cap) == caps {
			add(m.charge.Draws[i].Name, cache.Count{At: at, In: m.decision.Counters[i].Used})
		}
	}
	return reset
}
