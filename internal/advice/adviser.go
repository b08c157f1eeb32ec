package advice

import (
	"context"
	"slices"
	"time"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/internal/catalog"
	"github.com/apikey/apikey/internal/collect"
	"github.com/apikey/apikey/internal/fault"
	"github.com/apikey/apikey/internal/keystore"
	"github.com/apikey/apikey/internal/ledger"
	"github.com/apikey/apikey/internal/limit"
	"github.com/apikey/apikey/internal/permission"
	"github.com/apikey/apikey/internal/record"
	"github.com/apikey/apikey/store"
)

// Adviser reads what the rules need, and applies them.
type Adviser struct {
	Keys          *keystore.Keys
	Usage         ledger.Reader
	Catalog       *catalog.Catalog
	Now           func() time.Time
	ExpiryWarning time.Duration
}

// OnKey advises on one key.
func (a *Adviser) OnKey(ctx context.Context, key *store.Key) ([]Advice, error) {
	own := []store.Key{*key}
	if t := a.Catalog.Tiers[key.Tier]; t == nil || !t.Shared {
		return a.advise(ctx, own, own, store.BucketFilter{KeyIDs: []string{key.ID}})
	}
	others, err := a.Keys.Find(ctx, store.KeyFilter{UserID: key.UserID})
	if err != nil {
		return nil, err
	}
	others = slices.DeleteFunc(others, func(k store.Key) bool { return k.ID == key.ID })
	return a.advise(ctx, own, append(others, *key), store.BucketFilter{UserID: key.UserID})
}

// OnUser advises on all of a user's keys.
func (a *Adviser) OnUser(ctx context.Context, userID string, keys []store.Key) ([]Advice, error) {
	return a.advise(ctx, keys, keys, store.BucketFilter{UserID: userID})
}

// advise advises on keys. They are among all, which also has every key that shares
// its limits with one of them. The filter selects the buckets of all.
func (a *Adviser) advise(ctx context.Context, keys, all []store.Key, filter store.BucketFilter) ([]Advice, error) {
	now := a.Now()
	filter.From = now.Add(-Span)
	filter.To = now.Add(time.Microsecond)
	buckets, err := a.Usage.Buckets(ctx, filter)
	if err != nil {
		return nil, err
	}
	histories, err := Histories(all, ledger.ByKey(buckets), a.Catalog.SharedTiers(), now)
	if err != nil {
		return nil, fault.In("read usage", err)
	}

	var list []Advice
	for i := range keys {
		stored := &keys[i]
		active := record.StatusAt(stored.State, stored.ExpiresAt, now) == record.Active
		if !active || a.Catalog.Tiers[stored.Tier] == nil {
			continue
		}
		k, use, err := a.Keys.Unpack(stored)
		if err != nil {
			return nil, err
		}
		history := histories[k.ID]
		facts := a.describe(k, history.Asked())
		facts.LastUsed = use.Last.Time()
		facts.ExpiresSoon = record.At(k.ExpiresAt).Reached(now.Add(a.ExpiryWarning))
		for _, advice := range For(facts, history) {
			advice.KeyID = k.ID
			list = append(list, advice)
		}
	}
	return list, nil
}

// describe shows the rules a key whose routes asked for some permissions.
func (a *Adviser) describe(k *record.Key, asked permission.Set) *Key {
	grant := a.Catalog.GrantOf(k)
	facts := &Key{Created: k.Created.Time(), Issued: max(k.Created, k.Rotated).Time(), ExpiresAt: k.ExpiresAt}
	for _, p := range grant.Permissions {
		if !asked.Overlaps(p) {
			facts.Unused = append(facts.Unused, p)
		}
	}
	if k.Account {
		// Its limits and its tier are the account's, of which one key's traffic says little.
		return facts
	}
	facts.Tier = tierOf(grant.Tier, k.Overrides)
	for _, t := range a.Catalog.Ranked {
		lost := func(p string) bool { return grant.Permissions.Permits(p) && !t.Permissions.Permits(p) }
		if !grant.Tier.Custom && !t.Custom && !slices.ContainsFunc(asked, lost) {
			facts.Alternatives = append(facts.Alternatives, tierOf(t, k.Overrides))
		}
	}
	return facts
}

func tierOf(t *catalog.Tier, overrides []byte) Tier {
	limits := t.Limits.With(overrides)
	amountsOf := func(q limit.Quota) cache.Amounts { return amounts(q.ByWindow()) }
	return Tier{Name: t.Name, Rank: t.Rank, Limits: amountsOf(limits.Quota), Named: collect.MapValues(limits.Named, amountsOf)}
}
