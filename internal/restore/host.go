// Package restore gives a cache stored usage, which is a floor under its counters. So a
// monthly quota does not begin again after a restart, or when Redis is wiped.
package restore

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/internal/billing"
	"github.com/apikey/apikey/internal/collect"
	"github.com/apikey/apikey/internal/fault"
	"github.com/apikey/apikey/internal/hosts"
	"github.com/apikey/apikey/internal/ledger"
	"github.com/apikey/apikey/internal/limit"
	"github.com/apikey/apikey/internal/rollup"
	"github.com/apikey/apikey/internal/window"
	"github.com/apikey/apikey/store"
)

// Table is what a Host needs of the key table.
type Table interface {
	// Limited runs a read of the store as one of the few that requests may cause.
	Limited(ctx context.Context, read func() error) error

	// Wake reads the change feed soon.
	Wake()
}

// Config describes a Host.
type Config struct {
	Store   store.Keys
	Ledger  *ledger.Ledger
	Books   *billing.Books // nil if the store keeps no accounts
	Table   Table
	Faults  *fault.Counter
	Now     func() time.Time
	Timeout time.Duration
	Logger  *slog.Logger
}

// Host is what a service offers its cache. It is safe for concurrent use.
type Host struct {
	cfg   Config
	reads singleflight.Group // by subject
}

var (
	_ cache.MeterHost   = (*Host)(nil)
	_ cache.LoggingHost = (*Host)(nil)
	_ hosts.Books       = (*Host)(nil)
)

// NewHost returns a Host.
func NewHost(cfg Config) *Host { return &Host{cfg: cfg} }

// Notice implements [cache.Host].
func (h *Host) Notice() { h.cfg.Table.Wake() }

// Logger implements [cache.LoggingHost].
func (h *Host) Logger() *slog.Logger { return h.cfg.Logger }

// Restore implements [cache.Host].
func (h *Host) Restore(ctx context.Context, subject string) (map[string]cache.Spend, error) {
	counts, err := h.RestoreCounts(ctx, subject)
	return collect.MapValues(counts, func(count cache.Count) cache.Spend { return count.Spend() }), err
}

// RestoreCounts implements [cache.MeterHost].
func (h *Host) RestoreCounts(ctx context.Context, subject string) (map[string]cache.Count, error) {
	counts, err := h.Stored(ctx, subject)
	return collect.MapValues(counts, limit.ReleasedCount), err
}

// Stored implements [hosts.Books]. It makes one read for all who ask about a subject at
// once, so nobody may change the result.
func (h *Host) Stored(ctx context.Context, subject string) (window.Counts, error) {
	ctx, cancel := context.WithTimeout(ctx, h.cfg.Timeout)
	defer cancel()
	for {
		shared, err, _ := h.reads.Do(subject, func() (any, error) { return h.flushAndRead(ctx, subject) })
		if errors.Is(err, context.Canceled) && ctx.Err() == nil {
			continue // the caller who made the read has left
		}
		counts, _ := shared.(window.Counts)
		return counts, h.cfg.Faults.In("restore counters from the store", err)
	}
}

// flushAndRead writes what this node has spent for a subject, and reads the sum.
func (h *Host) flushAndRead(ctx context.Context, subject string) (counts window.Counts, err error) {
	if account, ok := limit.ParseAccountSubject(subject); ok {
		err = h.cfg.Table.Limited(ctx, func() error {
			counts, err = limit.StoredCounts(ctx, h.cfg.Books, account, h.cfg.Now())
			return err
		})
		return counts, err
	}

	filter := store.KeyFilter{IDs: []string{subject}}
	keyIDs := filter.IDs
	var sharedTier string
	if tier, userID, ok := limit.ParseSharedSubject(subject); ok {
		sharedTier = tier
		filter = store.KeyFilter{UserID: userID}
		keys, err := h.readKeys(ctx, filter)
		if err != nil {
			return nil, err
		}
		keyIDs = collect.Map(keys, func(k store.Key) string { return k.ID })
	}
	unwritten := func() bool { return slices.ContainsFunc(keyIDs, h.cfg.Ledger.HoldsSpend) }
	if unwritten() {
		if err := h.cfg.Ledger.FlushIf(ctx, unwritten); err != nil {
			return nil, err
		}
	}
	keys, err := h.readKeys(ctx, filter)
	if err != nil {
		return nil, err
	}
	return SpentBy(keys, sharedTier, h.cfg.Now())
}

