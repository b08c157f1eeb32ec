package sqlstore

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/apikey/apikey/store"
)

var (
	keyColumns = []string{"name", "name_lower", "tier", "environment", "state", "expires_at", "data", "private"}

	newKeys      = Batch{Table: "apikey_keys", Key: []string{"id", "user_id"}, Values: keyColumns}
	replacedKeys = Batch{Table: "apikey_keys", Key: []string{"id"}, Values: keyColumns}
	hashesTable  = Batch{Table: "apikey_hashes", Key: []string{"hash"}, Values: []string{"key_id"}}
	hashesOfKeys = Batch{Table: "apikey_hashes", Key: []string{"key_id"}}
)

// EditKeys implements [store.Keys].
func (s *Store) EditKeys(ctx context.Context, userIDs []string, edit func(store.KeyReader) ([]store.KeyWrite, error)) error {
	locks := convertAll(userIDs, func(id *string) string { return "user:" + *id })
	var refusal error
	err := s.db.Transact(ctx, Durable, func(tx Tx) error {
		if err := tx.Lock(ctx, locks...); err != nil {
			return err
		}
		var writes []store.KeyWrite
		writes, refusal = edit(keyReader{tx, s.dialect})
		if refusal != nil || len(writes) == 0 {
			return refusal
		}
		return s.writeKeys(ctx, tx, writes)
	})
	// The caller's own error is no fault of the database, and is not dressed as one.
	return cmp.Or(refusal, s.dialect.wrap("edit keys", err))
}

// writeKeys applies the writes in order, and adds their keys to the change feed.
func (s *Store) writeKeys(ctx context.Context, tx Tx, writes []store.KeyWrite) error {
	var ids, deleted []string
	for i := range writes {
		ids = append(ids, writes[i].Key.ID)
		if writes[i].Delete {
			deleted = append(deleted, writes[i].Key.ID)
		}
	}
	// Only a deletion waits for usage edits. It queues as they do, all at once
	// and in key order, so the two cannot deadlock.
	if _, err := s.lockTotals(ctx, tx, deleted); err != nil {
		return err
	}

	// One statement cannot write a row twice, so a key that comes again starts
	// a new round.
	for len(writes) > 0 {
		var round keyRound
		writes = round.take(writes)
		if err := s.writeRound(ctx, tx, &round); err != nil {
			return err
		}
	}
	return tx.Publish(ctx, ids)
}

// keyRound is a run of writes to different keys, sorted by the statement that
// carries them out.
type keyRound struct {
	deleted, rehashed  []string
	inserted, replaced []store.Key
	hashes             []keyHash
	entries            []store.AuditEntry
	alerts             []store.Alert
}

// keyHash is a row of apikey_hashes.
type keyHash struct {
	hash  []byte
	keyID string
}

// take adds writes until a key repeats, and returns the rest.
func (r *keyRound) take(writes []store.KeyWrite) []store.KeyWrite {
	seen := make(map[string]bool)
	for len(writes) > 0 && !seen[writes[0].Key.ID] {
		seen[writes[0].Key.ID] = true
		r.add(&writes[0])
		writes = writes[1:]
	}
	// Two edits that claim the same hashes must meet them in the same order.
	compare := func(a, b keyHash) int {
		return cmp.Or(bytes.Compare(a.hash, b.hash), strings.Compare(a.keyID, b.keyID))
	}
	slices.SortFunc(r.hashes, compare)
	r.hashes = slices.CompactFunc(r.hashes, func(a, b keyHash) bool { return compare(a, b) == 0 })
	return writes
}

// add files one write under the statements that it needs.
func (r *keyRound) add(w *store.KeyWrite) {
	r.entries = append(r.entries, w.Audit)
	if w.Alert != nil {
		r.alerts = append(r.alerts, *w.Alert)
	}
	switch {
	case w.Delete:
		r.deleted = append(r.deleted, w.Key.ID)
		return
	case w.Key.Seq == 0:
		r.inserted = append(r.inserted, w.Key)
	default:
		r.replaced = append(r.replaced, w.Key)
		if w.Hashes != nil {
			r.rehashed = append(r.rehashed, w.Key.ID)
		}
	}
	for _, hash := range w.Hashes {
		r.hashes = append(r.hashes, keyHash{hash, w.Key.ID})
	}
}

// writeRound deletes before it inserts, so that a hash can pass from one key to
// another within a round.
func (s *Store) writeRound(ctx context.Context, tx Tx, r *keyRound) error {
	if err := s.deleteKeys(ctx, tx, r.deleted); err != nil {
		return err
	}
	replaced, err := update(ctx, tx, with(replacedKeys, r.replaced, func(k *store.Key) []any {
		return keyValues(k, k.ID)
	}))
	if err != nil {
		return err
	}
	if replaced != int64(len(r.replaced)) {
		return errors.New("a key to be replaced does not exist")
	}
	if err := insertKeys(ctx, tx, r.inserted); err != nil {
		return err
	}
	if err := remove(ctx, tx, with(hashesOfKeys, r.rehashed, func(id *string) []any { return []any{*id} })); err != nil {
		return err
	}
	err = insert(ctx, tx, with(hashesTable, r.hashes, func(h *keyHash) []any {
		return []any{blob(h.hash), h.keyID}
	}))
	if err != nil {
		return err
	}
	return addEvents(ctx, tx, r.entries, r.alerts)
}

// insertKeys also gives each key its totals, the row that usage edits lock.
func insertKeys(ctx context.Context, tx Tx, keys []store.Key) error {
	err := insert(ctx, tx, with(newKeys, keys, func(k *store.Key) []any {
		return keyValues(k, k.ID, k.UserID)
	}))
	if err != nil {
		return err
	}
	return insert(ctx, tx, with(totalsTable, keys, func(k *store.Key) []any {
		return totalsValues(&store.Totals{KeyID: k.ID})
	}))
}

// keyValues returns a row of the given key and then keyColumns.
func keyValues(k *store.Key, key ...any) []any {
	return append(key, k.Name, strings.ToLower(k.Name), k.Tier, k.Environment, k.State,
		deadline(k.ExpiresAt), blob(k.Data), blob(k.Private))
}

// deleteKeys removes keys with all that is theirs. Their audit entries stay,
// without the private part.
func (s *Store) deleteKeys(ctx context.Context, tx Tx, ids []string) error {
	if len(ids) == 0 {
		return nil
	}
	if err := s.deleteDeltas(ctx, tx, ids); err != nil {
		return err
	}
	anyID, arg := s.dialect.AnyText(ids)
	for _, rows := range []string{
		"apikey_keys WHERE id ",
		"apikey_hashes WHERE key_id ",
		"apikey_totals WHERE key_id ",
		"apikey_buckets WHERE key_id ",
		"apikey_requests WHERE key_id ",
		"apikey_alerts WHERE key_id ",
	} {
		if _, err := tx.Exec(ctx, "DELETE FROM "+rows+anyID, arg); err != nil {
			return err
		}
	}
	_, err := tx.Exec(ctx, "UPDATE apikey_audit SET private = ? WHERE key_id "+anyID, blob(nil), arg)
	return err
}
