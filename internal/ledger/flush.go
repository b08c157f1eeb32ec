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

// batch is what one transaction of a flush writes. The flush that holds the
// ledger's turn owns it. Others read only keyIDs and the atomic counts.
type batch struct {
	number  int64
	keyIDs  []string // sorted
	tallies []*tally

	requests, refusals atomic.Int64

	// send writes the batch. It is called until it succeeds.
	send func(context.Context) error
}

func (b *batch) holds(keyID string) bool {
	_, found := slices.BinarySearch(b.keyIDs, keyID)
	return found
}

// Flush writes all that was recorded before the call.
func (l *Ledger) Flush(ctx context.Context) error {
	return l.FlushIf(ctx, func() bool { return true })
}

// FlushIf waits for a running flush to end, and then flushes if needed says so.
func (l *Ledger) FlushIf(ctx context.Context, needed func() bool) error {
	if err := l.turn.Acquire(ctx, 1); err != nil {
		return err
	}
	defer l.turn.Release(1)
	if !needed() {
		return nil
	}
	if failed := l.pending.Load(); failed != nil {
		if err := l.write(ctx, failed); err != nil {
			return err
		}
	}

	// One batch cannot write a key twice, so each side has batches of its own.
	var bySide [sideCount + 1][]string
	for id := range l.tallies.All() {
		bySide[id.side] = append(bySide[id.side], id.keyID)
	}
	for side, keyIDs := range bySide {
		slices.Sort(keyIDs)
		for chunk := range slices.Chunk(slices.Compact(keyIDs), batchKeys) {
			b := l.takeBatch(chunk, uint8(side))
			b.send = l.sendAsEdit(b)
			if err := l.write(ctx, b); err != nil {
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
	b := &batch{number: l.batches, keyIDs: keyIDs, tallies: make([]*tally, len(keyIDs))}
	l.pending.Store(b) // first, so that HoldsSpend never overlooks a key
	for i, id := range keyIDs {
		t, _ := l.tallies.LoadAndDelete(tallyID{id, side})
		t.take()
		b.tallies[i] = t

		counts := t.counts()
		b.requests.Add(counts.Requests)
		b.refusals.Add(counts.Refused)
		l.shedLog.Add(t.shedLog)
		l.shedDetail.Add(t.shedDetail)
	}
	return b
}

// sendAsEdit prepares to add a batch to its keys' totals and buckets.
func (l *Ledger) sendAsEdit(b *batch) func(context.Context) error {
	updates := make(map[string]*update, len(b.tallies))
	for _, t := range b.tallies {
		updates[t.key.KeyID] = l.prepare(t)
	}
	scope := scopeOf(updates)
	scope.Writer = l.writer
	scope.Batch = b.number

	// The findings outlive an attempt, since the store does not call edit again
	// for a batch that it applied but could not acknowledge.
	var findings []Finding
	edit := func(totals []store.Totals, buckets []store.Bucket) (write store.UsageWrite, _ error) {
		write, findings = l.merge(updates, totals, buckets)
		return write, nil
	}
	return func(ctx context.Context) error {
		if err := l.cfg.Store.EditUsage(ctx, scope, edit); err != nil {
			return err
		}
		l.announce(findings)
		return nil
	}
}

// scopeOf names the totals and buckets that updates change.
func scopeOf(updates map[string]*update) store.UsageScope {
	var scope store.UsageScope
	for keyID, u := range updates {
		scope.KeyIDs = append(scope.KeyIDs, keyID)
		for i := range u.buckets {
			scope.Buckets = append(scope.Buckets, u.bucketID(&u.buckets[i]))
		}
	}
	slices.Sort(scope.KeyIDs)
	return scope
}

func (l *Ledger) announce(findings []Finding) {
	if len(findings) > 0 {
		l.cfg.Written(findings)
	}
}

// write sends the pending batch, and gives back the room that it took.
func (l *Ledger) write(ctx context.Context, b *batch) error {
	ctx, cancel := context.WithTimeout(ctx, batchTimeout)
	defer cancel()
	if err := b.send(ctx); err != nil {
		return err
	}
	l.pending.Store(nil)
	for _, t := range b.tallies {
		l.logRoom.Add(t.logged)
		l.detailRoom.Add(int64(t.detailTaken))
		t.figures = figures{} // the handle of an idle key may still point to the tally
	}
	return nil
}
