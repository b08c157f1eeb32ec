// Package permission compares permissions, such as "search:read", and the
// wildcards that stand for many: "database:*", or "*" for all.
package permission

import (
	"slices"
	"strings"

	"github.com/apikey/apikey/internal/collect"
	"github.com/apikey/apikey/internal/text"
)

// Rule says in an error message what Valid asks.
const Rule = text.NameRule + `, with "*" only alone or after a final colon`

// Valid reports whether p is a permission or a wildcard.
func Valid(p string) bool {
	stem, _ := strings.CutSuffix(p, ":*")
	strayStar := strings.Contains(stem, "*")
	return p == "*" || (text.IsName(p) && !strayStar)
}

// Covers reports whether p is other, or a wildcard that includes it.
func Covers(p, other string) bool {
	if p == other {
		return true
	}
	stem, wild := strings.CutSuffix(p, "*")
	return wild && strings.HasPrefix(other, stem)
}

// Set is a list of permissions and wildcards.
type Set []string

// Permits reports whether the set includes all of p.
func (s Set) Permits(p string) bool {
	for _, member := range s {
		if Covers(member, p) {
			return true
		}
	}
	return false
}

// Overlaps reports whether the set includes any of p.
func (s Set) Overlaps(p string) bool {
	return s.Permits(p) || slices.ContainsFunc(s, func(member string) bool { return Covers(p, member) })
}

// Within returns what is both in s and in allowed, sorted. It prefers the strings
// of allowed, which all keys of a tier then share.
func (s Set) Within(allowed Set) Set {
	var both Set
	for _, own := range s {
		for _, other := range allowed {
			if Covers(own, other) {
				both = append(both, other)
			} else if Covers(other, own) {
				both = append(both, own)
			}
		}
	}
	return collect.Distinct(both)
}

func (s Set) permitsAny(group []string) bool {
	for _, p := range group {
		if s.Permits(p) {
			return true
		}
	}
	return false
}

// Needs is what a route requires: one permission out of each group.
type Needs [][]string

// MetBy reports whether the set has all that is needed.
func (n Needs) MetBy(s Set) bool {
	for _, group := range n {
		if !s.permitsAny(group) {
			return false
		}
	}
	return true
}

// Missing returns, sorted, the permissions of each group that the set does not meet.
func (n Needs) Missing(s Set) []string {
	var missing []string
	for _, group := range n {
		if !s.permitsAny(group) {
			missing = append(missing, group...)
		}
	}
	return collect.Distinct(missing)
}