// StoredOfEach implements [hosts.Books]. It reads all keys at once, and all accounts.
func (h *Host) StoredOfEach(ctx context.Context, subjects []string) (map[string]window.Counts, error) {
	ctx, cancel := context.WithTimeout(ctx, h.cfg.Timeout)
	defer cancel()
	stored := make(map[string]window.Counts, len(subjects))
	var keyIDs []string
	var accounts []limit.AccountName
	for _, subject := range subjects {
		if account, ok := limit.ParseAccountSubject(subject); ok {
			accounts = append(accounts, account)
		} else if tier, userID, ok := limit.ParseSharedSubject(subject); !ok {
			keyIDs = append(keyIDs, subject)
		} else if err := h.addShared(ctx, stored, tier, userID); err != nil {
			return stored, err
		}
	}
	return stored, errors.Join(h.addKeys(ctx, stored, keyIDs), h.addAccounts(ctx, stored, accounts))
}

func (h *Host) addShared(ctx context.Context, stored map[string]window.Counts, tier, userID string) error {
	keys, err := h.readKeys(ctx, store.KeyFilter{UserID: userID})
	if err == nil {
		stored[limit.SharedSubject(tier, userID)], err = SpentBy(keys, tier, h.cfg.Now())
	}
	return err
}

func (h *Host) addKeys(ctx context.Context, stored map[string]window.Counts, ids []string) error {
	if len(ids) == 0 {
		return nil
	}
	keys, err := h.readKeys(ctx, store.KeyFilter{IDs: ids})
	now := h.cfg.Now()
	for i := range keys {
		stored[keys[i].ID], _ = SpentBy(keys[i:i+1], "", now) // a flush reports totals that are damaged
	}
	return err
}

// withJournal is for how many accounts StoredOfEach makes a read of their own.
const withJournal = 16

func (h *Host) addAccounts(ctx context.Context, stored map[string]window.Counts, accounts []limit.AccountName) error {
	if len(accounts) == 0 || h.cfg.Books == nil {
		return nil
	}
	// The journal of units is read for one account at a time, and so only for the busiest.
	// The others' units show once they are folded.
	busiest := min(len(accounts), withJournal)
	groups := append(slices.Collect(slices.Chunk(accounts[:busiest], 1)), accounts[busiest:])
	for _, group := range slices.DeleteFunc(groups, func(g []limit.AccountName) bool { return len(g) == 0 }) {
		userIDs := collect.Distinct(collect.Map(group, func(a limit.AccountName) string { return a.UserID }))
		used, err := h.cfg.Books.Used(ctx, userIDs, h.cfg.Now())
		if err != nil {
			return err
		}
		for _, a := range group {
			stored[limit.AccountSubject(a.UserID, a.ID, a.Test)] = limit.CountsOf(used[a.ID], a.Test)
		}
	}
	return nil
}

func (h *Host) readKeys(ctx context.Context, filter store.KeyFilter) (keys []store.Key, err error) {
	err = h.cfg.Table.Limited(ctx, func() error {
		keys, err = h.cfg.Store.Keys(ctx, filter)
		return err
	})
	return keys, err
}

// SpentBy sums what the keys have drawn on a shared tier, or on their own counters if
// sharedTier is empty. It adds any spends that their totals lack.
func SpentBy(keys []store.Key, sharedTier string, now time.Time, spends ...rollup.Spend) (window.Counts, error) {
	for i := range keys {
		totals, err := rollup.DecodeTotals(keys[i].Totals)
		if err != nil {
			return nil, err
		}
		spends = append(spends, totals.Spends...)
	}
	counts := window.Counts{}
	for _, spend := range spends {
		if spend.SharedTier == sharedTier {
			spend.SetBack(now) // in case it was counted by a clock that was ahead
			sum := counts[spend.Name]
			sum.Add(spend.Count)
			counts[spend.Name] = sum
		}
	}
	return counts, nil
}
