package limit

import (
	"encoding/json"
	"maps"
	"time"

	"github.com/apikey/apikey/internal/window"
)

// Reset is what each counter held when an operator reset it. The counters are left
// as they are, and each limit is raised by that much until its window ends. So a
// reset works on any cache, outlasts a restore from the store, and cannot race
// with a flush. It never has a lifetime total or an allowance.
type Reset window.Counts

// forgiven returns how much of a rule's use does not count in a span.
func (r Reset) forgiven(of *rule, span int64) int64 {
	count := r[of.stored]
	if count.In[of.window] == 0 || count.At.Span(of.window) != span {
		return 0
	}
	return count.In[of.window]
}

// Resets is the stored form of the resets on one key or account. Each is under a
// name for its subject, since a key that changes subjects leaves its reset behind.
type Resets map[string]map[string]storedCount

type storedCount struct {
	Minute int64           `json:"minute"`
	Cycle  int64           `json:"cycle,omitempty"`
	Used   [window.N]int64 `json:"used"`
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
// they hold nothing that can still apply.
func DecodeReset(subject string, now time.Time, encoded ...[]byte) Reset {
	all := map[string]storedCount{}
	for _, data := range encoded {
		var rs Resets
		if len(data) > 0 && json.Unmarshal(data, &rs) == nil {
			maps.Copy(all, rs[subject])
		}
	}
	var reset Reset
	oldest := window.MomentAt(now.Add(-longestWindow), 0).Minute
	for name, stored := range all {
		if stored.Minute < oldest {
			continue
		}
		if reset == nil {
			reset = Reset{}
		}
		reset[name] = window.Count{At: window.Moment{Minute: stored.Minute, Cycle: stored.Cycle}, In: stored.Used}
	}
	return reset
}

// ResetOf returns the Reset that empties the counters which c has read. For a key
// in an account, these are the key's caps or else the account's limits.
func (c *Charge) ResetOf(caps bool) Reset {
	reset := Reset{}
	for i, p := range c.parts {
		used := c.list.Draws[i].Met.Used
		if used == 0 || p.window == window.Total || (p.kind == Cap) != caps {
			continue
		}
		count := reset[p.stored]
		count.At = c.Moment()
		count.In[p.window] = used
		reset[p.stored] = count
	}
	return reset
}
