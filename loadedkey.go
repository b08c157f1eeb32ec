package apikey

import (
	"context"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/apikey/apikey/internal/billing"
	"github.com/apikey/apikey/internal/keytable"
	"github.com/apikey/apikey/internal/ledger"
	"github.com/apikey/apikey/internal/limit"
	"github.com/apikey/apikey/internal/record"
	"github.com/apikey/apikey/internal/secret"
	"github.com/apikey/apikey/middleware"
	"github.com/apikey/apikey/store"
)

// loadedKey is a key as the key table holds it for one secret, with all that a
// request needs worked out. Only limits.Hint, tally, user and hasCompany change.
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

	limits limit.Key
	tally  ledger.Key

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
	g.effective = intersect(c.granted(k), t.Permissions)
	if t.Shared {
		g.pool = t.Name
	}
	if len(k.Overrides) > 0 {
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

// fill makes a zero loadedKey that of k. It reads the store only if k is in an account.
func (s *Service) fill(ctx context.Context, key *loadedKey, k *record.Key, use record.Use) error {
	key.state, _ = k.State()
	key.grant = s.catalog.grantOf(k)
	key.expires = record.At(k.ExpiresAt)
	key.inService = key.state == record.Active
	key.restricted = len(k.AllowedIPs) > 0
	key.tally.KeyID = k.ID
	key.tally.UserID = k.UserID
	key.tally.Generation = k.Generation
	key.packed = record.Pack(k, use)
	for _, allowed := range k.AllowedIPs {
		prefix, _ := middleware.ParsePrefix(allowed) // an invalid one would match nothing
		key.allowed = append(key.allowed, prefix)
	}
	if err := s.fillLimits(ctx, key, k); err != nil {
		return failed("read the account", s.countFault(err))
	}
	return nil
}

// fillLimits works out what the key draws on: its account, its user's counters on a
// shared tier, or its own.
func (s *Service) fillLimits(ctx context.Context, key *loadedKey, k *record.Key) (err error) {
	var account *billing.Loaded
	if k.Account {
		if err := s.needBooks(); err != nil {
			return err
		}
		account, err = s.books.Load(ctx, k.UserID, k.ID, key.environment == Test)
		if err != nil {
			return err
		}
	}
	t := key.tier
	if t == nil {
		t = &tier{plan: newPlan(Limits{})} // It serves no request, but a job may still report units.
	}
	limits := &key.limits
	if account == nil {
		limits.Subject = k.ID
		if key.pool != "" {
			limits.Subject = poolSubject(key.pool, k.UserID)
		}
		limits.Plan = withCaps(t.planFor(k.Overrides), k)
		limits.Reset = limit.DecodeReset(key.resetName(), s.Now(), k.Reset)
		return nil
	}

	drawOnAccount(limits, k.UserID, &limit.Account{Loaded: account, Test: key.environment == Test}, t)
	limits.Reset = limit.DecodeReset(key.resetName(), s.Now(), account.Reset, k.Reset)
	if !hasCaps(k) {
		return nil
	}
	stored, err := s.storedCounts(ctx, limits.Subject, func(keyID string) bool { return keyID == k.ID })
	if err != nil {
		return err
	}
	accountLimits := decodeLimits[Overrides](account.Overrides).applyTo(t.Limits)
	limits.Account.Caps = limit.NewCaps(k.ID, capsInAccount(k, accountLimits), stored)
	return nil
}

func drawOnAccount(limits *limit.Key, userID string, account *limit.Account, t *tier) {
	limits.Subject = limit.AccountSubject(userID, account.ID, account.Test)
	limits.Account = account
	limits.Plan = t.planFor(account.Overrides)
}

// hasCaps reports whether a key in an account may have limits of its own.
func hasCaps(k *record.Key) bool { return len(k.Overrides) > 0 || len(k.Caps) > 0 }

// resetName stands for the key's subject in its stored resets. A shared tier's
// subject has a NUL, which is best kept out of stored text.
func (key *loadedKey) resetName() string {
	if key.limits.Account != nil {
		return key.limits.Subject
	}
	return key.pool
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

// poolSubject returns the subject of a user's keys on a shared tier.
func poolSubject(tier, userID string) string { return tier + poolSeparator + userID }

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
	ctx, cancel := context.WithTimeout(ctx, s.callTimeout())
	defer cancel()
	if k.Revocation != nil && s.books != nil {
		// SetAccount marks no revoked key, yet a job's units are billed to the account.
		k.Account = true
	}
	key := new(loadedKey)
	return key, s.fill(ctx, key, k, use)
}

// catchUp returns an admitted request's key with its account as that is now, and
// makes the request count its units in the cycle that is open now. It reads the
// store only if the key has changed and no request has loaded it since. If that
// fails, or the account is gone, the request keeps the key that it has.
func (s *Service) catchUp(ctx context.Context, key *loadedKey) *loadedKey {
	account := key.limits.Account
	if account == nil {
		return key
	}
	latest := s.table.Latest(account.Digest)
	if latest == nil {
		// A request's context may have ended by now.
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), s.cfg.StoreTimeout)
		defer cancel()
		var err error
		latest, err = s.loadKeyByID(ctx, key.tally.KeyID)
		if err != nil {
			return key
		}
	}
	if latest == key || latest.limits.Subject != key.limits.Subject {
		return key
	}
	account.Follow(latest.limits.Account.Loaded)
	return latest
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
			key.retires = match.Until
			key.foreign = !secret.Valid(plain)
			err := s.fill(ctx, key, k, use)
			if account := key.limits.Account; account != nil {
				account.Digest = secret.Sum(plain)
			}
			return k.ID, err
		}
	}
	return "", nil
}
