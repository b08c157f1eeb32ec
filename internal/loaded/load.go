package loaded

import (
	"context"
	"log/slog"
	"time"

	"github.com/apikey/apikey/internal/billing"
	"github.com/apikey/apikey/internal/catalog"
	"github.com/apikey/apikey/internal/fault"
	"github.com/apikey/apikey/internal/keystore"
	"github.com/apikey/apikey/internal/keytable"
	"github.com/apikey/apikey/internal/ledger"
	"github.com/apikey/apikey/internal/limit"
	"github.com/apikey/apikey/internal/record"
	"github.com/apikey/apikey/internal/restore"
	"github.com/apikey/apikey/internal/secret"
	"github.com/apikey/apikey/store"
)

// Config describes a Table.
type Config struct {
	Store   store.Keys
	Keys    *keystore.Keys
	Books   *billing.Books // nil if the store keeps no accounts
	Ledger  *ledger.Ledger
	Catalog *catalog.Catalog
	Hasher  secret.Hasher
	Faults  *fault.Counter
	Now     func() time.Time
	Logger  *slog.Logger

	// Timeout bounds a read, and RequestTimeout one that a request waits for.
	Timeout, RequestTimeout time.Duration

	Size         int
	StaleIfError time.Duration
}

// Table is a key table that knows how to load its keys. It is safe for concurrent use.
type Table struct {
	*keytable.Table[Key]
	cfg Config

	recent recentUse
}

// Open returns a Table that follows the change feed until it is closed.
func Open(ctx context.Context, cfg Config) (_ *Table, err error) {
	ctx, cancel := context.WithTimeout(ctx, cfg.Timeout)
	defer cancel()
	t := &Table{cfg: cfg}
	t.Table, err = keytable.Open(ctx, keytable.Config[Key]{
		Load:         t.load,
		Changes:      t.changes,
		Size:         cfg.Size,
		Timeout:      cfg.RequestTimeout,
		StaleIfError: cfg.StaleIfError,
		Logger:       cfg.Logger,
	})
	return t, err
}

func (t *Table) changes(ctx context.Context, cursor string) (store.Changes, error) {
	changes, err := t.cfg.Store.Changes(ctx, cursor)
	return changes, t.cfg.Faults.Count(err)
}

// load reads the key that a Ref's text opens, or opened in a grace period. It returns
// an empty ID if there is none.
func (t *Table) load(ctx context.Context, text string, key *Key) (id string, err error) {
	wanted := t.lookUpOf(text)
	mark := t.cfg.Ledger.Mark()
	found, err := t.cfg.Store.Keys(ctx, wanted.filter)
	if err != nil {
		return "", t.cfg.Faults.Count(err)
	}
	for i := range found {
		k, use, err := t.cfg.Keys.Unpack(&found[i])
		if err != nil {
			return "", err
		}
		generation, opens := wanted.generation(k)
		match, kept := k.SecretOf(generation)
		if !opens || !kept {
			continue
		}
		key.retires = match.Until
		key.SecretGeneration = generation
		key.Indirect = wanted.byID
		key.Imported = !wanted.byID && !secret.Valid(text)
		err = t.fill(ctx, key, k, use, t.shareStored)
		if account := key.Limits.Account; account != nil {
			account.Digest = wanted.digest
		}
		t.keepTotals(key, found[i:i+1], mark)
		return k.ID, err
	}
	return "", nil
}

// keepTotals gives a key's first request all that the key has spent, from totals that
// were read after mark. That spares a second read of the store.
func (t *Table) keepTotals(key *Key, stored []store.Key, mark ledger.Mark) {
	unwritten, known := t.cfg.Ledger.Unwritten(key.ID(), mark)
	if ownCounters := key.Limits.Subject == key.ID(); !ownCounters || !known {
		return
	}
	// After an error the request reads the totals again, and reports it.
	if counts, err := restore.SpentBy(stored, "", t.cfg.Now(), unwritten...); err == nil {
		key.Limits.SetStored(counts)
	}
}

// ByID reads a key from the store. It neither looks in the table nor adds to it.
func (t *Table) ByID(ctx context.Context, id string) (*Key, error) {
	stored, err := t.cfg.Keys.Get(ctx, id)
	if err != nil {
		return nil, err
	}
	k, use, err := t.cfg.Keys.Unpack(stored)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, t.cfg.Timeout)
	defer cancel()
	if k.Revocation != nil && t.cfg.Books != nil {
		// SetAccount marks no revoked key, yet a job's units are billed to the account.
		k.Account = true
	}
	key := new(Key)
	return key, t.fill(ctx, key, k, use, t.tryStored)
}

