package keystore

import (
	"cmp"
	"context"

	"github.com/apikey/apikey/internal/audit"
	"github.com/apikey/apikey/internal/billing"
	"github.com/apikey/apikey/internal/collect"
	"github.com/apikey/apikey/internal/fault"
	"github.com/apikey/apikey/internal/record"
	"github.com/apikey/apikey/store"
)

// FollowAccount completes the change of an account. It adds the account's audit entry
// to e, if that has changes, and the user's keys that must change with it.
//
// Keys move to the account's tier and are marked as an account's, or lose the mark
// if there is none. Each is then shown to adjust. Grants stay as they are, and the
// tier's MaxKeys does not stand in the way.
//
// It returns the IDs of all the user's keys that may yet work.
func (ks *Keys) FollowAccount(ctx context.Context, e *billing.Edit, entry *audit.Entry, adjust func(*record.Key)) ([]string, error) {
	if len(entry.Changes) > 0 {
		entry.ID = record.NewID(record.EventPrefix)
		entry.Time = e.Now
		entry.UserID = e.Write.UserID
		entry.Actor = audit.Actor(ctx)
		stored, err := ks.cfg.Audit.Encode(entry)
		if err != nil {
			return nil, err
		}
		e.Write.Audit = append(e.Write.Audit, stored)
	}

	tx := &Tx{cfg: &ks.cfg, reader: e.Reader, Now: e.Now, uncapped: true}
	drafts, err := tx.Open(ctx, store.KeyFilter{UserID: e.Write.UserID, States: record.Unrevoked})
	if err != nil {
		return nil, err
	}
	for _, d := range drafts {
		d.Account = e.Account != nil
		d.Audit.Kind = audit.Updated
		if d.Account && e.Account.Tier != "" && e.Account.Tier != d.Tier {
			d.Tier = e.Account.Tier
			d.Audit.Kind = audit.TierChanged
		}
		adjust(d.Key)
		if err := tx.Save(ctx, d); err != nil {
			return nil, err
		}
	}
	e.Write.Keys = tx.Writes
	return collect.Map(drafts, func(d *Draft) string { return d.ID }), nil
}

// JoinAccount puts a new key on the account of its user, if there is one.
func (tx *Tx) JoinAccount(ctx context.Context, k *record.Key) error {
	reader, hasAccounts := tx.reader.(store.AccountReader)
	if !hasAccounts {
		return nil
	}
	if tx.accountTiers == nil {
		// One read serves all the users of an import's batch.
		found, err := reader.Accounts(ctx, store.AccountFilter{UserIDs: tx.userIDs, OmitCounters: true})
		if err != nil {
			return fault.In("read accounts", err)
		}
		tx.accountTiers = make(map[string]string, len(found))
		for i := range found {
			tx.accountTiers[found[i].UserID] = found[i].Tier
		}
	}
	tier, found := tx.accountTiers[k.UserID]
	k.Account = found
	k.Tier = cmp.Or(tier, k.Tier)
	return nil
}
