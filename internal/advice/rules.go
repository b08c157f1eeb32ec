package advice

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/internal/rollup"
)

// The kinds of advice. Package apikey documents the rule of each.
const (
	Quota       = "quota_exhaustion"
	Upgrade     = "upgrade_tier"
	Downgrade   = "downgrade_tier"
	Errors      = "endpoint_errors"
	Permissions = "unused_permissions"
	Idle        = "idle_key"
	Rotation    = "old_key"
	Renewal     = "expiring_key"
)

// Key is what the rules need to know of an active key, beside its History.
type Key struct {
	Created, Issued time.Time // the key, and its present secret
	LastUsed        time.Time
	ExpiresAt       time.Time
	ExpiresSoon     bool

	// Tier is the key's own. With no Limits it gets no advice on quotas.
	Tier Tier

	// Alternatives are the tiers, lowest first, to which the key could move and
	// keep the permissions that it has used.
	Alternatives []Tier

	// Unused lists the permissions that it has, and no request asked for.
	Unused []string
}

// Tier has the quotas that a key would have on a tier.
type Tier struct {
	Name   string
	Rank   int
	Limits cache.Amounts
	Named  map[string]cache.Amounts
}

// Advice is the outcome of one rule. Each kind sets its own evidence.
type Advice struct {
	KeyID         string // set by an Adviser
	Kind, Message string

	Date                  time.Time
	Count, Of             int64
	LowerBound            bool // Count may be too low
	Limit, Endpoint, Tier string
	Permissions           []string
}

// rule returns nil if it does not apply.
type rule func(*Key, *History) *Advice

var rules = []rule{quotaRunsOut, upgrade, downgrade, failingEndpoint, unusedPermissions, idle, oldSecret, expiring}

// For applies all rules to a key.
func For(key *Key, h *History) []Advice {
	var all []Advice
	for _, apply := range rules {
		if advice := apply(key, h); advice != nil {
			all = append(all, *advice)
		}
	}
	return all
}

const dateLayout = "2 January 2006"

var windowNames = [...]string{cache.Hour: "hour", cache.Day: "day", cache.Month: "month", cache.Lifetime: "total"}

// quotaRunsOut names the limit that runs out first.
func quotaRunsOut(key *Key, h *History) *Advice {
	_, monthEnd := cache.Month.Bounds(h.now)
	month := runsOut(key, h, cache.Month, monthEnd)
	total := runsOut(key, h, cache.Lifetime, h.now.Add(Span))
	if total == nil || (month != nil && month.Date.Before(total.Date)) {
		return month
	}
	return total
}

func runsOut(key *Key, h *History, w cache.Window, before time.Time) *Advice {
	limit := key.Tier.Limits[w]
	used := h.load.spent.In[w]
	var left float64 // nanoseconds, and infinite without traffic
	if used < limit {
		left = float64(limit-used) / h.load.perDay() * float64(day)
	}
	if limit == 0 || left >= float64(before.Sub(h.now)) {
		return nil
	}
	a := &Advice{Kind: Quota, Limit: windowNames[w], Count: used, Of: limit}
	a.Date = h.now.Add(time.Duration(left)).Round(time.Second)
	a.Message = fmt.Sprintf("At this pace the %s limit of %d runs out on %s.", a.Limit, limit, a.Date.Format(dateLayout))
	if used >= limit {
		a.Message = fmt.Sprintf("The %s limit of %d has run out.", a.Limit, limit)
	}
	return a
}

// tierAdvice suggests a tier, with the fullest of the present quotas as evidence.
func tierAdvice(kind string, tier *Tier, key *Key, h *History) *Advice {
	w, _ := h.load.fullest(key.Tier.Limits)
	return &Advice{Kind: kind, Tier: tier.Name, Limit: windowNames[w], Count: h.load.peaks()[w], Of: key.Tier.Limits[w]}
}

