// Package restore gives a cache the counters that it lacks, from stored usage. So a
// monthly quota does not begin again after a restart, or when Redis is wiped.
package restore

import (
	"context"
	"errors"
	"log/slog"
	"maps"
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
	"github.com/apikey/apikey/internal/record"
	"github.com/apikey/apikey/internal/rollup"
	"github.com/apikey/apikey/internal/seal"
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
	Ring    seal.Ring
	Ledger  *ledger.Ledger
	Books   *billing.Books // nil if the store keeps no accounts
	Table   Table
	Recent  *Recent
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
	_ hosts.ReadyHost   = (*Host)(nil)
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

// ReadyCounts implements [hosts.ReadyHost], for a key that has just been loaded.
func (h *Host) ReadyCounts(subject string) (counts map[string]cache.Count, ok bool) {
	key := h.cfg.Recent.take(subject)
	if key == nil {
		return nil, false
	}
	counts, err := spentFrom("", []store.Key{*key}, h.cfg.Now())
	return counts, err == nil // a read of the store meets the error again, and reports it
}

// RestoreCounts implements [cache.MeterHost]. It makes one read for all who ask
// about a subject at once.
func (h *Host) RestoreCounts(ctx context.Context, subject string) (map[string]cache.Count, error) {
	if counts, ok := h.ReadyCounts(subject); ok {
		return counts, nil
	}
	ctx, cancel := context.WithTimeout(ctx, h.cfg.Timeout)
	defer cancel()
	for {
		shared, err, _ := h.reads.Do(subject, func() (any, error) { return h.read(ctx, subject) })
		if errors.Is(err, context.Canceled) && ctx.Err() == nil {
			continue // the caller who made the read has left
		}
		counts, _ := shared.(map[string]cache.Count)
		return maps.Clone(counts), h.cfg.Faults.In("restore counters from the store", err)
	}
}

func (h *Host) read(ctx context.Context, subject string) (map[string]cache.Count, error) {
	if account, ok := limit.ParseAccountSubject(subject); ok {
		return h.readAccount(ctx, account)
	}
	tier, userID, shared := limit.ParseSharedSubject(subject)
	if !shared {
		return h.readSpent(ctx, "", store.KeyFilter{IDs: []string{subject}}, []string{subject})
	}
	filter := store.KeyFilter{UserID: userID}
	keys, err := h.readKeys(ctx, filter)
	if err != nil {
		return nil, err
	}
	return h.readSpent(ctx, tier, filter, collect.Map(keys, func(k store.Key) string { return k.ID }))
}

// readAccount returns an account's counters, with those of its keys that have caps.
func (h *Host) readAccount(ctx context.Context, account limit.AccountName) (counts map[string]cache.Count, err error) {
	err = h.cfg.Table.Limited(ctx, func() error {
		keys, err := h.cfg.Store.Keys(ctx, store.KeyFilter{UserID: account.UserID, States: record.Unrevoked})
		if err != nil {
			return err
		}
		capped := map[string]bool{}
		for i := range keys {
			k, err := record.Decode(h.cfg.Ring, &keys[i])
			if err != nil {
				return err
			}
			capped[k.ID] = limit.HasCaps(k)
		}
		counts, err = limit.StoredCounts(ctx, h.cfg.Books, account, h.cfg.Now(), func(keyID string) bool { return capped[keyID] })
		return err
	})
	return counts, err
}

// readSpent writes what this node has spent for some keys, and reads the sum.
func (h *Host) readSpent(ctx context.Context, sharedTier string, filter store.KeyFilter, keyIDs []string) (map[string]cache.Count, error) {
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
	return spentFrom(sharedTier, keys, h.cfg.Now())
}

func (h *Host) readKeys(ctx context.Context, filter store.KeyFilter) (keys []store.Key, err error) {
	err = h.cfg.Table.Limited(ctx, func() error {
		keys, err = h.cfg.Store.Keys(ctx, filter)
		return err
	})
	return keys, err
}

// spentFrom sums what the keys have drawn on a shared tier, or on their own
// counters if sharedTier is empty.
func spentFrom(sharedTier string, keys []store.Key, now time.Time) (map[string]cache.Count, error) {
	var sum rollup.Spends
	for i := range keys {
		totals, err := rollup.DecodeTotals(keys[i].Totals)
		if err != nil {
			return nil, err
		}
		for _, spend := range totals.Spends {
			if spend.SharedTier == sharedTier {
				spend.SetBack(now) // in case it was stored by a clock that was ahead
				sum.Add(sharedTier, spend.Name, spend.Spend)
			}
		}
	}
	counts := make(map[string]cache.Count, len(sum))
	for _, spend := range sum {
		counts[spend.Name] = cache.CountOf(spend.Spend)
	}
	return counts, nil
}
