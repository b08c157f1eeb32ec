package sqlstore

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/apikey/apikey/store"
)

// A part is regrouped once it has so many folded blocks that each key gets a
// block worth its row, or once its oldest has waited long enough.
const (
	regroupFrom   = 128
	regroupBlocks = 512 // the most in one transaction
	regroupAfter  = time.Hour
)

var newOwnBlocks = Batch{Table: ownBlocks, Values: []string{"key_id", "first_at", "last_at", "deltas"}}

// regroup moves the folded blocks of one part into blocks of its keys' own, and
// reports whether it found such a part.
func (s *Store) regroup(ctx context.Context) (found bool, err error) {
	var parts []string
	err = s.db.Select(ctx, &parts, "SELECT part FROM "+sharedBlocks+` WHERE pending = 0 GROUP BY part
		HAVING count(*) >= ? OR min(written_at) < `+s.dialect.Now+" - ? LIMIT 1", int64(regroupFrom), regroupAfter.Microseconds())
	if err != nil || len(parts) == 0 {
		return false, err
	}
	return true, s.db.Transact(ctx, Relaxed, func(tx Tx) error {
		var blocks []blockRow
		err := tx.Select(ctx, &blocks, "SELECT seq, deltas FROM "+sharedBlocks+
			" WHERE pending = 0 AND part = ? ORDER BY seq LIMIT ? "+s.dialect.ForUpdate, parts[0], int64(regroupBlocks))
		if err != nil || len(blocks) == 0 {
			return err
		}
		deltas, err := unpackBlocks(blocks, nil)
		if err != nil {
			return err
		}
		own, err := s.ownBlocksOf(ctx, tx, deltas)
		if err != nil {
			return err
		}
		if err := insert(ctx, tx, own); err != nil {
			return err
		}
		shared := Batch{Table: sharedBlocks, Key: []string{"seq"}}
		return remove(ctx, tx, with(shared, blocks, func(b *blockRow) []any { return []any{b.Seq} }))
	})
}

// ownBlocksOf packs deltas by key and hour, so that none outlasts its retention
// by more. It leaves out keys that a node of an earlier release has deleted.
func (s *Store) ownBlocksOf(ctx context.Context, tx Tx, deltas []store.Delta) (Batch, error) {
	byKey := map[string]map[time.Time][]store.Delta{}
	for _, d := range deltas {
		if byKey[d.KeyID] == nil {
			byKey[d.KeyID] = map[time.Time][]store.Delta{}
		}
		hour := d.Time.Truncate(time.Hour)
		byKey[d.KeyID][hour] = append(byKey[d.KeyID][hour], d)
	}
	own := newOwnBlocks
	if len(byKey) == 0 {
		return own, nil
	}
	anyID, arg := s.dialect.AnyText(slices.Collect(maps.Keys(byKey)))
	var existing []string
	if err := tx.Select(ctx, &existing, "SELECT id FROM apikey_keys WHERE id "+anyID+" ORDER BY id", arg); err != nil {
		return own, err
	}
	for _, keyID := range existing {
		for _, ofHour := range byKey[keyID] {
			first, last := timeSpan(ofHour)
			own.Rows = append(own.Rows, []any{keyID, first, last, packBlock(ofHour)})
		}
	}
	return own, nil
}

// usualDeltas is a guess at the deltas in a block, of either table.
const usualDeltas = 16

// resealBlocks is Reseal for a table of blocks. It returns the seq to go on
// after, or nil at the end. Unlike other rows, a block must be locked meanwhile:
// one that a deletion rewrote would still hold others' old ciphertexts.
func (s *Store) resealBlocks(ctx context.Context, table sealedTable, after any, limit int, rewrite func([]byte) ([]byte, error)) (last any, err error) {
	q := &search{dialect: s.dialect}
	if after != nil {
		q.add("seq > ?", after)
	}
	query := "SELECT seq, deltas FROM " + table.name + q.where() + " ORDER BY seq" + q.limit(max(1, limit/usualDeltas)) + " " + s.dialect.ForUpdate
	err = s.db.Transact(ctx, Durable, func(tx Tx) error {
		var blocks []blockRow
		if err := tx.Select(ctx, &blocks, query, q.args...); err != nil {
			return err
		}
		rewritten := Batch{Table: table.name, Key: []string{"seq"}, Values: []string{"deltas"}}
		for _, block := range blocks {
			packed, err := resealBlock(block.Deltas, rewrite)
			if err != nil {
				return err
			}
			if packed != nil {
				rewritten.Rows = append(rewritten.Rows, []any{block.Seq, packed})
			}
			last = block.Seq
		}
		_, err := update(ctx, tx, rewritten)
		return err
	})
	return last, err
}

// resealBlock returns nil if rewrite changes nothing.
func resealBlock(packed []byte, rewrite func([]byte) ([]byte, error)) ([]byte, error) {
	deltas, err := unpackBlock(nil, packed, nil)
	if err != nil {
		return nil, err
	}
	changed := false
	for i := range deltas {
		if len(deltas[i].Private) == 0 {
			continue
		}
		sealed, err := rewrite(slices.Clone(deltas[i].Private))
		if err != nil {
			return nil, err
		}
		if sealed != nil {
			deltas[i].Private = slices.Clone(sealed)
			changed = true
		}
	}
	if !changed {
		return nil, nil
	}
	return packBlock(deltas), nil
}
