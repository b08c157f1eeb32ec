package apikey

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/internal/keytable"
	"github.com/apikey/apikey/internal/ledger"
	"github.com/apikey/apikey/internal/record"
	"github.com/apikey/apikey/internal/rollup"
	"github.com/apikey/apikey/internal/secret"
	"github.com/apikey/apikey/middleware"
	"github.com/apikey/apikey/store"
)

// entry is a key as the key table holds it for one secret, with all that a
// request needs worked out. Only account and user change.
type entry struct {
	inService bool           // neither suspended, compromised nor revoked
	foreign   bool           // the secret lacks the form of ours
	expires   record.Instant // the key
	retires   record.Instant // the secret, if it was replaced
	tier      *tier          // nil if it is no longer configured
	plan      *plan
	effective []Permission
	allowed   []netip.Prefix

	subject string // whose allowance the key draws on
	pool    string // the tier's name, if that is shared
	account ledger.Account

	key  *record.Key
	use  KeyUse
	user userCache
}

func (s *Service) newEntry(k *record.Key, use KeyUse) *entry {
	state, _ := k.State()
	e := &entry{
		inService: state == record.Active, expires: record.At(k.ExpiresAt), tier: s.catalog.tiers[k.Tier],
		subject: k.ID, account: ledger.Account{KeyID: k.ID, UserID: k.UserID, Generation: k.Generation},
		key: k, use: use,
	}
	for _, allowed := range k.AllowedIPs {
		prefix, _ := middleware.ParsePrefix(allowed) // an invalid one would match nothing
		e.allowed = append(e.allowed, prefix)
	}
	if e.tier == nil {
		return e
	}
	e.plan, e.effective = e.tier.plan, e.tier.share(intersect(s.catalog.granted(k), e.tier.Permissions))
	if len(k.Overrides) > 0 {
		e.plan = newPlan(overridesOf(k).applyTo(e.tier.Limits))
	}
	if e.tier.Shared {
		e.pool, e.subject = e.tier.Name, e.tier.Name+poolSeparator+k.UserID
	}
	return e
}

// poolSeparator is in no tier's name, user ID or key ID.
const poolSeparator = "\x00"

// standing returns the reason why the key is out of service, if it is.
func (e *entry) standing(now time.Time) Reason {
	if e.inService && !e.expires.Reached(now) {
		return ""
	}
	status, _ := statusOf(e.key, now)
	return statusReasons[status]
}

func (e *entry) allows(addr netip.Addr) bool {
	return len(e.allowed) == 0 || slices.ContainsFunc(e.allowed, func(p netip.Prefix) bool { return p.Contains(addr) })
}

func (s *Service) entryByID(ctx context.Context, id string) (*entry, error) {
	stored, err := s.readKey(ctx, id)
	if err != nil {
		return nil, err
	}
	k, use, err := s.unpack(stored)
	if err != nil {
		return nil, err
	}
	return s.newEntry(k, use), nil
}

func (s *Service) openTable(ctx context.Context) (*keytable.Table[entry], error) {
	ctx, cancel := context.WithTimeout(ctx, s.callTimeout())
	defer cancel()
	return keytable.Open(ctx, keytable.Config[entry]{
		Load: s.loadEntry,
		Changes: func(ctx context.Context, cursor string) (store.Changes, error) {
			changes, err := s.cfg.Store.Changes(ctx, cursor)
			return changes, s.countFault(err)
		},
		Size: s.cfg.KeyTableSize, Timeout: s.cfg.StoreTimeout, StaleIfError: s.cfg.StaleIfError, Logger: s.cfg.Logger,
	})
}

// loadEntry reads the key that a secret opens, or opened in a grace period. It
// returns an empty ID if there is none.
func (s *Service) loadEntry(ctx context.Context, plain string) (id string, e *entry, err error) {
	hashes := s.hasher.Candidates(plain)
	found, err := s.cfg.Store.Keys(ctx, store.KeyFilter{Hashes: hashes})
	if err != nil {
		return "", nil, s.countFault(err)
	}
	for i := range found {
		k, use, err := s.unpack(&found[i])
		if err != nil {
			return "", nil, err
		}
		if match, ok := k.Find(hashes); ok {
			e = s.newEntry(k, use)
			e.retires, e.foreign = match.Until, !secret.Valid(plain)
			k.ForgetHashes()
			return k.ID, e, nil
		}
	}
	return "", nil, nil
}

// cacheHost is what the service offers its Cache.
type cacheHost struct{ *Service }

func (h cacheHost) Notice() { h.table.Wake() }

// Restore makes one read for all who ask about a subject at once.
func (h cacheHost) Restore(ctx context.Context, subject string) (map[string]cache.Spend, error) {
	ctx, cancel := context.WithTimeout(ctx, h.cfg.StoreTimeout)
	defer cancel()
	for {
		shared, err, _ := h.restores.Do(subject, func() (any, error) { return h.restore(ctx, subject) })
		if errors.Is(err, context.Canceled) && ctx.Err() == nil {
			continue // the caller who made the read has left
		}
		spends, _ := shared.(rollup.Spends)
		byName := make(map[string]cache.Spend, len(spends))
		for _, spend := range spends {
			byName[spend.Name] = spend.Spend
		}
		return byName, failed("restore counters from the store", h.countFault(err))
	}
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
	return spentFrom(pool, keys)
}

// spentFrom sums what the keys have drawn from a pool, or from their own
// allowances if pool is empty.
func spentFrom(pool string, keys []store.Key) (rollup.Spends, error) {
	var sum rollup.Spends
	for i := range keys {
		totals, err := rollup.DecodeTotals(keys[i].Totals)
		if err != nil {
			return nil, err
		}
		for _, spend := range totals.Spends {
			if spend.Pool == pool {
				sum.Add(pool, spend.Name, spend.Spend)
			}
		}
	}
	return sum, nil
}
