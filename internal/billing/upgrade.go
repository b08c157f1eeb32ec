package billing

import (
	"context"

	"github.com/apikey/apikey/internal/fleet"
)

// This file keeps new terms out of the store while a node may be running that cannot read
// them. One that is idle goes unnoticed. It then refuses such an account, and erases nothing.

// UpgradeError reports terms that must wait until the earlier release has stopped.
type UpgradeError struct {
	Field string // of the caller's request
}

// UpgradeRule reads as the rest of a sentence about an UpgradeError's field.
const UpgradeRule = "cannot be used while a node of the previous release may be running; finish the upgrade, and try again two minutes later"

func (e *UpgradeError) Error() string { return e.Field + " " + UpgradeRule }

// hasEarlierNodes must not be called within a transaction.
func (b *Books) hasEarlierNodes(ctx context.Context) (bool, error) {
	watcher, canTell := b.cfg.Store.(fleet.Watcher)
	if !canTell || b.prices.Edition != 0 { // With a price list in use, the upgrade was over.
		return false, nil
	}
	return watcher.HasEarlierNodes(ctx)
}

// refuseNewTerms returns an [*UpgradeError] if the account would get its first new terms.
func (a *Account) refuseNewTerms() error {
	switch {
	case a == nil || a.Version == pricedVersion || !a.hasNewTerms():
		return nil
	case len(a.Rates) > 0:
		return &UpgradeError{Field: "Rates"}
	case len(a.Caps) > 0:
		return &UpgradeError{Field: "Caps"}
	case a.followsInPart():
		return &UpgradeError{Field: "Allowances"}
	case len(a.lots()) > 0:
		return &UpgradeError{Field: "ExpiresAt"}
	default:
		return &UpgradeError{Field: "Refunds"}
	}
}
