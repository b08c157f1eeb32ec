package ledger

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"github.com/apikey/apikey/store"
)

const (
	roundKeys    = 10_000 // whose tallies are taken at a time
	batchKeys    = 500    // whose totals one transaction rewrites
	batchTimeout = 15 * time.Second
)

// round is the tallies that a flush has taken, until all are written. The flush
// that holds the ledger's turn owns it. Others read only keyIDs and the counts.
type round struct {
	keyIDs  []string // sorted
	batches []*batch // those not known to be written, in the order of their numbers

	requests, refusals atomic.Int64 // in those batches
}

func (r *round) holds(keyID string) bool {
	_, found := slices.BinarySearch(r.keyIDs, keyID)
	return found
}

// batch is what one transaction of a flush writes.
type batch struct {
	tallies []*tally

	// send writes the batch. It is called until it succeeds.
	send func(context.Context) error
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

	// One batch cannot write a key twice, so each side has rounds of its own.
	var bySide [sideCount + 1][]string
	for id := range l.tallies.All() {
		bySide[id.side] = append(bySide[id.side], id.keyID)
	}
	useJournal := l.mayPutOff(ctx, len(bySide[0]))
	for side, keyIDs := range bySide {
		slices.Sort(keyIDs)
		for chunk := range slices.Chunk(slices.Compact(keyIDs), roundKeys) {
			if err := l.write(ctx, l.takeRound(chunk, uint8(side), useJournal)); err != nil {
				return err
			}
		}
	}
	l.cells.Clear()
	return l.writeTraffic(ctx)
}

// takeRound moves the keys' tallies into the batches of a new pending round.
func (l *Ledger) takeRound(keyIDs []string, side uint8, useJournal bool) *round {
	r := &round{keyIDs: keyIDs}
	l.pending.Store(r) // first, so that HoldsSpend never overlooks a key
	tallies := make([]*tally, len(keyIDs))
	for i, id := range keyIDs {
		t, _ := l.tallies.LoadAndDelete(tallyID{id, side})
		t.take()
		tallies[i] = t
		l.countTraffic(t)

		counts := t.counts()
		r.requests.Add(counts.Requests)
		r.refusals.Add(counts.Refused)
		l.shedLog.Add(t.shedLog)
		l.shedDetail.Add(t.shedDetail)
	}

	if useJournal {
		var quiet *batch
		quiet, tallies = l.putOff(tallies)
		if quiet != nil {
			r.batches = append(r.batches, quiet)
		}
	}
	for chunk := range slices.Chunk(tallies, batchKeys) {
		r.batches = append(r.batches, l.editBatch(chunk))
	}
	return r
}

// nextBatch returns a batch's number. Numbers may be skipped.
func (l *Ledger) nextBatch() int64 {
	l.batches++
	return l.batches
}

// editBatch makes a batch that adds tallies to their keys' totals and buckets.
func (l *Ledger) editBatch(tallies []*tally) *batch {
	number := l.nextBatch()
	var updates map[string]*update

	// The findings outlive an attempt, since the store does not call the edit
	// again for a batch that it applied but could not acknowledge.
	var findings []Finding
	send := func(ctx context.Context) error {
		// Only the batch whose turn has come takes memory for its updates.
		if updates == nil {
			updates = make(map[string]*update, len(tallies))
			for _, t := range tallies {
				updates[t.key.KeyID] = l.prepare(t)
			}
		}
		scope := scopeOf(updates)
		scope.Writer = l.writer
		scope.Batch = number

		ctx, cancel := context.WithTimeout(ctx, batchTimeout)
		defer cancel()
		if err := l.cfg.Store.EditUsage(ctx, scope, l.editWith(updates, &findings)); err != nil {
			return err
		}
		l.announce(findings)
		return nil
	}
	return &batch{tallies: tallies, send: send}
}

// editWith returns the edit that merges updates, and leaves what it notices in findings.
func (l *Ledger) editWith(updates map[string]*update, findings *[]Finding) store.UsageEdit {
	return func(totals []store.Totals, buckets []store.Bucket) (store.UsageWrite, error) {
		write, found := l.merge(updates, totals, buckets)
		*findings = found
		return write, nil
	}
}

// scopeOf names the totals and buckets that updates change.
func scopeOf(updates map[string]*update) store.UsageScope {
	var scope store.UsageScope
	for keyID := range updates {
		scope.KeyIDs = append(scope.KeyIDs, keyID)
	}
	slices.Sort(scope.KeyIDs)
	for _, keyID := range scope.KeyIDs {
		u := updates[keyID]
		for i := range u.buckets {
			scope.Buckets = append(scope.Buckets, u.bucketID(&u.buckets[i]))
		}
	}
	return scope
}

func (l *Ledger) announce(findings []Finding) {
	if len(findings) > 0 {
		l.cfg.Written(findings)
	}
}

// write sends what is left of the pending round.
func (l *Ledger) write(ctx context.Context, r *round) error {
	for len(r.batches) > 0 {
		if err := r.batches[0].send(ctx); err != nil {
			return err
		}
		for _, t := range r.batches[0].tallies {
			l.forget(r, t)
		}
		r.batches = slices.Delete(r.batches, 0, 1)
	}
	l.rounds.Add(1) // first, so that whoever misses the round sees wroteSince
	l.pending.Store(nil)
	return nil
}

// Mark is a moment in the life of a ledger.
type Mark int64

// Mark returns the present moment.
func (l *Ledger) Mark() Mark { return Mark(l.rounds.Load()) }

// wroteSince reports whether a round of tallies has been completed since m.
func (l *Ledger) wroteSince(m Mark) bool { return l.Mark() != m }

// forget gives back the room that a written tally took.
func (l *Ledger) forget(r *round, t *tally) {
	counts := t.counts()
	r.requests.Add(-counts.Requests)
	r.refusals.Add(-counts.Refused)
	l.logRoom.Add(t.logged)
	l.detailRoom.Add(int64(t.detailTaken))
	t.figures = figures{} // the handle of an idle key may still point to the tally
}