// CatchUp returns an admitted request's key with its account as that is now, and
// makes the request count its units in the cycle that is open now. It reads the
// store only if the key has changed and no request has loaded it since. If that
// fails, or the account is gone, the request keeps the key that it has.
func (t *Table) CatchUp(ctx context.Context, key *Key) *Key {
	account := key.Limits.Account
	if account == nil {
		return key
	}
	latest := t.Latest(account.Digest)
	if latest == nil {
		// A request's context may have ended by now.
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), t.cfg.RequestTimeout)
		defer cancel()
		var err error
		latest, err = t.ByID(ctx, key.ID())
		if err != nil {
			return key
		}
	}
	if latest == key || latest.Limits.Subject != key.Limits.Subject {
		return key
	}
	account.Follow(latest.Limits.Account.Loaded)
	return latest
}

// fill makes a zero Key that of k. It reads the store only if k is in an account.
func (t *Table) fill(ctx context.Context, key *Key, k *record.Key, use record.Use, giveStored storedGiver) error {
	key.state, _ = k.State()
	key.Grant = t.cfg.Catalog.GrantOf(k)
	key.expires = record.At(k.ExpiresAt)
	key.inService = key.state == record.Active
	key.allowed = AllowList(k)
	key.restricted = len(key.allowed) > 0
	key.Tally.KeyID = k.ID
	key.Tally.UserID = k.UserID
	key.Tally.Generation = k.Generation
	key.packed = record.Pack(k, use)
	return t.cfg.Faults.In("read the account", t.fillLimits(ctx, key, k, giveStored))
}

// fillLimits works out what the key draws on: its account, its user's counters on a
// shared tier, or its own.
func (t *Table) fillLimits(ctx context.Context, key *Key, k *record.Key, giveStored storedGiver) error {
	account, err := t.accountOf(ctx, k)
	if err != nil {
		return err
	}
	tier := key.Tier
	if tier == nil {
		tier = new(catalog.Tier) // It serves no request, but a job may still report units.
	}
	limits := &key.Limits
	now := t.cfg.Now()
	if account == nil {
		limits.Subject = k.ID
		if key.SharedTier != "" {
			limits.Subject = limit.SharedSubject(key.SharedTier, k.UserID)
		}
		limits.Plan = tier.Plan(limit.Owner{Shared: key.SharedTier != ""}, k.Overrides, k.Caps)
		limits.Reset = limit.DecodeReset(key.ResetName(), now, k.Reset)
		return nil
	}

	name := limit.AccountName{UserID: k.UserID, ID: account.ID, Test: k.Environment == record.Test}
	limits.DrawOnAccount(name, account, tier.Plan(limit.Owner{Account: true}, account.Overrides, account.Caps))
	limits.Reset = limit.DecodeReset(key.ResetName(), now, account.Reset, k.Reset)
	if !limit.HasCaps(k) {
		giveStored(ctx, limits, name)
		return nil
	}
	limits.Account.Caps = limit.CapsOf(k, tier.Limits.With(account.Overrides))
	_, err = t.readStored(ctx, limits, name)
	return err
}

// AccountLimits returns what a key of an account on this tier would draw on, if it had
// no caps.
func (t *Table) AccountLimits(ctx context.Context, name limit.AccountName, account *billing.Loaded, tier *catalog.Tier) *limit.Key {
	limits := new(limit.Key)
	limits.DrawOnAccount(name, account, tier.Plan(limit.Owner{Account: true}, account.Overrides, account.Caps))
	limits.Reset = limit.DecodeReset(limits.Subject, t.cfg.Now(), account.Reset)
	t.tryStored(ctx, limits, name)
	return limits
}

// accountOf returns nil if the key's user has no account.
func (t *Table) accountOf(ctx context.Context, k *record.Key) (*billing.Loaded, error) {
	if !k.Account {
		return nil, nil
	}
	if t.cfg.Books == nil {
		return nil, billing.ErrUnsupported
	}
	return t.cfg.Books.Load(ctx, k.UserID, k.ID, k.Environment == record.Test)
}
