package apikey

import (
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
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

// loadedKey is a key as the key table holds it for one secret, with all that a
// request needs worked out. Only hint, account, user and hasCompany change.
//
// With many keys in use, a request spends most of its time waiting for memory.
// So what it reads comes first, and is small.
type loadedKey struct {
	*grant
	expires    record.Instant // the key
	retires    record.Instant // the secret, if it was replaced
	inService  bool           // neither suspended, compromised nor revoked
	restricted bool           // it has an allow-list
	foreign    bool           // the secret lacks the form of ours

	subject string // whose limits the key draws on
	hint    cache.Hint
	account ledger.Account

	state   string
	allowed []netip.Prefix
	packed  record.Packed
	user    userCache

	// hasCompany says that the key's clients also send credentials that are
	// meant for another system.
	hasCompany atomic.Bool
}

// grant is what a key may do. It never changes, and keys that are alike share one.
type grant struct {
	environment Environment
	entitled    map[string]int64 // where the key overrides its tier
	tierName    string
	tier        *tier // nil if it is no longer configured, and then so is the rest
	plan        *plan
	effective   []Permission
	pool        string // the tier's name, if that is shared
}

func (c *catalog) grantOf(k *record.Key) *grant {
	const maxShared = 1000 // for each tier
	t := c.tiers[k.Tier]
	own := overridesOf(k)
	g := &grant{environment: Environment(k.Environment), entitled: own.Entitlements, tierName: k.Tier, tier: t}
	if t == nil {
		return g
	}
	g.plan = t.plan
	g.effective = intersect(c.granted(k), t.Permissions)
	if t.Shared {
		g.pool = t.Name
	}
	if len(k.Overrides) > 0 {
		g.plan = newPlan(own.applyTo(t.Limits))
		return g
	}
	id := k.Environment + " " + strings.Join(convert[string](g.effective), " ")
	if shared, ok := t.grants.Load(id); ok {
		return shared
	}
	if t.grants.Size() < maxShared {
		t.grants.Store(id, g)
	}
	return g
}

// fill makes a zero loadedKey that of k.
func (key *loadedKey) fill(c *catalog, k *record.Key, use record.Use) *loadedKey {
	key.state, _ = k.State()
	key.grant = c.grantOf(k)
	key.expires = record.At(k.ExpiresAt)
	key.inService = key.state == record.Active
	key.restricted = len(k.AllowedIPs) > 0
	key.account.KeyID = k.ID
	key.account.UserID = k.UserID
	key.account.Generation = k.Generation
	key.packed = record.Pack(k, use)
	key.subject = k.ID
	if key.pool != "" {
		key.subject = key.pool + poolSeparator + k.UserID
	}
	for _, allowed := range k.AllowedIPs {
		prefix, _ := middleware.ParsePrefix(allowed) // an invalid one would match nothing
		key.allowed = append(key.allowed, prefix)
	}
	return key
}

func (key *loadedKey) name() string {
	k, _ := key.packed.Unpack()
	return k.Name
}

func (key *loadedKey) view(now time.Time) *Key {
	k, use := key.packed.Unpack()
	return view(&k, use, now)
}

// poolSeparator is in no tier's name, user ID or key ID.
const poolSeparator = "\x00"

// standing returns the reason why the key is out of service, if it is.
func (key *loadedKey) standing(now time.Time) Reason {
	if key.inService && !key.expires.Reached(now) {
		return ""
	}
	return statusReasons[statusAt(key.state, key.expires.Time(), now)]
}

func (key *loadedKey) allows(addr netip.Addr) bool {
	return !key.restricted || slices.ContainsFunc(key.allowed, func(p netip.Prefix) bool { return p.Contains(addr) })
}

func (s *Service) loadKeyByID(ctx context.Context, id string) (*loadedKey, error) {
	stored, err := s.readKey(ctx, id)
	if err != nil {
		return nil, err
	}
	k, use, err := s.unpack(stored)
	if err != nil {
		return nil, err
	}
	return new(loadedKey).fill(s.catalog, k, use), nil
}

// wellFormed reports whether a key could have this secret.
func (s *Service) wellFormed(plain string) bool {
	return secret.Valid(plain) || secret.Importable(plain, s.cfg.ImportedPrefixes)
}

func (s *Service) openTable(ctx context.Context) (*keytable.Table[loadedKey], error) {
	ctx, cancel := context.WithTimeout(ctx, s.callTimeout())
	defer cancel()
	return keytable.Open(ctx, keytable.Config[loadedKey]{
		Load: s.loadKey,
		Changes: func(ctx context.Context, cursor string) (store.Changes, error) {
			changes, err := s.cfg.Store.Changes(ctx, cursor)
			return changes, s.countFault(err)
		},
		Size: s.cfg.KeyTableSize, Timeout: s.cfg.StoreTimeout, StaleIfError: s.cfg.StaleIfError, Logger: s.cfg.Logger,
	})
}

// loadKey reads the key that a secret opens, or opened in a grace period. It
// returns an empty ID if there is none.
func (s *Service) loadKey(ctx context.Context, plain string, key *loadedKey) (id string, err error) {
	hashes := s.hasher.Candidates(plain)
	found, err := s.cfg.Store.Keys(ctx, store.KeyFilter{Hashes: hashes})
	if err != nil {
		return "", s.countFault(err)
	}
	for i := range found {
		k, use, err := s.unpack(&found[i])
		if err != nil {
			return "", err
		}
		if match, ok := k.Find(hashes); ok {
			key.fill(s.catalog, k, use)
			key.retires = match.Until
			key.foreign = !secret.Valid(plain)
			return k.ID, nil
		}
	}
	return "", nil
}

// cacheHost is what the service offers its Cache.
type cacheHost struct{ *Service }

func (h cacheHost) Notice() { h.table.Wake() }

// Logger is where the cache reports its faults.
func (h cacheHost) Logger() *slog.Logger { return h.cfg.Logger }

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
	return spentFrom(pool, keys, s.Now())
}

// spentFrom sums what the keys have drawn from a pool, or from their own
// allowances if pool is empty.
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
