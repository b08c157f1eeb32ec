package ledger

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"github.com/apikey/apikey/store"
)

const (
	batchKeys    = 500
	batchTimeout = 15 * time.Second
)

// batch is a set of deltas on their way to the store.
type batch struct {
	scope              store.UsageScope // KeyIDs is sorted
	entries            map[string]*entry
	requests, refusals atomic.Int64
	logTaken           int64
	detailTaken        int64
	findings           []Finding // kept, since a retry of a batch that was applied is not merged
}

func (b *batch) holds(keyID string) bool {
	_, found := slices.BinarySearch(b.scope.KeyIDs, keyID)
	return found
}

// Flush writes all that was recorded before the call.
func (l *Ledger) Flush(ctx context.Context) error {
	return l.FlushIf(ctx, func() bool { return true })
}

// FlushIf waits for a running flush to end, and then flushes if needed says so.
func (l *Ledger) FlushIf(ctx context.Context, needed func() bool) error {
	select {
	case l.turn <- struct{}{}:
		defer func() { <-l.turn }()
	case <-ctx.Done():
		return ctx.Err()
	}
	if !needed() {
		return nil
	}
	if b := l.pending.Load(); b != nil {
		if err := l.write(ctx, b); err != nil {
			return err
		}
	}
	var bySide [sideCount + 1][]string
	for id := range l.tallies.All() {
		bySide[id.side] = append(bySide[id.side], id.keyID)
	}
	for side, ids := range bySide {
		slices.Sort(ids)
		for chunk := range slices.Chunk(slices.Compact(ids), batchKeys) {
			if err := l.write(ctx, l.takeBatch(chunk, uint8(side))); err != nil {
				return err
			}
		}
	}
	l.cells.Clear()
	return nil
}

// takeBatch moves the keys' tallies into a new pending batch.
func (l *Ledger) takeBatch(keyIDs []string, side uint8) *batch {
	l.batches++
	b := &batch{
		scope:   store.UsageScope{Writer: l.writer, Batch: l.batches, KeyIDs: keyIDs},
		entries: make(map[string]*entry, len(keyIDs)),
	}
	l.pending.Store(b) // first, so that HoldsSpend never overlooks a key
	for _, id := range keyIDs {
		t, _ := l.tallies.LoadAndDelete(tallyID{id, side})
		d := t.take()
		e := l.prepare(d)
		b.entries[id] = e
		for i := range d.hours {
			b.scope.Buckets = append(b.scope.Buckets, d.bucketID(i))
		}
		counts := d.counts()
		b.requests.Add(counts.Requests)
		b.refusals.Add(counts.Refused)
		b.logTaken += d.logged
		b.detailTaken += int64(d.detailTaken)
		l.shedLog.Add(d.shedLog)
		l.shedDetails.Add(d.shedDetail)
	}
	return b
}

func (l *Ledger) write(ctx context.Context, b *batch) error {
	ctx, cancel := context.WithTimeout(ctx, batchTimeout)
	defer cancel()
	err := l.cfg.Store.EditUsage(ctx, b.scope, func(totals []store.Totals, buckets []store.Bucket) (store.UsageWrite, error) {
		var write store.UsageWrite
		write, b.findings = l.merge(b, totals, buckets)
		return write, nil
	})
	if err != nil {
		return err
	}
	l.pending.Store(nil)
	for _, e := range b.entries {
		*e.delta = delta{} // an idle account may still point to its tally
	}
	l.logRoom.Add(b.logTaken)
	l.detailRoom.Add(b.detailTaken)
	if len(b.findings) > 0 {
		l.cfg.Written(b.findings)
	}
	return nil
}
