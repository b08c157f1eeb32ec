package keystore

import (
	"context"
	"slices"

	"github.com/apikey/apikey/internal/collect"
	"github.com/apikey/apikey/internal/fault"
	"github.com/apikey/apikey/store"
)

// Transact changes the keys of some users, under the store's lock on them. What
// edit saves is written all or nothing, and this node obeys it on return.
func (ks *Keys) Transact(ctx context.Context, userIDs []string, edit func(context.Context, *Tx) error) error {
	if err := ks.Writable(); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, ks.cfg.Timeout)
	defer cancel()
	tx := &Tx{cfg: &ks.cfg, userIDs: userIDs, Held: Held{}}
	var refusal error
	err := ks.cfg.Store.EditKeys(ctx, userIDs, func(reader store.KeyReader) ([]store.KeyWrite, error) {
		tx.reader = reader
		tx.Now = ks.cfg.Now()
		refusal = edit(ctx, tx)
		return tx.Writes, refusal
	})
	if refusal != nil {
		return refusal
	}
	// Even after an error, since the commit may have gone through.
	keyIDs := collect.Map(tx.Writes, func(w store.KeyWrite) string { return w.Key.ID })
	alerts := slices.ContainsFunc(tx.Writes, func(w store.KeyWrite) bool { return w.Alert != nil })
	ks.cfg.Written(ctx, keyIDs, alerts)
	return fault.In("change keys", err)
}

// Change edits one key, and returns it as it is afterwards.
func (ks *Keys) Change(ctx context.Context, id string, edit func(*Draft) error) (*Draft, error) {
	stored, err := ks.Get(ctx, id) // for the user, whose keys the store locks
	if err != nil {
		return nil, err
	}
	var d *Draft
	err = ks.Transact(ctx, []string{stored.UserID}, func(ctx context.Context, tx *Tx) error {
		drafts, err := tx.Open(ctx, store.KeyFilter{IDs: []string{id}})
		if err != nil {
			return err
		}
		if len(drafts) == 0 {
			return ErrNotFound
		}
		d = drafts[0]
		if err := edit(d); err != nil {
			return err
		}
		return tx.Save(ctx, d)
	})
	return d, err
}

// ChangeUser edits each of a user's keys in one of the states, or in any if none
// is given, and returns how many changed. The user's ID must not be empty.
func (ks *Keys) ChangeUser(ctx context.Context, userID string, states []string, edit func(*Draft)) (changed int, err error) {
	filter := store.KeyFilter{UserID: userID, States: states, Limit: PageSize}
	for more := true; more && err == nil; {
		var written int
		err = ks.Transact(ctx, []string{userID}, func(ctx context.Context, tx *Tx) error {
			drafts, err := tx.Open(ctx, filter)
			if err != nil {
				return err
			}
			for _, d := range drafts {
				edit(d)
				if err := tx.Save(ctx, d); err != nil {
					return err
				}
				filter.Before = d.Seq
			}
			written = len(tx.Writes)
			more = len(drafts) == filter.Limit
			return nil
		})
		if err == nil {
			changed += written
		}
	}
	return changed, err
}
