package limit

import (
	"strconv"

	"github.com/apikey/apikey/internal/counter"
	"github.com/apikey/apikey/internal/window"
)

// Kind says what a counter stands for.
type Kind int

// The kinds.
const (
	Limit     Kind = iota // of the key, its shared tier or its account
	Cap                   // of one key inside an account
	Allowance             // what an account has bought of a meter
)

// The names of limits that are no windows, and what starts those of a key's caps.
const (
	burst      = "burst"
	concurrent = "concurrent"
	capPrefix  = "key:"
)

// rule is one limit, with all of its draw that is the same for every request. It
// never changes.
type rule struct {
	draw   counter.Draw
	window window.Window // Total for a bucket or slots, which have no spans
	kind   Kind

	quota  string // empty for requests
	stored string // the name under which the store and a Reset have its use
	scope  string // the key's ID, for a cap
	name   string // that users see
	text   string // its limit, ready for a header
}

// isWindow reports whether the rule is neither a bucket nor slots.
func (r *rule) isWindow() bool { return r.draw.Kind.Stored() }

// The names of an account's stored use. A limit's is the name of its quota, which
// cannot hold these marks.

func allowanceName(meter string) string  { return "$" + meter }
func capName(keyID, quota string) string { return keyID + "/" + quota }

// rule completes a rule of o.
func (o Owner) rule(r rule) rule {
	if r.draw.Limit != counter.Unlimited {
		r.draw.Limit = min(r.draw.Limit, counter.MaxCount) // which nobody can use
	}
	r.text = strconv.FormatInt(r.draw.Limit, 10)
	if r.quota != "" {
		r.name = r.quota + ":" + r.name
	}
	if o.keyID != "" {
		r.kind = Cap
		r.scope = o.keyID
		r.name = capPrefix + r.name
	}
	return r
}

// scopeRules returns the rules of the bucket and the slots, if those have limits.
func (o Owner) scopeRules(l, caps *Limits) (rules []rule) {
	capacity, rate := l.bucket()
	capsCapacity, capsRate := caps.bucket()
	bucket := counter.Draw{
		Name: window.BucketCounter(o.keyID), Kind: counter.Token, Observe: l.ObserveOnly,
		Limit: lower(capacity, capsCapacity), Rate: lower(rate, capsRate), CoolOff: l.BlockDuration.Microseconds(),
	}
	if bucket.Limit > 0 {
		rules = append(rules, o.rule(rule{draw: bucket, window: window.Total, name: burst}))
	}
	slots := counter.Draw{
		Name: window.SlotCounter(o.keyID), Kind: counter.Slot, Observe: l.ObserveOnly,
		Limit: lower(l.Concurrent, caps.Concurrent),
	}
	if slots.Limit > 0 {
		rules = append(rules, o.rule(rule{draw: slots, window: window.Total, name: concurrent}))
	}
	return rules
}

// windowRules returns a rule for each window in which a quota has a limit. The other
// windows are not counted. If one gets a limit, it starts from stored usage.
func (o Owner) windowRules(quota string, l, caps *Limits) (rules []rule) {
	stored := quota
	if o.keyID != "" {
		stored = capName(o.keyID, quota)
	}
	limits, capped := l.quota(quota).ByWindow(), caps.quota(quota).ByWindow()
	for _, w := range window.ByLength {
		limit := min(lower(limits[w], capped[w]), counter.MaxCount)
		if limit == 0 && o.Shared && w <= window.Total {
			// Another key's cap may count on it. One by the minute or the week is rare
			// enough to learn of this key's use from the store.
			limit = counter.Unlimited
		}
		if limit == 0 {
			continue
		}
		if w == window.Month && o.Account {
			w = window.Cycle
		}
		draw := counter.Draw{Name: w.Counter(stored), Limit: limit, Observe: l.ObserveOnly}
		rules = append(rules, o.rule(rule{draw: draw, window: w, quota: quota, stored: stored, name: w.String()}))
	}
	return rules
}

// allowanceRule returns the rule of a meter that is sold. Its limit comes from the
// account's terms.
func allowanceRule(meter string) *rule {
	stored := allowanceName(meter)
	return &rule{
		draw: counter.Draw{Name: window.Cycle.Counter(stored)}, window: window.Cycle,
		kind: Allowance, quota: meter, stored: stored, name: meter + ":allowance",
	}
}

// lower returns the lower of two limits, of which zero is no limit.
func lower[T int64 | float64](a, b T) T {
	if a == 0 || b == 0 {
		return max(a, b)
	}
	return min(a, b)
}