func upgrade(key *Key, h *History) *Advice {
	const crowded = 0.8
	if _, taken := h.load.fullest(key.Tier.Limits); taken < crowded {
		return nil
	}
	for _, tier := range key.Alternatives {
		_, taken := h.load.fullest(tier.Limits)
		if tier.Rank > key.Tier.Rank && taken < crowded {
			a := tierAdvice(Upgrade, &tier, key, h)
			a.Message = fmt.Sprintf("Demand reached %d, against the %s limit of %d. The %s tier has room for it.", a.Count, a.Limit, a.Of, a.Tier)
			return a
		}
	}
	return nil
}

func downgrade(key *Key, h *History) *Advice {
	established := h.now.Sub(key.Created) >= Span && h.counts.Requests > 0
	fullyKnown := !h.compacted && h.knowsAll(rollup.Limit) && h.knowsAll(rollup.Permission)
	if !established || !fullyKnown || h.detail.Count(rateLimited) > 0 {
		return nil
	}
	for _, tier := range key.Alternatives {
		if tier.Rank < key.Tier.Rank && holdsTwice(&tier, h) {
			a := tierAdvice(Downgrade, &tier, key, h)
			a.Message = "The quotas of the " + a.Tier + " tier would hold this key's traffic twice over. Check its other limits and its features first."
			return a
		}
	}
	return nil
}

// holdsTwice reports whether the traffic would take under half of each quota.
func holdsTwice(tier *Tier, h *History) bool {
	if _, taken := h.load.fullest(tier.Limits); taken >= 0.5 {
		return false
	}
	// Only the sum is known for a named limit, so it must fit every window.
	for _, row := range slices.Concat(h.detail.Rows(rollup.Limit), h.detail.Rows(rollup.Meter)) {
		for _, limit := range tier.Named[row.Name] {
			if limit > 0 && share(row.Count, limit) >= 0.5 {
				return false
			}
		}
	}
	return true
}

func failingEndpoint(_ *Key, h *History) *Advice {
	for _, row := range h.detail.Rows(rollup.Endpoint) {
		hasMostFailures := row.Failed >= 20 && 2*row.Failed >= h.counts.Failed
		failsOften := share(row.Failed, row.Count) >= 0.05
		if row.Name == rollup.Other || !hasMostFailures || !failsOften {
			continue
		}
		a := &Advice{Kind: Errors, Endpoint: row.Name, Count: row.Failed, Of: h.counts.Failed}
		a.Message = fmt.Sprintf("%d of the key's %d failed requests went to %s.", a.Count, a.Of, a.Endpoint)
		if h.detail.Incomplete(rollup.Endpoint) {
			a.LowerBound = true
			a.Message = "At least " + a.Message
		}
		return a
	}
	return nil
}

func unusedPermissions(key *Key, h *History) *Advice {
	established := h.now.Sub(key.Created) >= 7*day && h.counts.Requests >= 100
	routesTell := len(h.Asked()) > 0 && h.knowsAll(rollup.Permission)
	if !established || !routesTell || len(key.Unused) == 0 {
		return nil
	}
	return &Advice{
		Kind:        Permissions,
		Permissions: key.Unused,
		Message:     "No request has needed " + strings.Join(key.Unused, ", ") + ". Take away what the key does not use.",
	}
}

func idle(key *Key, h *History) *Advice {
	since := key.Created
	if key.LastUsed.After(since) {
		since = key.LastUsed
	}
	// Somebody needs a key that is being refused.
	if h.now.Sub(since) < Span || h.counts.Refused > 0 {
		return nil
	}
	return &Advice{
		Kind:    Idle,
		Date:    since,
		Message: "The key has not been used since " + since.Format(dateLayout) + ". Revoke it if it is not needed.",
	}
}

func oldSecret(key *Key, h *History) *Advice {
	if h.now.Sub(key.Issued) < 90*day {
		return nil
	}
	return &Advice{
		Kind:    Rotation,
		Date:    key.Issued,
		Message: "The secret was issued on " + key.Issued.Format(dateLayout) + ". Replace it with a new one.",
	}
}

func expiring(key *Key, _ *History) *Advice {
	if !key.ExpiresSoon {
		return nil
	}
	return &Advice{
		Kind:    Renewal,
		Date:    key.ExpiresAt,
		Message: "The key expires on " + key.ExpiresAt.Format(dateLayout) + ". Extend or replace it.",
	}
}
