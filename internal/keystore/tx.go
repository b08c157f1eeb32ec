package keystore

import (
	"bytes"
	"context"
	"slices"
	"time"

	"github.com/apikey/apikey/internal/audit"
	"github.com/apikey/apikey/internal/delivery"
	"github.com/apikey/apikey/internal/fault"
	"github.com/apikey/apikey/internal/record"
	"github.com/apikey/apikey/store"
)

// Tx is one change to the keys of some users.
type Tx struct {
	Now    time.Time
	Writes []store.KeyWrite // what has been saved so far
	Held   Held

	cfg      *Config
	reader   store.KeyReader
	userIDs  []string
	uncapped bool

	idStem       string            // see NewID
	accountTiers map[string]string // by user ID; nil until a new key needs it
}

// Held counts the keys under each bound, with those that the Tx has saved.
type Held map[keyBound]int

// keyBound bounds one user's keys on one tier, or on all if tier is empty.
type keyBound struct {
	userID, tier string
	most         int
}

// NewID returns an ID that begins like the others of this transaction. That is
// for speed: many writes then land in one place of each index, where wholly
// random IDs would dirty a page each, and an import would slow as the store grew.
func (tx *Tx) NewID(prefix string) string {
	const stemLen = 3 // which leaves 115 random bits
	random := record.NewID("")
	if tx.idStem == "" {
		tx.idStem = random[:stemLen]
	}
	return prefix + tx.idStem + random[stemLen:]
}

// Open returns drafts of the keys that match.
func (tx *Tx) Open(ctx context.Context, filter store.KeyFilter) ([]*Draft, error) {
	found, err := tx.reader.Keys(ctx, filter)
	if err != nil {
		return nil, fault.In("read keys", err)
	}
	drafts := make([]*Draft, len(found))
	for i := range found {
		k, err := record.Decode(tx.cfg.Ring, &found[i])
		if err != nil {
			return nil, fault.In("read keys", err)
		}
		drafts[i] = &Draft{Key: k, Now: tx.Now, before: new(*k), totals: found[i].Totals, ring: tx.cfg.Ring}
	}
	return drafts, nil
}

// Save adds a draft to the Writes, with its audit entry, unless nothing changed.
func (tx *Tx) Save(ctx context.Context, d *Draft) error {
	if d.before == nil {
		if err := tx.JoinAccount(ctx, d.Key); err != nil {
			return err
		}
	}
	entry := d.Audit
	entry.Changes = audit.KeyFields(d.Key).Since(audit.KeyFields(d.before))
	unchanged := len(entry.Changes) == 0 && !d.Force
	if entry.Kind == "" || unchanged {
		return nil
	}
	if err := tx.claimPlace(ctx, d); err != nil {
		return err
	}
	if entry.Kind != audit.UserInvalidated {
		d.Updated = record.At(tx.Now)
	}
	entry.ID = tx.NewID(record.EventPrefix)
	entry.Time = tx.Now
	entry.KeyID = d.ID
	entry.UserID = d.UserID
	entry.Actor = audit.Actor(ctx)

	write, err := tx.encode(d, &entry)
	if err != nil {
		return err
	}
	tx.Writes = append(tx.Writes, write)
	return nil
}

func (tx *Tx) encode(d *Draft, entry *audit.Entry) (write store.KeyWrite, err error) {
	write.Delete = d.Delete
	write.Key, err = d.Encode(tx.cfg.Ring)
	if err != nil {
		return write, fault.In("encode a key", err)
	}
	if d.before == nil || !slices.EqualFunc(d.before.Hashes(), d.Hashes(), bytes.Equal) {
		write.Hashes = d.Hashes()
	}
	write.Audit, err = tx.cfg.Audit.Encode(entry)
	if err != nil || d.Alert == nil {
		return write, err
	}
	d.Alert.ID = entry.ID
	d.Alert.Time = tx.Now
	d.Alert.KeyID = d.ID
	d.Alert.UserID = d.UserID
	write.Alert, err = delivery.Seal(tx.cfg.Ring, d.Alert, tx.Now)
	return write, err
}

// claimPlace enforces the bounds on a user's keys.
func (tx *Tx) claimPlace(ctx context.Context, d *Draft) error {
	bounds := tx.newBounds(d)
	for _, b := range bounds {
		if _, counted := tx.Held[b]; !counted {
			n, err := tx.reader.CountKeys(ctx, store.KeyFilter{UserID: b.userID, Tier: b.tier, States: record.Unrevoked, ExpiresAfter: tx.Now})
			if err != nil {
				return fault.In("count keys", err)
			}
			tx.Held[b] = n
		}
		if tx.Held[b] >= b.most {
			return tx.cfg.TooMany(b.most, b.tier)
		}
	}
	for _, b := range bounds {
		tx.Held[b]++
	}
	return nil
}

// newBounds returns the bounds that a key comes to count toward: because it is new,
// its expiry was extended, or it changed tier.
func (tx *Tx) newBounds(d *Draft) []keyBound {
	counts := func(k *record.Key) bool {
		return k != nil && k.Revocation == nil && !record.At(k.ExpiresAt).Reached(tx.Now)
	}
	if !counts(d.Key) || tx.uncapped {
		return nil
	}
	var bounds []keyBound
	if !counts(d.before) {
		bounds = append(bounds, keyBound{userID: d.UserID, most: tx.cfg.MaxKeysPerUser})
	}
	newOnTier := !counts(d.before) || d.before.Tier != d.Tier
	if t := tx.cfg.Catalog.Tiers[d.Tier]; t != nil && t.MaxKeys > 0 && newOnTier {
		bounds = append(bounds, keyBound{userID: d.UserID, tier: t.Name, most: t.MaxKeys})
	}
	return bounds
}
