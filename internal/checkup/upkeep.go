package checkup

import (
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/apikey/apikey/doctor"
	"github.com/apikey/apikey/internal/delivery"
	"github.com/apikey/apikey/internal/seal"
	"github.com/apikey/apikey/store"
)

const (
	// overdueAfter is how long a statement or an alert may be due.
	overdueAfter = time.Hour

	// cleanUpOverdueAfter allows for the days in which a leap of the clock is doubted.
	cleanUpOverdueAfter = 3 * 24 * time.Hour

	// alertsToRead bounds the search for an old alert.
	alertsToRead = 200

	runMaintain = "Keep a node running, or call Service.Maintain on a schedule. If one does, look in its log for \"maintenance failed\"."
)

// Upkeep is a [doctor.Examiner] of what is in a store: work that is overdue, and
// accounts that cannot be served. It passes over what the store has no ability for.
type Upkeep struct {
	Store store.Upkeep
	Ring  seal.Ring
	Now   func() time.Time

	Tiers      []string // the names of those that are configured
	FinalAfter time.Duration

	// Cutoffs returns what has expired at a time.
	Cutoffs func(time.Time) store.Cutoffs

	// Alerts says whether to look for alerts that wait. Without a handler they are meant to.
	Alerts bool
}

// Watch returns a Watcher that follows u.
func (u Upkeep) Watch(logger *slog.Logger) *Watcher {
	w := New(u, logger)
	w.subject = "the state of the database"
	return w
}

// Examine implements [doctor.Examiner].
func (u Upkeep) Examine(ctx context.Context) ([]doctor.Finding, error) {
	var findings []doctor.Finding
	for _, check := range []func(context.Context) (*doctor.Finding, error){u.unknownTiers, u.statements, u.alerts, u.cleanUp} {
		finding, err := check(ctx)
		if err != nil {
			return nil, err
		}
		if finding != nil {
			finding.AtRisk = true
			findings = append(findings, *finding)
		}
	}
	return findings, nil
}

// unknownTiers reads one open account of each tier.
func (u Upkeep) unknownTiers(ctx context.Context) (*doctor.Finding, error) {
	accounts, ok := u.Store.(store.AccountReader)
	if !ok {
		return nil, nil
	}
	var unknown []string
	filter := store.AccountFilter{Order: store.OrderByTier, Closed: new(false), OmitCounters: true, Limit: 1}
	for {
		found, err := accounts.Accounts(ctx, filter)
		if err != nil {
			return nil, err
		}
		// A store that was written before this order existed does not move on.
		if len(found) == 0 || found[0].Tier <= filter.AfterTier {
			break
		}
		filter.AfterTier = found[0].Tier
		if !slices.Contains(u.Tiers, found[0].Tier) {
			unknown = append(unknown, found[0].Tier)
		}
	}
	if len(unknown) == 0 {
		return nil, nil
	}
	return &doctor.Finding{
		Code:    "unknown_tier",
		Problem: fmt.Sprintf("Open accounts are on the tiers %q, which are not configured, so their keys are refused.", unknown),
		Remedy:  "Add those tiers to the configuration, or move the accounts to another with SetAccount.",
	}, nil
}

func (u Upkeep) statements(ctx context.Context) (*doctor.Finding, error) {
	accounts, ok := u.Store.(store.AccountReader)
	if !ok {
		return nil, nil
	}
	endedBy := u.Now().Add(-u.FinalAfter - overdueAfter)
	found, err := accounts.Accounts(ctx, store.AccountFilter{Order: store.OrderByDueAt, DueBy: endedBy, OmitCounters: true, Limit: 1})
	if err != nil || len(found) == 0 {
		return nil, err
	}
	return &doctor.Finding{
		Code:    "statements_overdue",
		Problem: fmt.Sprintf("A cycle that ended at %s has no final statement.", found[0].DueAt.Format(time.RFC3339)),
		Remedy:  runMaintain,
	}, nil
}

// alerts leaves out those that were given up, which wait for an operator and not for a node.
func (u Upkeep) alerts(ctx context.Context) (*doctor.Finding, error) {
	queue, ok := u.Store.(store.AlertQueue)
	if !ok || !u.Alerts {
		return nil, nil
	}
	waiting, err := queue.UndeliveredAlerts(ctx, store.AlertFilter{Limit: alertsToRead})
	if err != nil {
		return nil, err
	}
	for _, alert := range slices.Backward(waiting) {
		due := u.dueAt(&alert)
		if !alert.GivenUp && !due.IsZero() && u.Now().Sub(due) > overdueAfter {
			return &doctor.Finding{
				Code:    "alerts_overdue",
				Problem: fmt.Sprintf("An alert has been due since %s, and no node has tried to deliver it.", due.Format(time.RFC3339)),
				Remedy:  "Keep a node with an Alerts.Handler running, or call Service.Maintain on a schedule.",
			}, nil
		}
	}
	return nil, nil
}

// dueAt returns when an alert became due, or zero if that is not known.
func (u Upkeep) dueAt(stored *store.UndeliveredAlert) time.Time {
	if !stored.DueAt.IsZero() {
		return stored.DueAt
	}
	// It has been due since it was raised, unless an operator has resent it.
	message, err := delivery.Open(u.Ring, &stored.Alert)
	var alert delivery.Alert
	if err != nil || message.History.Attempts > 0 || json.Unmarshal(message.JSON, &alert) != nil {
		return time.Time{}
	}
	return alert.Time
}

func (u Upkeep) cleanUp(ctx context.Context) (*doctor.Finding, error) {
	expiry, ok := u.Store.(store.Expiry)
	if !ok {
		return nil, nil
	}
	expired, err := expiry.HasExpired(ctx, u.Cutoffs(u.Now().Add(-cleanUpOverdueAfter)))
	if err != nil || !expired {
		return nil, err
	}
	return &doctor.Finding{Code: "cleanup_overdue", Problem: "Records are days past their retention, and have not been deleted.", Remedy: runMaintain}, nil
}
