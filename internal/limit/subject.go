package limit

// A subject is a key's ID, a user on a shared tier, or an account's live or test
// keys. Its name says which, since a cache asks to restore it by name alone.

import (
	"context"
	"strings"
	"time"

	"github.com/apikey/apikey/internal/billing"
	"github.com/apikey/apikey/internal/window"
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

// CountsOf gives an account's stored use the names of its counters.
func CountsOf(used []billing.Counter, test bool) window.Counts {
	counts := window.Counts{}
	for _, c := range used {
		switch {
		case c.Test != test:
		case c.Allowance:
			counts[allowanceName(c.Name)] = c.Count
		case c.KeyID != "":
			counts[capName(c.KeyID, c.Name)] = c.Count
		default:
			counts[c.Name] = c.Count
		}
	}
	return counts
}

// StoredCounts writes what this node has counted for an account, and returns the
// stored sum.
func StoredCounts(ctx context.Context, books *billing.Books, account AccountName, now time.Time) (window.Counts, error) {
	if books == nil {
		return nil, billing.ErrUnsupported
	}
	used, err := books.Restore(ctx, account.UserID, account.ID, now)
	return CountsOf(used, account.Test), err
}
