package pgcache

import (
	"context"
	"fmt"
	"slices"
)

// mostErased bounds the rows that one statement erases, and so keeps locked.
const mostErased = 128

// Forget implements [cache.Forgetter]. Whatever the [Policy], it returns an error if
// PostgreSQL cannot be reached. A hash of each name stays for an hour, without counters.
func (p *Cache) Forget(ctx context.Context, subjects ...string) error {
	distinct := slices.Compact(slices.Sorted(slices.Values(subjects)))
	for batch := range slices.Chunk(distinct, mostErased) {
		if err := p.erase(ctx, batch); err != nil {
			return fmt.Errorf("pgcache: erasing counters: %w", err)
		}
	}
	return nil
}

// erase makes each subject's row a tombstone. Without that, nodes would take the erasure
// for a loss, and bring the subject back.
func (p *Cache) erase(ctx context.Context, subjects []string) error {
	ctx, cancel := context.WithTimeout(ctx, p.settings.patience())
	defer cancel()
	updates := make([]update, len(subjects))
	for i, subject := range subjects {
		p.engine.Forget(subject)
		updates[i] = update{subject: subject, change: func(r *row, _ int64) { *r = row{erased: max(r.erased, r.Epoch)} }}
	}
	p.table.apply(ctx, updates)

	ids := make([][]byte, len(updates))
	for i := range updates {
		if err := updates[i].failure; err != nil {
			return err
		}
		ids[i] = updates[i].id[:]
	}
	if err := p.table.exec(ctx, "DELETE FROM apikeycache_counters WHERE subject = ANY($1::bytea[])", ids); err != nil {
		return err
	}

	// A node that misses this finds the tombstone at its next exchange.
	_ = p.table.recall(ctx, ids, true)
	return nil
}
