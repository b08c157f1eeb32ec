package apikey

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/internal/limit"
	"github.com/apikey/apikey/internal/record"
	"github.com/apikey/apikey/internal/rollup"
	"github.com/apikey/apikey/store"
)

// cacheHost is what the service offers its Cache.
type cacheHost struct{ *Service }

func (h cacheHost) Notice() { h.table.Wake() }

// Logger is where the cache reports its faults.
func (h cacheHost) Logger() *slog.Logger { return h.cfg.Logger }

// Restore implements [cache.Host].
func (h cacheHost) Restore(ctx context.Context, subject string) (map[string]cache.Spend, error) {
	counts, err := h.RestoreCounts(ctx, subject)
	return mapValues(counts, func(count cache.Count) cache.Spend { return count.Spend() }), err
}

// RestoreCounts implements [cache.MeterHost]. It makes one read for all who ask
// about a subject at once.
func (h cacheHost) RestoreCounts(ctx context.Context, subject string) (map[string]cache.Count, error) {
	ctx, cancel := context.WithTimeout(ctx, h.cfg.StoreTimeout)
	defer cancel()
	for {
		shared, err, _ := h.restores.Do(subject, func() (any, error) { return h.restoreCounts(ctx, subject) })
		if errors.Is(err, context.Canceled) && ctx.Err() == nil {
			continue // the caller who made the read has left
		}
		counts, _ := shared.(map[string]cache.Count)
		return maps.Clone(counts), failed("restore counters from the store", h.countFault(err))
	}
}

func (s *Service) restoreCounts(ctx context.Context, subject string) (map[string]cache.Count, error) {
	shared := strings.Contains(subject, poolSeparator) // on a tier that may have any name
	if account, ok := limit.ParseAccountSubject(subject); ok && !shared {
		return s.restoreAccount(ctx, subject, account.UserID)
	}
	spends, err := s.restore(ctx, subject)
	counts := make(map[string]cache.Count, len(spends))
	for _, spend := range spends {
		counts[spend.Name] = cache.CountOf(spend.Spend)
	}
	return counts, err
}

// restoreAccount returns an account's counters, with those of its keys that have caps.
func (s *Service) restoreAccount(ctx context.Context, subject, userID string) (counts map[string]cache.Count, err error) {
	err = s.table.Limited(ctx, func() error {
		keys, err := s.cfg.Store.Keys(ctx, store.KeyFilter{UserID: userID, States: unrevoked})
		if err != nil {
			return err
		}
		capped := map[string]bool{}
		for i := range keys {
			k, err := record.Decode(s.ring, &keys[i])
			if err != nil {
				return err
			}
			capped[k.ID] = hasCaps(k)
		}
		counts, err = s.storedCounts(ctx, subject, func(keyID string) bool { return capped[keyID] })
		return err
	})
	return counts, err
}

// storedCounts writes what this node has counted for an account, and reads the sum.
func (s *Service) storedCounts(ctx context.Context, subject string, capped func(keyID string) bool) (map[string]cache.Count, error) {
	if err := s.needBooks(); err != nil {
		return nil, err
	}
	account, _ := limit.ParseAccountSubject(subject)
	used, err := s.books.Restore(ctx, account.UserID, account.ID, account.Test, s.Now())
	return limit.Counts(&used, capped), err
}

// forgetSubjects erases subjects from the cache, if it can. Their names hold a
// user's ID.
func (s *Service) forgetSubjects(ctx context.Context, subjects []string) error {
	forgetter, ok := s.cfg.Cache.(cache.Forgetter)
	if !ok || len(subjects) == 0 {
		return nil
	}
	return failed("erase counters from the cache", forgetter.Forget(ctx, subjects...))
}

// forgetAccount erases the counters of an account that was deleted. No later call
// could name them, so a failure is only logged. They then expire by themselves.
func (s *Service) forgetAccount(ctx context.Context, userID, accountID string) {
	subjects := []string{limit.AccountSubject(userID, accountID, false), limit.AccountSubject(userID, accountID, true)}
	if err := s.forgetSubjects(ctx, subjects); err != nil {
		s.cfg.Logger.Warn("apikey: a deleted account's counters stay in the cache until they expire", "error", err)
	}
}

// sharedSubjects returns the subjects that a user may have on shared tiers.
func (c *catalog) sharedSubjects(userID string) []string {
	var subjects []string
	for _, t := range c.ranked {
		if t.Shared {
			subjects = append(subjects, poolSubject(t.Name, userID))
		}
	}
	return subjects
}

// restore writes what this node has spent for the subject, and reads the sum.
func (s *Service) restore(ctx context.Context, subject string) (rollup.Spends, error) {
	filter := store.KeyFilter{IDs: []string{subject}}
	pool, userID, shared := strings.Cut(subject, poolSeparator)
	if shared {
		filter = store.KeyFilter{UserID: userID}
	} else {
		pool = ""
	}
	var keys []store.Key
	read := func() (err error) {
		keys, err = s.cfg.Store.Keys(ctx, filter)
		return err
	}
	ids := filter.IDs
	if shared {
		if err := s.table.Limited(ctx, read); err != nil {
			return nil, err
		}
		ids = mapSlice(keys, func(k store.Key) string { return k.ID })
	}
	if unwritten := func() bool { return slices.ContainsFunc(ids, s.ledger.HoldsSpend) }; unwritten() {
		if err := s.ledger.FlushIf(ctx, unwritten); err != nil {
			return nil, err
		}
	}
	if err := s.table.Limited(ctx, read); err != nil {
		return nil, err
	}
	return spentFrom(pool, keys, s.Now())
}

// spentFrom sums what the keys have drawn from a pool, or from their own
// counters if pool is empty.
func spentFrom(pool string, keys []store.Key, now time.Time) (rollup.Spends, error) {
	var sum rollup.Spends
	for i := range keys {
		totals, err := rollup.DecodeTotals(keys[i].Totals)
		if err != nil {
			return nil, err
		}
		for _, spend := range totals.Spends {
			if spend.Pool == pool {
				spend.SetBack(now) // in case it was stored by a clock that was ahead
				sum.Add(pool, spend.Name, spend.Spend)
			}
		}
	}
	return sum, nil
}
