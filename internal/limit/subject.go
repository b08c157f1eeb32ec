package limit

// A subject is a key's ID, a user on a shared tier, or an account's live or test
// keys. Its name says which, since a cache asks to restore it by name alone.

import (
	"context"
	"strings"
	"time"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/internal/billing"
	"github.com/apikey/apikey/internal/fault"
)

// sharedSeparator is in no tier's name, user ID or key ID.
const sharedSeparator = "\x00"

// SharedSubject returns the subject of a user's keys on a shared tier.
func SharedSubject(tier, userID string) string { return tier + sharedSeparator + userID }

// ParseSharedSubject is the inverse of SharedSubject. It reports false for any
// other subject.
func ParseSharedSubject(subject string) (tier, userID string, ok bool) {
	return strings.Cut(subject, sharedSeparator)
}

// AccountSubject returns the subject of an account's live or test keys. It ends in
// the user's ID, by which the account is restored.
func AccountSubject(userID, accountID string, test bool) string {
	if test {
		return "@test:" + accountID + ":" + userID
	}
	return "@live:" + accountID + ":" + userID
}

// AccountName is what an account's subject says.
type AccountName struct {
	UserID, ID string
	Test       bool
}

// ParseAccountSubject is the inverse of AccountSubject. It reports false for any
// other subject.
func ParseAccountSubject(subject string) (name AccountName, ok bool) {
	if strings.Contains(subject, sharedSeparator) { // a tier may have any name
		return name, false
	}
	environment, rest, _ := strings.Cut(subject, ":")
	name.ID, name.UserID, _ = strings.Cut(rest, ":")
	name.Test = environment == "@test"
	return name, name.Test || environment == "@live"
}

// StoredCounts writes what this node has counted for an account, and returns the
// stored sum as a cache's counters. It has those of single keys only where capped
// says so.
func StoredCounts(ctx context.Context, books *billing.Books, account AccountName, now time.Time, capped func(keyID string) bool) (map[string]cache.Count, error) {
	if books == nil {
		return nil, billing.ErrUnsupported
	}
	used, err := books.Restore(ctx, account.UserID, account.ID, account.Test, now)
	if err != nil || used.Terms == nil { // without terms, the account is gone
		return nil, err
	}
	at := cache.MomentAt(used.Now, used.Terms.Cycle)
	counts := map[string]cache.Count{}
	for _, c := range used.Counters {
		name := c.Name
		switch {
		case c.KeyID == "" && c.Allowance:
			name = allowanceCounter(c.Name)
		case c.KeyID == "":
		case c.Allowance || !capped(c.KeyID):
			continue
		default:
			name = capCounter(c.KeyID, c.Name)
		}
		counts[name] = cache.Count{At: at, In: cache.PerWindow{
			cache.Minute: c.Minute, cache.Hour: c.Hour, cache.Day: c.Day, cache.Cycle: c.Cycle, cache.Lifetime: c.Total,
		}}
	}
	return counts, nil
}

// Forget erases subjects from a cache, if it can. Their names hold a user's ID.
func Forget(ctx context.Context, limiter cache.Limiter, subjects ...string) error {
	forgetter, ok := limiter.(cache.Forgetter)
	if !ok || len(subjects) == 0 {
		return nil
	}
	return fault.In("erase counters from the cache", forgetter.Forget(ctx, subjects...))
}

// Refill fills a bucket. In a cache that cannot, it fills in its own time.
func Refill(ctx context.Context, limiter cache.Limiter, subject, scope string) error {
	if refiller, ok := limiter.(cache.Refiller); ok {
		return fault.In("fill a bucket", refiller.Refill(ctx, subject, scope))
	}
	return nil
}
